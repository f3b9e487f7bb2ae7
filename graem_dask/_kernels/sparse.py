"""Products of sparse rows with a table: a dense matrix whose rows are padded to whole vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.jit import (
    NO_VECTOR,
    Indices,
    Matrix,
    Offsets,
    OutMatrix,
    OutVector,
    Vector,
    helper,
    kernel,
    simd,
)
from graem_dask._kernels.lanes import LANES

_PLAIN, _WEIGHTED, _SQUARED = range(3)  # the last two are bits, and may be combined
_AHEAD = 16  # entries between asking for a table row and using it


class SparseRows(NamedTuple):
    """CSR rows whose entries need not be adjacent: row i has those in [starts[i], stops[i])."""

    starts: Offsets
    stops: Offsets
    indices: Indices
    values: Vector

    @staticmethod
    def of(indptr: Offsets, indices: Indices, values: Vector) -> "SparseRows":
        """Wrap the three arrays of an ordinary CSR matrix, with no copy."""
        return SparseRows(indptr[:-1], indptr[1:], indices, values)

    @property
    def lengths(self) -> Offsets:
        return self.stops - self.starts

    def total(self) -> float:
        """Return the sum of all values, in float64. The rows must be adjacent."""
        return float(self.values.sum(dtype=np.float64))

    def owners(self, first: int = 0) -> Indices:
        """Return the row number of each entry, counted from `first`. The rows must be adjacent."""
        return np.repeat(np.arange(first, first + len(self.starts), dtype=np.int32), self.lengths)

    def some(self, rows: slice | NDArray[np.integer]) -> "SparseRows":
        """Return the selected rows, sharing the indices and values."""
        return self._replace(starts=self.starts[rows], stops=self.stops[rows])

    def entries(self) -> Offsets:
        """Return the positions of the rows' entries in `indices` and `values`, row by row."""
        entries = np.repeat(self.stops - np.cumsum(self.lengths), self.lengths)
        entries += np.arange(len(entries))
        return entries

    def packed(self) -> "SparseRows":
        """Return a copy whose rows are adjacent, as in ordinary CSR."""
        indptr, entries = np.append(0, np.cumsum(self.lengths)), self.entries()
        return SparseRows.of(indptr, self.indices[entries], self.values[entries])

    def as_scipy(self, columns: int) -> sp.csr_array:
        _, stops, indices, values = self.packed()
        return sp.csr_array((values, indices, np.append(0, stops)), (len(stops), columns))

    def where(self, kept: NDArray[np.bool_]) -> "SparseRows":
        """Return the kept entries of rows that are adjacent."""
        indptr = np.append(0, np.cumsum(kept))[np.append(0, self.stops)]
        return SparseRows.of(indptr, self.indices[kept], self.values[kept])


class LossTerms(NamedTuple):
    """The data of a weighted least-squares loss, `sum of w_ij (t_ij - x . z_j)^2` for row i, with
    z_j a row of `table`.

    If `biased`, the table's last column is subtracted from t, and 1 stands in its place in z.
    """

    rows: SparseRows  # their values are the t; if there are none, each is 1
    weights: Vector  # the w; if there are none, each is 1
    table: Matrix
    biased: bool


NO_ROWS = SparseRows.of(np.zeros(1, np.int64), np.zeros(0, np.int32), NO_VECTOR)


def as_rows(matrix: sp.csr_array) -> SparseRows:
    """Convert a SciPy CSR matrix to SparseRows with the kernels' dtypes."""
    indptr, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    return SparseRows.of(indptr, indices, matrix.data.astype(np.float32, copy=False))


def join_rows(blocks: Sequence[SparseRows]) -> SparseRows:
    """Stack blocks of adjacent rows vertically."""
    lengths = np.concatenate([[0], *(block.lengths for block in blocks)])
    indices = np.concatenate([block.indices for block in blocks])
    values = np.concatenate([block.values for block in blocks])
    return SparseRows.of(np.cumsum(lengths), indices, values)


def multiply(rows: SparseRows, table: Matrix, scales: Vector) -> Matrix:
    """Return `(rows @ table)[:, :len(scales)] * scales`."""
    return _product(rows, table, scales, _WEIGHTED)


def _product(rows: SparseRows, table: Matrix, scales: Vector, kind: int) -> Matrix:
    """Allocate and return the result of the `_multiply` kernel."""
    result = np.empty((len(rows.starts), len(scales)), np.float32)
    _multiply(rows, table, scales, kind, result)
    return result


