"""The terms whose weighted sum is a user's score for an item. A new term needs only an entry in
TERMS, and a field of `Users` or `Items` if it reads something new."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from graem_dask._kernels.jit import Vector
from graem_dask._kernels.lists import select_columns
from graem_dask._kernels.sparse_product import SparseProduct
from graem_dask._scoring.batches import (
    DenseTerm,
    Items,
    SparseTerm,
    Term,
    Users,
    has_no_factors,
    pattern,
)
from graem_dask._scoring.time_terms import TIME_TERMS, TRENDING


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
    return SparseProduct(seen, items.edges.weights, sources=items.edges.neighbours)


def _co_occurrence_term(users: Users, items: Items) -> SparseProduct:
    """Score each item by the sum of its edges from the user's n items, over `sqrt(n)`."""
    assert users.co_occurring is not None
    (sources, edges), counts = users.co_occurring, np.diff(users.seen.indptr)
    weights = np.repeat(counts.clip(1).astype(np.float32) ** -0.5, counts)
    seen = sp.csr_array((weights, users.seen.indices, users.seen.indptr), users.seen.shape)
    return SparseProduct(
        select_columns(seen, sources), select_columns(edges, items.rows), sources=sources
    )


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
        SparseTerm("co_occurrence", _co_occurrence_term, weight=0),
        TRENDING._replace(name="cold_start_trend", of_users=has_no_factors, weight=0),
        *(term for group in TIME_TERMS.values() for term in group),
    ],
}


def weighted_terms(objective: str, settings: Mapping[str, Any]) -> list[Term]:
    """Return the objective's terms whose weight is not zero. A term named `x` takes its weight from
    `settings["x_weight"]`, if that is set."""
    terms = TERMS[objective]
    weights = ((term, settings.get(f"{term.name}_weight", term.weight)) for term in terms)
    return [term._replace(weight=weight) for term, weight in weights if weight]


def weights_as_settings(weights: Mapping[str, float]) -> dict[str, float]:
    """Turn weights by the names of their terms into the settings that `weighted_terms` takes."""
    return {f"{name}_weight": weight for name, weight in weights.items()}
