"""The terms whose weighted sum is a user's score for an item. A new term needs only an entry in
TERMS, and a field of `Users` or `Items` if it reads something new."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._kernels.jit import Indices, Matrix, Offsets, Vector
from graem_dask._kernels.lists import SparseProduct, select_columns
from graem_dask._kernels.ordering import distinct


class Users(NamedTuple):
    """The data of a batch of users that terms may read."""

    factors: Matrix
    bias: Vector
    seen: sp.csr_array  # a column for each of the model's items
    # The users' `neighbour_weights`, times the 0/1 matrix of the items that those neighbours saw.
    neighbours: SparseProduct | None = None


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


def _ones(batch: Users | Items) -> Vector:
    return np.ones(len(batch.bias), np.float32)


def _user_neighbour_term(users: Users, items: Items) -> SparseProduct:
    """Score each item by the summed weights of the user's graph neighbours who have seen it."""
    assert users.neighbours is not None
    return SparseProduct(users.neighbours.left, select_columns(users.neighbours.right, items.rows))


def _item_neighbour_term(users: Users, items: Items) -> SparseProduct:
    """Score each item by the summed weights of its graph neighbours that the user has seen."""
    assert items.edges is not None
    seen = pattern(select_columns(users.seen, items.edges.neighbours))
    return SparseProduct(seen, items.edges.weights)


FACTORS = DenseTerm("factors", lambda users: users.factors, lambda items: items.factors)
POPULARITY = DenseTerm("popularity", _ones, lambda items: items.counts)

# Each objective's terms. One whose weight is 0 here is used only if the model sets its weight.
TERMS: dict[str, list[Term]] = {
    "rating": [
        FACTORS,
        DenseTerm("item_bias", _ones, lambda items: items.bias),
        DenseTerm("user_bias", lambda users: users.bias, _ones),
    ],
    "ranking": [
        FACTORS,
        POPULARITY._replace(name="cold_start", of_users=has_no_factors, weight=0),
        SparseTerm("user_neighbour", _user_neighbour_term, weight=0),
        SparseTerm("item_neighbour", _item_neighbour_term, weight=0),
    ],
}


def weighted_terms(objective: str, settings: Mapping[str, Any]) -> list[Term]:
    """Return the objective's terms whose weight is not zero. A term named `x` takes its weight from
    `settings["x_weight"]`, if that is set."""
    terms = TERMS[objective]
    weights = ((term, settings.get(f"{term.name}_weight", term.weight)) for term in terms)
    return [term._replace(weight=weight) for term, weight in weights if weight]
