"""What the terms of a score read of users and of items, and the two kinds of term."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._kernels.jit import NO_MATRIX, Indices, Matrix, Offsets, Vector
from graem_dask._kernels.lists import select_columns
from graem_dask._kernels.ordering import distinct
from graem_dask._kernels.sparse_product import SparseProduct


class ItemLinks(NamedTuple):
    """Some rows of a directed graph between items, such as that of which follows which."""

    sources: Indices  # the item of each row, ascending
    edges: sp.csr_array


class Users(NamedTuple):
    """The data of a batch of users that terms may read."""

    factors: Matrix
    bias: Vector
    seen: sp.csr_array  # a column for each of the model's items
    # The users' `neighbour_weights`, times the 0/1 matrix of the items that those neighbours saw.
    neighbours: SparseProduct | None = None
    # Their latest events, with their ages. A row is in the order of time, and may repeat an item.
    events: sp.csr_array = None
    successors: ItemLinks | None = None  # of those events' items
    co_occurring: ItemLinks | None = None  # with the items that they have seen
    disliked: sp.csr_array = None  # like `seen`

    def banned(self, include_seen: bool) -> sp.csr_array | None:
        """Return the items that may not be listed for each of them."""
        if self.disliked is None:
            return None if include_seen else self.seen
        return self.disliked if include_seen else pattern(self.seen) + pattern(self.disliked)


class ItemEdges(NamedTuple):
    """The `neighbour_weights` of a batch of items, transposed: a row for each item that neighbours
    any of them, and a column for each item of the batch."""

    neighbours: Indices  # the item of each row
    weights: sp.csr_array

    @staticmethod
    def of(weights: sp.csr_array) -> "ItemEdges":
        """Transpose a batch's neighbour weights, keeping only the neighbours that occur."""
        neighbours = distinct(weights.indices)
        return ItemEdges(neighbours, select_columns(weights, neighbours).T.tocsr())


class Items(NamedTuple):
    """The data of a batch of items that terms may read."""

    rows: Offsets | Indices  # in the model, ascending
    factors: Matrix
    bias: Vector
    counts: Offsets | Indices  # of their ratings or events
    edges: ItemEdges | None = None
    trend: Matrix = NO_MATRIX  # their shares of the recent events, at each half-life


class DenseTerm(NamedTuple):
    """A term of the score that is the inner product of a user's vector and an item's."""

    name: str
    of_users: Callable[[Users], Any]
    of_items: Callable[[Items], Any]
    weight: float = 1.0


class SparseTerm(NamedTuple):
    """A term of the score that is a product of two sparse matrices, with a row for each user and a
    column for each item."""

    name: str
    product: Callable[[Users, Items], SparseProduct]
    weight: float = 1.0


Term = DenseTerm | SparseTerm


def has_no_factors(users: Users) -> Any:
    """Return a mask of the users whose factors are all zero. In a ranking model, these are the
    cold-start users."""
    return ~users.factors.any(axis=1)


def neighbour_weights(edges: sp.csr_array, counts: Any) -> sp.csr_array:
    """Return the edges, reweighted by what each adds to a neighbour term of the score.

    The edge from i to j gets `(w_ij / mean_w_i) / sqrt(degree_i * (1 + counts[j]))`, where
    `degree_i` is the number of i's edges, `mean_w_i` is their mean weight, and `counts` has each
    column's number of events.
    """
    lengths, totals = np.diff(edges.indptr), edges.sum(axis=1)
    scales = np.divide(np.sqrt(lengths), totals, out=np.zeros(len(lengths)), where=totals > 0)
    sizes = counts[edges.indices].astype(np.float32) + 1
    values = edges.data * np.repeat(scales, lengths) / np.sqrt(sizes)
    return sp.csr_array((values.astype(np.float32), edges.indices, edges.indptr), edges.shape)


def pattern(matrix: sp.csr_array) -> sp.csr_array:
    """Return the matrix's sparsity pattern: the same entries, each with the value 1."""
    ones = np.ones(matrix.nnz, np.float32)
    return sp.csr_array((ones, matrix.indices, matrix.indptr), matrix.shape)
