"""The half-step: with the other side fixed, solve `(blkdiag(G_i) + Q) X = B + Q M` for one side.

It serves both sides and every method. Without a `Draw`, M is zero, and the pieces' first sums add
up to the squared training error plus this side's prior energy. With one, noise in the right-hand
side makes X a sample of its posterior.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from graem_dask._cluster import cg
from graem_dask._cluster.blocks import PerWorker, Piece, Pieces, SolveSums, each, map_blocks
from graem_dask._kernels.edges import edge_noise
from graem_dask._kernels.jit import Keys, Matrix, Vector
from graem_dask._kernels.keys import gamma, normal, substream
from graem_dask._kernels.rows import Perturbation, Solved, solve_rows
from graem_dask._kernels.sparse import SparseRows, degrees, multiply
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import RatingsBlock
from graem_dask._model.system.prior import Prior
from graem_dask._settings import Side, other_side

# Each half-step starts from the last one's answer, so a few iterations keep up with it.
CG_STEPS = 3


class Noise(NamedTuple):
    """A rating's precision is `overall * level of its user * level of its item`."""

    overall: float
    level_shape: float | None  # of the levels' Gamma prior; None holds them at 1
    stream_key: np.uint64


@dataclass(frozen=True)
class Draw:
    """What turns a half-step into a Gibbs step. The prior mean M is `mean + offsets`.

    Each new piece has the square roots of its rows' noise levels as `extra`, and its last sum is
    the squared error at the starting point, weighted by both sides' levels.
    """

    noise: Noise
    mean: Vector
    offsets: Pieces | None
    rest: PerWorker[Matrix]  # tables of X - offsets


def half_step(
    factors: Factors,
    side: Side,
    prior: Prior,
    with_held_out: bool = False,
    steps: int = CG_STEPS,
    draw: Draw | None = None,
) -> Factors:
    """Describe the update of `side`. With `with_held_out`, held-out ratings are trained on too."""
    problem = factors.problem
    runner, blocks, start = problem.runner, problem.sides[side], each(factors.pieces[side])
    data = (
        each(blocks.ratings),
        with_held_out,
        each(factors.tables[other_side(side)]),
        problem.scaling.biased,
    )
    drawing: tuple[Any, ...] = ()
    if draw:
        offsets = each(draw.offsets) if draw.offsets else None
        drawing = start, draw.noise, draw.mean, offsets, each(blocks.keys), blocks.rows
    if prior.graph is None:
        pieces = map_blocks(runner, blocks.count, _solve_exactly, *data, prior.ridge, *drawing)
    else:
        linked = (
            prior.weight,
            each(prior.graph),
            start,
            each(draw.rest if draw else factors.tables[side]),
        )
        systems = map_blocks(runner, blocks.count, _set_up, *data, prior.ridge, *linked, *drawing)
        pieces = cg.solve(blocks.for_graph, systems, prior.graph, problem.width, steps)
    return factors.with_side(side, pieces)


def _solve_exactly(
    ratings: RatingsBlock,
    with_held_out: bool,
    other: Matrix,
    biased: bool,
    ridge: Vector,
    *drawing: Any,
) -> Piece:
    rows, diagonal = ratings.training(with_held_out), ridge[None]
    pull, perturbation = _perturb(rows, ridge, diagonal, *drawing) if drawing else (None, None)
    solved = solve_rows(rows, other, biased, diagonal, pull, perturbation)
    piece = _as_piece(solved.solution, solved)
    return piece._replace(sums=piece.sums._replace(objective=solved.minimum))


def _set_up(
    ratings: RatingsBlock,
    with_held_out: bool,
    other: Matrix,
    biased: bool,
    ridge: Vector,
    weight: Vector,
    graph: SparseRows,
    start: Piece,
    own: Matrix,
    *drawing: Any,
) -> cg.Start:
    rows, pull, perturbation = ratings.training(with_held_out), multiply(graph, own, weight), None
    diagonal = degrees(graph)[:, None] * weight
    diagonal += ridge
    if drawing:
        shift, perturbation = _perturb(rows, ridge, diagonal, *drawing)
        noise, first = drawing[1], drawing[-1].start
        pull += shift + edge_noise(graph, first, weight, substream(noise.stream_key, "edges"))
    solved = solve_rows(rows, other, biased, diagonal, pull, perturbation, keep_factors=True)
    assert solved.cholesky is not None
    begun = _as_piece(start.rows, solved)
    return cg.Start.at(begun, pull, solved.solution, solved.minimum, solved.cholesky, weight)


def _perturb(
    ratings: SparseRows,
    ridge: Vector,
    diagonal: Matrix,
    start: Piece,
    noise: Noise,
    mean: Vector,
    offsets: Piece | None,
    keys: Keys,
    rows: range,
) -> tuple[Matrix, Perturbation]:
    """Return the part of `Q M` that needs no neighbour, and the rows' own noise."""
    keys = keys[rows.start : rows.stop]
    shift = np.zeros_like(start.rows) if offsets is None else offsets.rows * diagonal
    shift += ridge * mean
    normals = normal(keys, len(ridge), substream(noise.stream_key, "rows"))
    if noise.level_shape is None:
        return shift, Perturbation(
            start.rows, normals, ridge, noise.overall, np.ones(len(keys), np.float32), 1, 0
        )
    shapes = noise.level_shape + (ratings.stops - ratings.starts) / 2
    gammas = gamma(keys, shapes, substream(noise.stream_key, "levels"))
    return shift, Perturbation(
        start.rows, normals, ridge, noise.overall, gammas, noise.level_shape, noise.overall / 2
    )


def _as_piece(rows: Matrix, solved: Solved) -> Piece:
    if not len(solved.levels):
        return Piece(rows)
    levels, errors = solved.levels, solved.squared_errors
    return Piece(
        rows, np.sqrt(levels), SolveSums(squared_error=float(levels.astype(float) @ errors))
    )
