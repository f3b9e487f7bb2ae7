"""Unit vectors of LANES numbers that say what a node is like, and owe nothing to any graph."""

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, each
from graem_dask._kernels.dense import unit_rows
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.keys import normal, stream
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.sparse import sum_rows
from graem_dask._model.data.axes import leading_axes
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import BlockNodes, Problem, SideBlocks
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._model.pruning.centring import centred
from graem_dask._sides import SIDES, Side, other_side

_POWER_ITERATIONS = 4
_DAMPING = 3  # ratings added to each node's, so that rare ones do not fill the leading directions


def of_choices(problem: Problem) -> dict[Side, Pieces]:
    """From who rated what, whatever the ratings: a randomised SVD of that pattern."""
    items = problem.sides["item"]
    latest: dict[Side, Pieces] = {
        "item": items.map(_noise, items.nodes, stream(problem.seed, "svd"))
    }
    for side in SIDES * _POWER_ITERATIONS:
        blocks, others = problem.sides[side], problem.sides[other_side(side)]
        pieces = each(latest[other_side(side)])
        basis = leading_axes(others, latest[other_side(side)], LANES, is_whitening=True)
        table = blocks.others.tables(others.map(_turned, pieces, each(others.counts), basis), LANES)
        sums = blocks.others.sums(_sums, each(blocks.ratings), each(table))
        latest[side] = blocks.map(_damped, each(sums), each(blocks.counts))
        problem.runner.start(latest[side])
    return {side: _directions(problem.sides[side], latest[side]) for side in problem.graphs()}


def of_factors(factors: Factors) -> dict[Side, Pieces]:
    sides = factors.problem.sides
    return {
        side: _directions(sides[side], factors.pieces[side]) for side in factors.problem.graphs()
    }


def _directions(blocks: SideBlocks, pieces: Pieces) -> Pieces:
    rows = centred(blocks, pieces)
    return blocks.map(_unit, each(rows), leading_axes(blocks, rows, LANES))


def _noise(nodes: BlockNodes, key: np.uint64) -> Piece:
    return Piece(normal(nodes.keys, LANES, key))


def _turned(piece: Piece, counts: Counts, basis: Matrix) -> Piece:
    return _damped(piece.rows @ basis, counts)


def _sums(ratings: RatingsBlock, table: Matrix) -> Matrix:
    return sum_rows(ratings.training(), table, LANES)


def _damped(rows: Matrix, counts: Counts) -> Piece:
    return Piece(rows / np.sqrt(counts.training + _DAMPING).astype(np.float32)[:, None])


def _unit(piece: Piece, axes: Matrix) -> Piece:
    return Piece(unit_rows(piece.rows @ axes))
