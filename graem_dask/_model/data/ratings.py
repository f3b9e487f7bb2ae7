"""One block's ratings, with a slice of them held out."""

from typing import NamedTuple

import numpy as np

from graem_dask._cluster.exchange import Numbering
from graem_dask._kernels.jit import NO_VECTOR, Indices, Offsets, Vector
from graem_dask._kernels.ordering import transpose
from graem_dask._kernels.sparse import SparseRows, degrees


class RatingCounts(NamedTuple):
    ratings: int  # the held-out ones among them
    held_out: int
    held_out_weight: float  # their total, where the mean weight of all ratings is 1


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

    def tally(self) -> "RatingCounts":
        rows = self.held_out()
        weights = (
            rows.lengths if self.weights is None else degrees(rows._replace(values=self.weights))
        )
        return RatingCounts(
            len(self.indices), int(rows.lengths.sum()), float(weights.sum(dtype=float))
        )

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
    weights = NO_VECTOR if block.weights is None else block.weights
    tile = RatingsBlock(
        *transpose(block.indptr, block.splits, nodes, block.targets, weights, columns)
    )
    return tile._replace(weights=None) if block.weights is None else tile
