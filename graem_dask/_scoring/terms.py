"""The terms of a score, which is their weighted sum. A new term needs only an entry in TERMS, and a
field of `Users` or `Items` if it reads something new."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._kernels.jit import Indices, Matrix, Offsets, Vector
from graem_dask._kernels.lists import SparseProduct, some_columns
from graem_dask._kernels.ordering import distinct


class Users(NamedTuple):
    """What terms may read of a batch of users."""

    factors: Matrix
    bias: Vector
    seen: sp.csr_array  # a column for each of the model's items
    # Their `neighbour_weights`, times the `pattern` of what those neighbours have seen.
    neighbours: SparseProduct | None = None


class ItemEdges(NamedTuple):
    """Some items' `neighbour_weights`, transposed: a row for each item that is joined to any."""

    neighbours: Indices  # the item of each row
    weights: sp.csr_array

    @staticmethod
    def of(weights: sp.csr_array) -> "ItemEdges":
        neighbours = distinct(weights.indices)
        return ItemEdges(neighbours, some_columns(weights, neighbours).T.tocsr())


class Items(NamedTuple):
    """What terms may read of a batch of items."""

    rows: Offsets | Indices  # in the model, ascending
    factors: Matrix
    bias: Vector
    counts: Offsets | Indices  # of their ratings or events
    edges: ItemEdges | None = None


class DenseTerm(NamedTuple):
    """The inner product of a vector for the user and one for the item."""

    name: str
    of_users: Callable[[Users], Any]
    of_items: Callable[[Items], Any]
    weight: float = 1.0


class SparseTerm(NamedTuple):
    """A product of two sparse matrices, with a row for each user and a column for each item."""

    name: str
    product: Callable[[Users, Items], SparseProduct]
    weight: float = 1.0


Term = DenseTerm | SparseTerm


def has_no_factors(users: Users) -> Any:
    """Under ranking, these are the cold-start users."""
    return ~users.factors.any(axis=1)


def neighbour_weights(edges: sp.csr_array, counts: Any) -> sp.csr_array:
    """What each edge adds to a score: `1 / sqrt(the node's degree * (1 + the neighbour's events))`,
    times its weight over the mean of the node's. `counts` has the events of each column."""
    lengths, totals = np.diff(edges.indptr), edges.sum(axis=1)
    scales = np.divide(np.sqrt(lengths), totals, out=np.zeros(len(lengths)), where=totals > 0)
    sizes = counts[edges.indices].astype(np.float32) + 1
    values = edges.data * np.repeat(scales, lengths) / np.sqrt(sizes)
    return sp.csr_array((values.astype(np.float32), edges.indices, edges.indptr), edges.shape)


def pattern(matrix: sp.csr_array) -> sp.csr_array:
    """The same entries, each with the value 1."""
    ones = np.ones(matrix.nnz, np.float32)
    return sp.csr_array((ones, matrix.indices, matrix.indptr), matrix.shape)


def _ones(batch: Users | Items) -> Vector:
    return np.ones(len(batch.bias), np.float32)


def _seen_by_neighbours(users: Users, items: Items) -> SparseProduct:
    """An item gains from each of the user's neighbours who has it."""
    assert users.neighbours is not None
    return SparseProduct(users.neighbours.left, some_columns(users.neighbours.right, items.rows))


def _near_what_was_seen(users: Users, items: Items) -> SparseProduct:
    """An item gains from each of its neighbours that the user has."""
    assert items.edges is not None
    seen = pattern(some_columns(users.seen, items.edges.neighbours))
    return SparseProduct(seen, items.edges.weights)


FACTORS = DenseTerm("factors", lambda users: users.factors, lambda items: items.factors)
POPULARITY = DenseTerm("popularity", _ones, lambda items: items.counts)

# By objective. A weight of 0 leaves a term out, unless the model has one of its own for it.
TERMS: dict[str, list[Term]] = {
    "rating": [
        FACTORS,
        DenseTerm("item_bias", _ones, lambda items: items.bias),
        DenseTerm("user_bias", lambda users: users.bias, _ones),
    ],
    "ranking": [
        FACTORS,
        POPULARITY._replace(name="cold_start", of_users=has_no_factors, weight=0),
        SparseTerm("user_neighbour", _seen_by_neighbours, weight=0),
        SparseTerm("item_neighbour", _near_what_was_seen, weight=0),
    ],
}


def weighted_terms(objective: str, settings: Mapping[str, Any]) -> list[Term]:
    """The terms in use. That of the name `x` takes its weight from `settings["x_weight"]`."""
    weights = (
        (term, settings.get(f"{term.name}_weight", term.weight)) for term in TERMS[objective]
    )
    return [term._replace(weight=weight) for term, weight in weights if weight]
