"""The product of two sparse matrices, formed a few rows at a time."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.jit import (
    Indices,
    Matrix,
    Offsets,
    OutIndices,
    OutOffsets,
    OutVector,
    Vector,
    kernel,
)
from graem_dask._kernels.sparse import SparseRows, as_rows


class SparseProduct(NamedTuple):
    """`weight * left @ right`, which is too big to be formed for more than a few rows at once.
    Neither matrix has a negative value."""

    left: sp.csr_array
    right: sp.csr_array
    weight: float = 1.0
    takes_root: bool = False  # of each entry of the product, before the weight
    sources: Offsets | Indices | None = None  # the item that each row of `right` belongs to, if any

    def for_kernels(self) -> "SparseProduct":
        """Return the product with the types that `rows` needs."""
        right = sp.csr_array(self.right, dtype=np.float32)
        right.indices = right.indices.astype(np.int32, copy=False)
        return self._replace(right=right)

    def rows(self, some: slice) -> tuple[Offsets, Indices, Vector]:
        """Compute a slice of the product's rows, as CSR arrays. SciPy takes three times as long."""
        left, right, width = self.left[some], self.right, self.right.shape[1]
        added = right.indptr[left.indices + 1] - right.indptr[left.indices]
        most = 1 + min(int(added.sum(dtype=np.int64)), left.shape[0] * width)
        offsets, sums = np.zeros(left.shape[0] + 1, np.int64), np.zeros(width, np.float32)
        columns, values = np.empty(most, np.int32), np.empty(most, np.float32)
        _multiply(as_rows(left), self._right_rows(left), sums, offsets, columns, values)
        return offsets, columns[: offsets[-1]], self._finished(values[: offsets[-1]])

    def at(self, rows: Offsets, columns: Offsets) -> NDArray[np.float64]:
        """Return the product's entries at `(rows[n], columns[n])`, forming a row at a time."""
        order, entries = np.argsort(rows, kind="stable"), np.empty(len(rows), np.float32)
        factors = as_rows(self.left), self.for_kernels()._right_rows(self.left)
        pairs = rows.astype(np.int64, copy=False), columns.astype(np.int64, copy=False)
        _entries_at(*factors, order, *pairs, np.zeros(self.right.shape[1], np.float32), entries)
        return self._finished(entries).astype(np.float64)

    def _right_rows(self, left: sp.csr_array) -> SparseRows:
        """Return the row of the right matrix that each of `left`'s entries multiplies."""
        right = self.right
        starts, stops = (right.indptr[left.indices + end].astype(np.int64) for end in (0, 1))
        return SparseRows(starts, stops, right.indices, right.data)

    def add_to(self, scores: Matrix) -> None:
        """Add the whole product to the dense `scores`, in place. It is for a few rows, where
        SciPy's product would cost more to set up than to compute.
        """
        left, right, sums = self.left, self.right, np.zeros(scores.size, np.float32)
        read = self._right_rows(left)
        entries, lengths = read.entries(), read.lengths
        places = np.repeat(entry_rows(left) * scores.shape[1], lengths) + right.indices[entries]
        values = np.repeat(left.data, lengths) * right.data[entries]
        np.add.at(sums, places, values)
        scores += self._finished(sums).reshape(scores.shape)

    def _finished(self, sums: Vector) -> Vector:
        """Take any root, and weight the sums, in place."""
        if self.takes_root:
            np.sqrt(sums, out=sums)
        return np.multiply(sums, np.float32(self.weight), out=sums)


def entry_rows(matrix: sp.csr_array) -> Offsets:
    """Return the row number of each stored entry of a CSR matrix."""
    return np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


@kernel
def _multiply(
    left: SparseRows,
    right: SparseRows,
    sums: OutVector,
    offsets: OutOffsets,
    columns: OutIndices,
    values: OutVector,
) -> None:
    """Multiply two sparse matrices that have no negative value, into CSR arrays. `right` has a row
    for each entry of `left`. `sums` is scratch, with a zero for each column."""
    count = 0
    for row in range(len(left.starts)):
        for entry in range(left.starts[row], left.stops[row]):
            for at in range(np.uint64(right.starts[entry]), np.uint64(right.stops[entry])):
                column, value = np.uint32(right.indices[at]), left.values[entry] * right.values[at]
                columns[np.uint64(count)] = column
                count += (sums[column] == 0) & (value > 0)
                sums[column] += value
        for at in range(np.uint64(offsets[row]), np.uint64(count)):
            column = np.uint32(columns[at])
            values[at], sums[column] = sums[column], 0
        offsets[row + 1] = count


@kernel
def _entries_at(
    left: SparseRows,
    right: SparseRows,
    order: Offsets,
    rows: Offsets,
    columns: Offsets,
    sums: OutVector,
    entries: OutVector,
) -> None:
    """Fill `entries` with the same product's values at `rows` and `columns`. `order` sorts them by
    row."""
    first = 0
    while first < len(order):
        row, stop = rows[order[first]], first
        while stop < len(order) and rows[order[stop]] == row:
            sums[columns[order[stop]]] = 0  # the others are never read
            stop += 1
        for entry in range(left.starts[row], left.stops[row]):
            for at in range(np.uint64(right.starts[entry]), np.uint64(right.stops[entry])):
                sums[np.uint32(right.indices[at])] += left.values[entry] * right.values[at]
        for at in range(first, stop):
            entries[order[at]] = sums[columns[order[at]]]
        first = stop
