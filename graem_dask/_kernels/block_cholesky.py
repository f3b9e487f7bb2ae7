"""Cholesky factorisations of many small dense matrices, and solves with them.

LANES matrices are factorised at once, one to a SIMD lane. A group's Cholesky factor is a packed
lower triangle of vectors, with reciprocals on its diagonal.
"""

from typing import NamedTuple

import numpy as np

from graem_dask._kernels.jit import Matrix, OutMatrix, OutVector, Vector, helper, kernel, simd
from graem_dask._kernels.lanes import LANES

# Below this share of its diagonal entry, a float32 pivot is rounding error.
_SMALLEST_PIVOT = 1e-6


class BlockCholesky(NamedTuple):
    """The Cholesky factors of every row's `D_i`, packed in groups of LANES rows."""

    groups: Matrix

    def apply_inverse(self, vectors: Matrix) -> Matrix:
        """Return `D_i^-1 v_i` for each row."""
        result = np.empty_like(vectors)
        _apply_inverse(self.groups, vectors, result)
        return result

    def inverse_diagonals(self, rows: int, columns: int) -> Matrix:
        """Return the diagonal of each `D_i^-1`."""
        units = (np.tile(unit, (rows, 1)) for unit in np.eye(columns, dtype=np.float32))
        return np.column_stack([self.apply_inverse(unit)[:, d] for d, unit in enumerate(units)])

    def energy(self, vectors: Matrix) -> float:
        """Return the sum over rows of `v_i^T D_i v_i`."""
        return _energy(self.groups, vectors)


@helper
def at(row: int, column: int) -> int:
    """Return the flat offset of entry (row, column) in a packed lower triangle of SIMD vectors."""
    return (row * (row + 1) // 2 + column) * LANES


@helper
def to_lanes(matrix: Matrix, first: int, lanes: OutVector) -> None:
    """Transpose the LANES rows of `matrix` from `first` into `lanes`, one row to a SIMD lane. The
    last row stands in for those past the end.
    """
    for column in range(matrix.shape[1]):  # as the inner loop, LLVM takes seconds over it
        for lane in range(LANES):
            row = np.uint64(min(first + lane, len(matrix) - 1))
            lanes[np.uint64(column * LANES + lane)] = matrix[row, column]


@helper
def from_lanes(lanes: Vector, matrix: OutMatrix, first: int) -> None:
    """Copy each SIMD lane of `lanes` back to a row of `matrix`, from row `first` on."""
    for lane in range(min(LANES, len(matrix) - first)):
        for column in range(matrix.shape[1]):
            matrix[np.uint64(first + lane), column] = lanes[np.uint64(column * LANES + lane)]


@helper
def factorise(triangle: OutVector, columns: int, diagonal: Vector) -> None:
    """Cholesky-factorise `G + diagonal = L L^T` in place, in every lane, and turn the right-hand
    side c in the row below G into `L^-1 c`. The diagonal of L is stored as reciprocals.
    """
    for column in range(columns):
        top = at(column, 0)
        whole = simd.load(triangle, top + column * LANES) + simd.load(diagonal, column * LANES)
        pivot = whole
        for k in range(0, column * LANES, LANES):
            pivot = pivot - simd.load(triangle, top + k) * simd.load(triangle, top + k)
        reciprocal = simd.splat(1) / simd.sqrt(
            simd.at_least(pivot, whole * simd.splat(_SMALLEST_PIVOT))
        )
        simd.store(triangle, top + column * LANES, reciprocal)
        for row in range(column + 1, columns + 1):
            left = at(row, 0)
            entry = simd.load(triangle, left + column * LANES)
            for k in range(0, column * LANES, LANES):
                entry = entry - simd.load(triangle, left + k) * simd.load(triangle, top + k)
            simd.store(triangle, left + column * LANES, entry * reciprocal)


@helper
def _substitute_forward(triangle: Vector, columns: int, lanes: OutVector) -> None:
    """Solve `L y = b` by forward substitution, in place in `lanes`."""
    for row in range(columns):
        left, entry = at(row, 0), simd.load(lanes, row * LANES)
        for k in range(0, row * LANES, LANES):
            entry = entry - simd.load(triangle, left + k) * simd.load(lanes, k)
        simd.store(lanes, row * LANES, entry * simd.load(triangle, left + row * LANES))


@helper
def substitute_back(triangle: Vector, columns: int, lanes: OutVector) -> None:
    """Solve `L^T x = y` by back substitution, in place in `lanes`."""
    for row in range(columns - 1, -1, -1):
        left = at(row, 0)
        entry = simd.load(lanes, row * LANES) * simd.load(triangle, left + row * LANES)
        simd.store(lanes, row * LANES, entry)
        for k in range(0, row * LANES, LANES):
            simd.store(lanes, k, simd.load(lanes, k) - simd.load(triangle, left + k) * entry)


@kernel
def _apply_inverse(cholesky: Matrix, vectors: Matrix, result: OutMatrix) -> None:
    """Fill `result` with `D_i^-1 v_i` for each row, given the packed Cholesky factors of the
    `D_i`."""
    rows, columns = vectors.shape
    lanes = np.empty(columns * LANES, np.float32)
    for first in range(0, rows, LANES):
        triangle = cholesky[first // LANES]
        to_lanes(vectors, first, lanes)
        _substitute_forward(triangle, columns, lanes)
        substitute_back(triangle, columns, lanes)
        from_lanes(lanes, result, first)


@kernel
def _energy(cholesky: Matrix, vectors: Matrix) -> float:
    """Return the sum over rows of `v_i^T D_i v_i`, as `|L_i^T v_i|^2` from the Cholesky factors."""
    rows, columns = vectors.shape
    lanes, result = np.empty(columns * LANES, np.float32), 0.0
    for first in range(0, rows, LANES):
        triangle = cholesky[first // LANES]
        to_lanes(vectors, first, lanes)
        squares = simd.splat(0)
        for column in range(columns):
            entry = simd.load(lanes, column * LANES) / simd.load(triangle, at(column, column))
            for row in range(column + 1, columns):
                entry = entry + simd.load(triangle, at(row, column)) * simd.load(lanes, row * LANES)
            squares = squares + entry * entry
        simd.store(lanes, 0, squares)
        for lane in range(min(LANES, rows - first)):
            result += lanes[lane]
    return result
