"""Solves with `D_i = G_i + diag(Q)_i`, the small dense block that each row has in a half-step.

LANES rows are factorised at once, one to a lane. A group's Cholesky factor is a packed lower
triangle of vectors, with reciprocals on its diagonal.
"""

from typing import NamedTuple

import numpy as np

from graem_dask._kernels.gram import accumulate_row, copy_to_lane, workspace
from graem_dask._kernels.jit import (
    Indices,
    Matrix,
    Offsets,
    OutMatrix,
    OutVector,
    Vector,
    helper,
    kernel,
)
from graem_dask._kernels.simd import LANES, aligned_zeros, at_least, load, splat, sqrt, store
from graem_dask._kernels.sparse import Rows

# Below this share of its diagonal entry, a float32 pivot is rounding error.
_SMALLEST_PIVOT = 1e-6


class BlockCholesky(NamedTuple):
    """The factors of every row's `D_i`."""

    groups: Matrix

    def apply_inverse(self, vectors: Matrix) -> Matrix:
        """Return `D_i^-1 v_i` for each row."""
        result = np.empty_like(vectors)
        _apply_inverse(self.groups, vectors, result)
        return result

    def energy(self, vectors: Matrix) -> float:
        """Return the sum over rows of `v_i^T D_i v_i`."""
        return _energy(self.groups, vectors)


class Solved(NamedTuple):
    solution: Matrix  # (rows, columns): D_i^-1 c_i, with c_i = B_i + pull_i
    minimum: float  # the sum over rows of (sum t^2 - c_i^T D_i^-1 c_i)
    cholesky: BlockCholesky | None


