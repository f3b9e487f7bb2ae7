"""One block's ratings, with a slice of them held out."""

from typing import NamedTuple

import numpy as np

from graem_dask._cluster.exchange import Numbering
from graem_dask._kernels.jit import NO_VECTOR, Indices, Offsets, Vector
from graem_dask._kernels.ordering import transpose
from graem_dask._kernels.sparse import SparseRows, degrees


class RatingCounts(NamedTuple):
    ratings: int  # including the held-out ones
    held_out: int
    held_out_weight: float  # their total, where the mean weight of all ratings is 1

    def trained_on(self, with_held_out: bool = False) -> int:
        return self.ratings if with_held_out else self.ratings - self.held_out


class RatingsBlock(NamedTuple):
    """CSR rows of standardised ratings, whose indices are rows of the other side's table.

    Within a row, the held-out ones come last.
    """

    indptr: Offsets
    splits: Offsets  # where each row's held-out ratings begin
    indices: Indices
    targets: Vector
    weights: Vector | None = None  # None counts each rating once

    def training(self, with_held_out: bool = False) -> SparseRows:
        """Return a view of the training ratings, or with `with_held_out` of all the ratings."""
        stops = self.indptr[1:] if with_held_out else self.splits
        return SparseRows(self.indptr[:-1], stops, self.indices, self.targets)

    def total_weights(self, with_held_out: bool = False) -> Vector:
        """Return the sum of each row's training weights; with no weights, its number of ratings."""
        if self.weights is None:
            return self.training(with_held_out).lengths.astype(np.float32)
        return degrees(self.training(with_held_out)._replace(values=self.weights))

    def totals(self) -> "RatingCounts":
        """Count the block's ratings and its held-out ratings, and sum the held-out weight."""
        rows = self.held_out()
        count = int(rows.lengths.sum())
        if self.weights is None:
            return RatingCounts(len(self.indices), count, float(count))
        weights = degrees(rows._replace(values=self.weights))
        return RatingCounts(len(self.indices), count, float(weights.sum(dtype=float)))

    def held_out(self) -> SparseRows:
        return SparseRows(self.splits, self.indptr[1:], self.indices, self.targets)


class Counts(NamedTuple):
    """Each row's number of training and of held-out ratings. If a row's ratings are split among
    workers, the parts' counts add up."""

    training: Indices
    held_out: Indices

    @staticmethod
    def of(block: RatingsBlock) -> "Counts":
        training, held_out = block.training().lengths, block.held_out().lengths
        return Counts(training.astype(np.int32), held_out.astype(np.int32))

    def trained_on(self, with_held_out: bool) -> Indices:
        return self.training + self.held_out if with_held_out else self.training


def transposed(block: RatingsBlock, numbering: Numbering, columns: range) -> RatingsBlock:
    """Return the transpose of a range of a block's columns, such as by-item rows from by-user ones.
    Held-out ratings still come last in each row."""
    nodes = numbering.nodes_at(block.indices)
    weights = NO_VECTOR if block.weights is None else block.weights
    tile = RatingsBlock(
        *transpose(block.indptr, block.splits, nodes, block.targets, weights, columns)
    )
    return tile._replace(weights=None) if block.weights is None else tile