def laplacian_product(graph: SparseRows, block: Matrix, table: Matrix, scales: Vector) -> Matrix:
    """Return one block's rows of `L X * scales`, where L is the graph Laplacian. `block` is
    the block's rows of X, and `table` has those that its edges point to.
    """
    result = block * scales
    result *= degrees(graph)[:, None]
    result -= multiply(graph, table, scales)
    return result


def sum_rows(rows: SparseRows, table: Matrix, columns: int) -> Matrix:
    """Return, for each row, the sum of `table[j, :columns]` over its entries j."""
    return _product(rows, table, np.ones(columns, np.float32), _PLAIN)


def sum_squares(rows: SparseRows, table: Matrix, columns: int, weights: Vector | None) -> Matrix:
    """Return, for each row and column d, the weighted sum of `table[j, d]^2` over its entries j."""
    ones = np.ones(columns, np.float32)
    if weights is None:
        return _product(rows, table, ones, _SQUARED)
    return _product(rows._replace(values=weights), table, ones, _SQUARED | _WEIGHTED)


def degrees(rows: SparseRows) -> Vector:
    """Return the sum of each row's values."""
    result = np.empty(len(rows.starts), np.float32)
    _row_totals(rows, result)
    return result


@helper
def fetch_ahead(table: Matrix, indices: Indices, entry: int, left: int) -> None:
    """Prefetch, from column `left`, the table row that the entry `_AHEAD` places later will
    read."""
    ahead = indices[np.uint64(min(entry + _AHEAD, len(indices) - 1))]
    simd.prefetch(table, ahead * table.shape[1] + left)


@kernel
def _multiply(
    rows: SparseRows,
    table: Matrix,
    scales: Vector,
    kind: int,
    result: OutMatrix,
) -> None:
    """Fill `result` with each row's sum of `table[j] * scales` over its entries j. The bits of
    `kind` say whether table rows are squared, and whether they are weighted by the entries' values.
    """
    starts, stops, indices, values = rows
    width, columns, lanes = table.shape[1], len(scales), np.empty(LANES, np.float32)
    for row in range(len(starts)):
        for left in range(0, columns, LANES):
            sums = simd.splat(0)
            for entry in range(starts[row], stops[row]):
                fetch_ahead(table, indices, entry, left)
                other = simd.load(table, indices[np.uint64(entry)] * width + left)
                if kind & _WEIGHTED:
                    weighted = other * other if kind & _SQUARED else other
                    sums = sums + weighted * simd.splat(values[np.uint64(entry)])
                else:
                    sums = sums + (other * other if kind & _SQUARED else other)
            simd.store(lanes, 0, sums)
            for lane in range(min(LANES, columns - left)):
                column = np.uint64(left + lane)
                result[row, column] = lanes[lane] * scales[column]


@kernel
def _row_totals(rows: SparseRows, result: OutVector) -> None:
    starts, stops, _, values = rows
    for row in range(len(starts)):
        row_total = 0.0
        for entry in range(starts[row], stops[row]):
            row_total += values[np.uint64(entry)]
        result[row] = row_total


@kernel
def squared_errors(
    ratings: SparseRows,
    row_factors: Matrix,
    table: Matrix,
    weights: Vector,
    biased: bool,
    lowest: float,
    highest: float,
) -> Vector:
    """Return each row's sum of squared prediction errors over its ratings.

    A prediction is the dot product of `row_factors[i]` and `table[j]`, with both biases if
    `biased`, clipped to [lowest, highest]. Errors are weighted, unless `weights` is empty.
    """
    starts, stops, indices, targets = ratings
    width, columns = table.shape[1], row_factors.shape[1]
    factors, result = np.zeros(width, np.float32), np.zeros(len(starts), np.float32)
    for row in range(len(starts)):
        if starts[row] == stops[row]:
            continue
        for column in range(columns):
            factors[column] = row_factors[row, column]
        bias, row_total = np.float32(0), 0.0
        if biased:
            bias, factors[columns - 1] = factors[columns - 1], 1
        for entry in range(starts[row], stops[row]):
            source, products = indices[np.uint64(entry)] * width, simd.splat(0)
            for left in range(0, columns, LANES):
                fetch_ahead(table, indices, entry, left)
                products = products + simd.load(factors, left) * simd.load(table, source + left)
            prediction = float(bias + simd.total(products))
            if prediction < lowest:
                prediction = lowest
            elif prediction > highest:
                prediction = highest
            error = (prediction - targets[np.uint64(entry)]) ** 2
            row_total += error * weights[np.uint64(entry)] if len(weights) else error
        result[row] = row_total
    return result
