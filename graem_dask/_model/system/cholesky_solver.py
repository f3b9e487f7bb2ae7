"""A row solver for low ranks: it factorises each row's own block `D_i = G_i + diag(Q)_i`.

With no graph that is the exact answer. With one, it is the preconditioner of a few steps of CG.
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
    """A rating's precision is `overall * level of its user * level of its item`."""

    overall: float
    level_shape: float | None  # of the levels' Gamma prior; None holds them at 1
    stream_key: np.uint64


class _Draw(NamedTuple):
    noise: Noise
    nodes: BlockNodes
    start: Piece  # each row's level is drawn from its error here


class _Grams(NamedTuple):
    """Stands for the loss of rows whose ratings lie in parts."""

    triangles: Matrix
    counts: Counts
    with_held_out: bool

    @property
    def lengths(self) -> Indices:
        return self.counts.trained_on(self.with_held_out)


class Relaxed(NamedTuple):
    """Each row's answer while its neighbours stay where they are."""

    solved: Solved
    pull: Matrix | None  # what the prior added to B


@dataclass(frozen=True)
class CholeskySolver:
    # Each half-step starts from the last one's answer, so a few iterations keep up with it.
    cg_steps: int = 3
    # Added to the right-hand side, it makes X a sample of its posterior: a Gibbs step.
    noise: Noise | None = None

    def solve(self, factors: Factors, side: Side, loss: BlockLoss, prior: BlockPrior) -> Pieces:
        blocks, start = factors.problem.sides[side], each(factors.pieces[side])
        draw = _Draw(self.noise, blocks.nodes, start) if self.noise else None
        rows: BlockLoss | _Grams = loss
        if blocks.others.is_split:
            triangles = blocks.others.sums(_grams, loss, len(prior.ridge), bool(draw))
            rows = _Grams(each(triangles), each(blocks.counts), loss.with_held_out)
        if prior.graph is None:
            return blocks.map(_solve_exactly, rows, prior, draw)
        starts = blocks.map(_start_cg, rows, prior, draw, start)
        return cg.solve(
            blocks.neighbours, starts, prior.graph, factors.problem.width, self.cg_steps
        )


def relax(
    loss: BlockLoss | _Grams,
    prior: BlockPrior,
    draw: _Draw | None = None,
    keep_cholesky: bool = False,
) -> Relaxed:
    """Solve each row's own block of the system, with the neighbours' terms moved to the right."""
    diagonal = prior.diagonal()
    counts = loss.lengths if isinstance(loss, _Grams) else loss.rows.lengths
    pull = prior.mean_pull(diagonal, len(counts))
    if draw:
        pull = _plus(pull, prior.edge_noise(draw.noise.stream_key))
    pull = _plus(prior.neighbours_pull(), pull)
    rest = diagonal, pull, _perturbation(counts, prior, draw) if draw else None, keep_cholesky
    if isinstance(loss, _Grams):
        return Relaxed(solve_rows(NO_ROWS, NO_MATRIX, False, *rest, grams=loss.triangles), pull)
    solved = solve_rows(loss.rows, loss.other, loss.biased, *rest, loss.ratings.weights)
    return Relaxed(solved, pull)


def _grams(loss: BlockLoss, columns: int, has_levels: bool) -> Matrix:
    return row_grams(loss.terms, columns, has_levels)


def _plus(total: Matrix | None, term: Matrix | None) -> Matrix | None:
    if total is None or term is None:
        return term if total is None else total
    total += term
    return total


def _solve_exactly(loss: BlockLoss | _Grams, prior: BlockPrior, draw: _Draw | None) -> Piece:
    solved = relax(loss, prior, draw).solved
    return _as_piece(solved.solution, solved)


def _start_cg(
    loss: BlockLoss | _Grams, prior: BlockPrior, draw: _Draw | None, start: Piece
) -> cg.Start:
    solved, pull = relax(loss, prior, draw, keep_cholesky=True)
    assert solved.cholesky is not None
    assert pull is not None
    piece = _as_piece(start.rows, solved)
    return cg.Start.at(piece, pull, solved.solution, solved.minimum, solved.cholesky, prior.weight)


def _perturbation(counts: Offsets | Indices, prior: BlockPrior, draw: _Draw) -> Perturbation:
    (overall, shape, stream_key), keys = draw.noise, draw.nodes.keys
    normals = normal(keys, len(prior.ridge), substream(stream_key, "rows"))
    held_at_one = Perturbation(
        draw.start.rows, normals, prior.ridge, overall, np.ones(len(keys), np.float32), 1, 0
    )
    if shape is None:
        return held_at_one
    gammas = gamma(keys, shape + counts / 2, substream(stream_key, "levels"))
    return held_at_one._replace(gammas=gammas, rate=shape, rate_per_error=overall / 2)


def _as_piece(rows: Matrix, solved: Solved) -> Piece:
    if not len(solved.levels):
        return Piece(rows, sums=SolveSums(solved.minimum))
    squared_error = float(solved.levels.astype(np.float64) @ solved.squared_errors)
    return Piece(rows, np.sqrt(solved.levels), SolveSums(solved.minimum, 0, squared_error))
