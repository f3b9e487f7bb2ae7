"""Unit vectors of LANES numbers that say what a node is like, and owe nothing to any graph."""

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import Piece, Pieces, each, to_be_summed
from graem_dask._cluster.runner import result_of
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.keys import normal, stream
from graem_dask._kernels.simd import LANES
from graem_dask._kernels.sparse import sum_rows
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import BlockNodes, Problem, SideBlocks
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._model.pruning.centring import centred, unit_rows
from graem_dask._settings import SIDES, Side, other_side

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
        basis = _from_gramian(others, latest[other_side(side)], is_whitening=True)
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
    return blocks.map(_unit, each(rows), _from_gramian(blocks, rows, is_whitening=False))


def _from_gramian(blocks: SideBlocks, pieces: Pieces, is_whitening: bool) -> Matrix:
    gramians = to_be_summed(blocks.runner, blocks.map(_gramian, each(pieces)))
    return result_of(blocks.runner.task(_leading_axes, gramians, is_whitening, home=0))


def _gramian(piece: Piece) -> NDArray[np.float64]:
    rows = piece.rows.astype(np.float64)
    return rows.T @ rows


def _leading_axes(gramians: list[NDArray[np.float64]], is_whitening: bool) -> Matrix:
    """LANES columns. If `is_whitening`, they make the matrix's columns orthonormal."""
    values, axes = np.linalg.eigh(np.sum(gramians, axis=0))
    if is_whitening:
        axes = axes / np.sqrt(np.maximum(values, 0) + 1e-6 * values[-1] + 1e-30)
    return np.pad(axes[:, -LANES:], ((0, 0), (0, max(0, LANES - len(axes))))).astype(np.float32)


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
