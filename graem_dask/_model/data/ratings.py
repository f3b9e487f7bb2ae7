"""One block's ratings, with a slice of them held out."""

from typing import NamedTuple

import numpy as np

from graem_dask._cluster.exchange import Numbering
from graem_dask._kernels.jit import Indices, Offsets, Vector
from graem_dask._kernels.ordering import counting_sort
from graem_dask._kernels.sparse import SparseRows, degrees


class Tally(NamedTuple):
    ratings: int
    held_out: int
    held_out_weight: float


class RatingsBlock(NamedTuple):
    """CSR rows of standardised ratings, whose indices are rows of the other side's table.

    Within a row, the held-out ones come last.
    """

    indptr: Offsets
    splits: Offsets
    indices: Indices
    targets: Vector
    weights: Vector | None = None  # None counts each rating once

    def training(self, with_held_out: bool = False) -> SparseRows:
        stops = self.indptr[1:] if with_held_out else self.splits
        return SparseRows(self.indptr[:-1], stops, self.indices, self.targets)

    def total_weights(self, with_held_out: bool = False) -> Vector:
        if self.weights is None:
            return self.training(with_held_out).lengths.astype(np.float32)
        return degrees(self.training(with_held_out)._replace(values=self.weights))

    def tally(self) -> "Tally":
        rows = self.held_out()
        weights = (
            rows.lengths if self.weights is None else degrees(rows._replace(values=self.weights))
        )
        return Tally(len(self.indices), int(rows.lengths.sum()), float(weights.sum(dtype=float)))

    def held_out(self) -> SparseRows:
        return SparseRows(self.splits, self.indptr[1:], self.indices, self.targets)


class Counts(NamedTuple):
    """Of each row's ratings. Those of a row's parts add up."""

    training: Indices
    held_out: Indices

    @staticmethod
    def of(block: RatingsBlock) -> "Counts":
        return Counts(
            *(rows.lengths.astype(np.int32) for rows in (block.training(), block.held_out()))
        )

    def trained_on(self, with_held_out: bool) -> Indices:
        return self.training + self.held_out if with_held_out else self.training


def transposed(block: RatingsBlock, numbering: Numbering, columns: range) -> RatingsBlock:
    """Some of a block's columns, as rows."""
    nodes = numbering.nodes_at(block.indices)
    entries = np.flatnonzero((nodes >= columns.start) & (nodes < columns.stop))
    owners = block.training(with_held_out=True).owners()[entries]
    buckets = 2 * (nodes[entries] - np.int32(columns.start)) + (entries >= block.splits[owners])
    numbers = (values[entries] for values in (block.targets, block.weights) if values is not None)
    records = np.column_stack([owners, *(values.view(np.int32) for values in numbers)])
    records, offsets = counting_sort(records, buckets, 2 * len(columns))
    indices, *words = map(np.ascontiguousarray, records.T)
    indptr, splits = offsets[::2].copy(), offsets[1::2].copy()
    return RatingsBlock(indptr, splits, indices, *(values.view(np.float32) for values in words))
