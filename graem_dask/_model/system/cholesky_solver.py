"""The ALS row solver for low ranks: a Cholesky factorisation of each row's normal equations,
`D_i = G_i + diag(Q)_i`, for its Gramian G_i and the prior's precision Q.

With no graph that gives the exact solution. A graph couples the rows, and the factorisations then
precondition a few steps of conjugate gradients (CG).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graem_dask._cluster import cg
from graem_dask._cluster.blocks import Piece, Pieces, SolveSums, each
from graem_dask._kernels.jit import NO_MATRIX, Indices, Matrix, Offsets
from graem_dask._kernels.keys import gamma, normal, substream
from graem_dask._kernels.rows import Perturbation, Solved, row_grams, solve_rows
from graem_dask._kernels.sparse import NO_ROWS
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import BlockNodes
from graem_dask._model.data.ratings import Counts
from graem_dask._model.system.loss import BlockLoss
from graem_dask._model.system.prior import BlockPrior
from graem_dask._sides import Side


class Noise(NamedTuple):
    """The Gibbs sampler's noise model. A rating's precision is
    `overall * level of its user * level of its item`."""

    overall: float
    level_shape: float | None  # of the levels' Gamma prior; None holds them at 1
    stream_key: np.uint64


class _GibbsDraw(NamedTuple):
    """What a block needs in order to sample its rows from their posterior."""

    noise: Noise
    nodes: BlockNodes
    start: Piece  # each row's level is drawn from its error here


class _Gramians(NamedTuple):
    """Takes the place of a `BlockLoss` for rows whose ratings are split among workers: their
    Gramians, already summed."""

    triangles: Matrix  # each row's Gramian and right-hand side, as a packed triangle
    counts: Counts
    with_held_out: bool

    @property
    def lengths(self) -> Indices:
        return self.counts.trained_on(self.with_held_out)


class Relaxed(NamedTuple):
    """The result of `relax`: each row's solution with its graph neighbours held fixed."""

    solved: Solved
    pull: Matrix | None  # what the prior added to the right-hand side B


@dataclass(frozen=True)
class CholeskySolver:
    # Each half-step starts from the last one's solution, so a few iterations are enough.
    cg_steps: int = 3
    # Noise on the right-hand side makes the solution a posterior sample: a Gibbs step.
    noise: Noise | None = None

    def solve(self, factors: Factors, side: Side, loss: BlockLoss, prior: BlockPrior) -> Pieces:
        """Return tasks that solve for one side's factors: exactly if there is no graph, and
        otherwise by preconditioned conjugate gradients."""
        blocks, start = factors.problem.sides[side], each(factors.pieces[side])
        draw = _GibbsDraw(self.noise, blocks.nodes, start) if self.noise else None
        rows: BlockLoss | _Gramians = loss
        if blocks.others.is_split:
            triangles = blocks.others.sums(_row_gramians, loss, len(prior.ridge), bool(draw))
            rows = _Gramians(each(triangles), each(blocks.counts), loss.with_held_out)
        if prior.graph is None:
            return blocks.map(_solve_exactly, rows, prior, draw)
        starts = blocks.map(_start_cg, rows, prior, draw, start)
        return cg.solve(
            blocks.neighbours, starts, prior.graph, factors.problem.width, self.cg_steps
        )


def relax(
    loss: BlockLoss | _Gramians,
    prior: BlockPrior,
    draw: _GibbsDraw | None = None,
    keep_cholesky: bool = False,
) -> Relaxed:
    """Solve each row's regularised normal equations by Cholesky, with its graph neighbours held
    fixed on the right-hand side: one block-Jacobi step. With `draw`, noise makes the solution a
    posterior sample."""
    diagonal = prior.diagonal()
    counts = loss.lengths if isinstance(loss, _Gramians) else loss.rows.lengths
    pull = prior.mean_pull(diagonal, len(counts))
    if draw:
        pull = _add_optional(pull, prior.edge_noise(draw.noise.stream_key))
    pull = _add_optional(prior.neighbours_pull(), pull)
    rest = diagonal, pull, _perturbation(counts, prior, draw) if draw else None, keep_cholesky
    if isinstance(loss, _Gramians):
        return Relaxed(solve_rows(NO_ROWS, NO_MATRIX, False, *rest, grams=loss.triangles), pull)
    solved = solve_rows(loss.rows, loss.other, loss.biased, *rest, loss.ratings.weights)
    return Relaxed(solved, pull)


def _row_gramians(loss: BlockLoss, columns: int, has_levels: bool) -> Matrix:
    """Return each row's Gramian and right-hand side over these ratings, as a packed triangle."""
    return row_grams(loss.terms, columns, has_levels)


def _add_optional(total: Matrix | None, term: Matrix | None) -> Matrix | None:
    """Return the sum, where None stands for zero. It may overwrite `total`."""
    if total is None or term is None:
        return term if total is None else total
    total += term
    return total


def _solve_exactly(
    loss: BlockLoss | _Gramians, prior: BlockPrior, draw: _GibbsDraw | None
) -> Piece:
    """Solve or sample a block's rows when no graph couples them."""
    solved = relax(loss, prior, draw).solved
    return _as_piece(solved.solution, solved)


def _start_cg(
    loss: BlockLoss | _Gramians, prior: BlockPrior, draw: _GibbsDraw | None, start: Piece
) -> cg.Start:
    """Return a block's initial state for conjugate gradients from `start`, with its rows' Cholesky
    factors as the preconditioner."""
    solved, pull = relax(loss, prior, draw, keep_cholesky=True)
    assert solved.cholesky is not None
    assert pull is not None
    piece = _as_piece(start.rows, solved)
    return cg.Start.at(piece, pull, solved.solution, solved.minimum, solved.cholesky, prior.weight)


def _perturbation(counts: Offsets | Indices, prior: BlockPrior, draw: _GibbsDraw) -> Perturbation:
    """Draw the random numbers that turn a block's solve into a Gibbs sample: normals for the
    factors and, if noise levels are sampled, a Gamma variate for each row's level."""
    (overall, shape, stream_key), keys = draw.noise, draw.nodes.keys
    normals = normal(keys, len(prior.ridge), substream(stream_key, "rows"))
    ones = np.ones(len(keys), np.float32)
    held_at_one = Perturbation(draw.start.rows, normals, prior.ridge, overall, ones, 1, 0)
    if shape is None:
        return held_at_one
    gammas = gamma(keys, shape + counts / 2, substream(stream_key, "levels"))
    return held_at_one._replace(gammas=gammas, rate=shape, rate_per_error=overall / 2)


def _as_piece(rows: Matrix, solved: Solved) -> Piece:
    """Wrap `rows` with the solve's objective and, under Gibbs sampling, the roots of their noise
    levels and their weighted squared error."""
    if not len(solved.levels):
        return Piece(rows, sums=SolveSums(solved.minimum))
    squared_error = float(solved.levels.astype(np.float64) @ solved.squared_errors)
    return Piece(rows, np.sqrt(solved.levels), SolveSums(solved.minimum, 0, squared_error))