def solve_rows(
    ratings: Rows, table: Matrix, biased: bool, diagonal: Matrix, pull: Matrix | None = None
) -> Solved:
    """Solve every row's own block, given the other side's factors in `table`.

    `diagonal` is diag(Q), as (rows, columns) or as one row for all. `pull` (rows, columns) is added
    to B; only with it are the Cholesky factors kept, since without a graph nothing needs them.
    """
    rows, columns = len(ratings.starts), diagonal.shape[1]
    buffer, tiles, places = workspace(columns)
    if table.shape[1] != buffer.shape[1]:
        raise ValueError(f"a table for {columns} columns must be {buffer.shape[1]} wide")
    groups = 1 if pull is None else max(1, -(-rows // LANES))
    cholesky = aligned_zeros(groups, len(places) * LANES)
    solution = np.empty((rows, columns), np.float32) if pull is None else pull.copy()
    minimum = _solve_rows(
        *ratings,
        table,
        biased,
        diagonal,
        pull is not None,
        buffer,
        tiles.reshape(-1),
        places,
        cholesky,
        solution,
    )
    return Solved(solution, minimum, None if pull is None else BlockCholesky(cholesky))


@helper
def _at(row: int, column: int) -> int:
    return (row * (row + 1) // 2 + column) * LANES


@helper
def _to_lanes(matrix: Matrix, first: int, lanes: OutVector) -> None:
    """Transpose LANES rows of `matrix`. Its last row stands in for those past its end."""
    for lane in range(LANES):
        row = np.uint64(min(first + lane, len(matrix) - 1))
        for column in range(matrix.shape[1]):
            lanes[np.uint64(column * LANES + lane)] = matrix[row, column]


@helper
def _from_lanes(lanes: Vector, matrix: OutMatrix, first: int) -> None:
    for lane in range(min(LANES, len(matrix) - first)):
        for column in range(matrix.shape[1]):
            matrix[np.uint64(first + lane), column] = lanes[np.uint64(column * LANES + lane)]


@helper
def _factorise(triangle: OutVector, columns: int, diagonal: Vector) -> None:
    """Turn G into the Cholesky factor of G + diagonal, and the row below it, c, into L^-1 c."""
    for column in range(columns):
        top = _at(column, 0)
        whole = load(triangle, top + column * LANES) + load(diagonal, column * LANES)
        pivot = whole
        for k in range(0, column * LANES, LANES):
            pivot = pivot - load(triangle, top + k) * load(triangle, top + k)
        reciprocal = splat(1) / sqrt(at_least(pivot, whole * splat(_SMALLEST_PIVOT)))
        store(triangle, top + column * LANES, reciprocal)
        for row in range(column + 1, columns + 1):
            left = _at(row, 0)
            entry = load(triangle, left + column * LANES)
            for k in range(0, column * LANES, LANES):
                entry = entry - load(triangle, left + k) * load(triangle, top + k)
            store(triangle, left + column * LANES, entry * reciprocal)


@helper
def _substitute_forward(triangle: Vector, columns: int, lanes: OutVector) -> None:
    for row in range(columns):
        left, entry = _at(row, 0), load(lanes, row * LANES)
        for k in range(0, row * LANES, LANES):
            entry = entry - load(triangle, left + k) * load(lanes, k)
        store(lanes, row * LANES, entry * load(triangle, left + row * LANES))


@helper
def _substitute_back(triangle: Vector, columns: int, lanes: OutVector) -> None:
    for row in range(columns - 1, -1, -1):
        left = _at(row, 0)
        entry = load(lanes, row * LANES) * load(triangle, left + row * LANES)
        store(lanes, row * LANES, entry)
        for k in range(0, row * LANES, LANES):
            store(lanes, k, load(lanes, k) - load(triangle, left + k) * entry)


@kernel
def _solve_rows(
    starts: Offsets,
    stops: Offsets,
    indices: Indices,
    targets: Vector,
    table: Matrix,
    biased: bool,
    diagonal: Matrix,
    pulled: bool,
    buffer: OutMatrix,
    tiles: OutVector,
    places: Offsets,
    cholesky: OutMatrix,
    solution: OutMatrix,
) -> float:
    rows, columns = solution.shape
    lanes, bottom, minimum = np.empty(columns * LANES, np.float32), _at(columns, 0), 0.0
    for first in range(0, rows, LANES):
        triangle = cholesky[first // LANES if pulled else 0]
        for lane in range(LANES):
            row = min(first + lane, rows - 1)
            stop = stops[row] if first + lane < rows else starts[row]
            accumulate_row(
                indices, targets, starts[row], stop, table, columns, biased, buffer, tiles
            )
            copy_to_lane(tiles, places, triangle, lane)
        if pulled:
            _to_lanes(solution, first, lanes)
            for k in range(0, columns * LANES, LANES):
                store(triangle, bottom + k, load(triangle, bottom + k) + load(lanes, k))
        _to_lanes(diagonal, first, lanes)
        _factorise(triangle, columns, lanes)

        rest = load(triangle, bottom + columns * LANES)
        for k in range(0, columns * LANES, LANES):
            entry = load(triangle, bottom + k)
            rest = rest - entry * entry
            store(lanes, k, entry)
        _substitute_back(triangle, columns, lanes)
        _from_lanes(lanes, solution, first)
        store(lanes, 0, rest)
        for lane in range(min(LANES, rows - first)):
            minimum += lanes[lane]
    return minimum


@kernel
def _apply_inverse(cholesky: Matrix, vectors: Matrix, result: OutMatrix) -> None:
    rows, columns = vectors.shape
    lanes = np.empty(columns * LANES, np.float32)
    for first in range(0, rows, LANES):
        triangle = cholesky[first // LANES]
        _to_lanes(vectors, first, lanes)
        _substitute_forward(triangle, columns, lanes)
        _substitute_back(triangle, columns, lanes)
        _from_lanes(lanes, result, first)


@kernel
def _energy(cholesky: Matrix, vectors: Matrix) -> float:
    rows, columns = vectors.shape
    lanes, result = np.empty(columns * LANES, np.float32), 0.0
    for first in range(0, rows, LANES):
        triangle = cholesky[first // LANES]
        _to_lanes(vectors, first, lanes)
        squares = splat(0)
        for column in range(columns):
            entry = load(lanes, column * LANES) / load(triangle, _at(column, column))
            for row in range(column + 1, columns):
                entry = entry + load(triangle, _at(row, column)) * load(lanes, row * LANES)
            squares = squares + entry * entry
        store(lanes, 0, squares)
        for lane in range(min(LANES, rows - first)):
            result += lanes[lane]
    return result
