"""Node embeddings for judging edges: unit vectors of LANES numbers, made with no graph."""

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, each
from graem_dask._kernels.dense import unit_rows
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.keys import normal, stream
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.sparse import sum_rows
from graem_dask._model.data.axes import leading_axes
from graem_dask._model.data.centring import centred
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import BlockNodes, Problem, SideBlocks
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._sides import SIDES, Side, other_side

_POWER_ITERATIONS = 4
_DAMPING = 3  # ratings added to each node's, so that rare ones do not fill the leading directions


def from_interactions(problem: Problem) -> dict[Side, Pieces]:
    """Embed the nodes of each side with a graph, by a randomised SVD of who rated what.

    The ratings' values are ignored.
    """
    items = problem.sides["item"]
    key = stream(problem.seed, "svd")
    latest: dict[Side, Pieces] = {"item": items.map(_random_start, items.nodes, key)}
    for side in SIDES * _POWER_ITERATIONS:
        blocks, others = problem.sides[side], problem.sides[other_side(side)]
        pieces = latest[other_side(side)]
        basis = leading_axes(others, pieces, LANES, is_whitening=True)
        projected = others.map(_project, each(pieces), each(others.counts), basis)
        table = blocks.others.tables(projected, LANES)
        sums = blocks.others.sums(_sums, each(blocks.ratings), each(table))
        latest[side] = blocks.map(_damped, each(sums), each(blocks.counts))
        problem.runner.start(latest[side])
    return {side: _directions(problem.sides[side], latest[side]) for side in problem.graphs()}


def from_factors(factors: Factors) -> dict[Side, Pieces]:
    """Embed the nodes of each side with a graph, by the principal components of `factors`."""
    sides, graphs = factors.problem.sides, factors.problem.graphs()
    return {side: _directions(sides[side], factors.pieces[side]) for side in graphs}


def _directions(blocks: SideBlocks, pieces: Pieces) -> Pieces:
    """Centre the rows, project them on their LANES principal axes, and scale to unit length."""
    rows = centred(blocks, pieces)
    return blocks.map(_unit_projection, each(rows), leading_axes(blocks, rows, LANES))


def _random_start(nodes: BlockNodes, key: np.uint64) -> Piece:
    return Piece(normal(nodes.keys, LANES, key))


def _project(piece: Piece, counts: Counts, basis: Matrix) -> Piece:
    """Project a block's rows on `basis`, and damp each by its number of ratings."""
    return _damped(piece.rows @ basis, counts)


def _sums(ratings: RatingsBlock, table: Matrix) -> Matrix:
    """Return, for each row, the sum of the rows of `table` that it has training ratings of."""
    return sum_rows(ratings.training(), table, LANES)


def _damped(rows: Matrix, counts: Counts) -> Piece:
    """Divide each row by `sqrt(its number of training ratings + _DAMPING)`."""
    return Piece(rows / np.sqrt(counts.training + _DAMPING).astype(np.float32)[:, None])


def _unit_projection(piece: Piece, axes: Matrix) -> Piece:
    return Piece(unit_rows(piece.rows @ axes))
