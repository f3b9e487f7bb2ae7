"""The terms that go by the times of events: trend, successors, and the user's own items.

An event's age is the share of the log that came after it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from graem_dask._kernels.jit import Indices, Offsets, Vector
from graem_dask._kernels.lists import select_columns
from graem_dask._kernels.ordering import distinct
from graem_dask._kernels.sparse import SparseRows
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

HALF_LIVES = 0.003, 0.02, 0.15  # of the trends, as ages
MOST_EVENTS = 1000  # of a user, that any term reads
_FLOORS = 1e-4, 3e-5, 1e-5  # an item's share of the recent events is taken to be at least this
# A user's events are weighted by this for each step back, and so many of them are read.
_MEMORIES = {"last": (0.0, 1), "latest": (0.7, 16), "all": (0.97, 48)}


def latest_events(indptr: Offsets, items: Indices, ages: Vector) -> SparseRows:
    """Cut CSR rows of events, oldest first, down to as many of the latest as the terms read."""
    return SparseRows(np.maximum(indptr[:-1], indptr[1:] - MOST_EVENTS), indptr[1:], items, ages)


def recent_items(events: sp.csr_array, memory: str) -> sp.csr_array:
    """The users' latest events, weighted by how far back they lie, over the root of their total."""
    (decay, length), stops = _MEMORIES[memory], events.indptr[1:]
    rows = SparseRows(
        np.maximum(events.indptr[:-1], stops - length), stops, events.indices, events.data
    )
    entries, lengths = rows.entries(), rows.lengths
    totals = (1 - decay**lengths) / (1 - decay)
    weights = decay ** (np.repeat(stops - 1, lengths) - entries) / np.repeat(
        np.sqrt(totals), lengths
    )
    arrays = weights.astype(np.float32), events.indices[entries], np.append(0, np.cumsum(lengths))
    return sp.csr_array(arrays, events.shape)


def successor_sources(events: sp.csr_array) -> Indices:
    """Return the items whose successors the terms read for users with these events, ascending."""
    return distinct(recent_items(events, "all").indices)


def _has_factors(users: Users) -> Any:
    return ~has_no_factors(users)


def _trend(column: int, items: Items) -> Any:
    return np.log1p(items.trend[:, column] / _FLOORS[column])


def _trending(items: Items) -> Any:
    """At the middle half-life. The longest one orders the items that have no recent event."""
    return items.trend[:, 1] + 1e-3 * items.trend[:, 2]


def _successors(memory: str, users: Users, items: Items) -> SparseProduct:
    assert users.successors is not None
    sources, edges = users.successors
    recent = select_columns(recent_items(users.events, memory), sources)
    return SparseProduct(
        recent, select_columns(edges, items.rows), takes_root=True, sources=sources
    )


def _similar(memory: str, users: Users, items: Items) -> SparseProduct:
    assert items.edges is not None
    recent = select_columns(recent_items(users.events, memory), items.edges.neighbours)
    return SparseProduct(
        recent, items.edges.weights, takes_root=True, sources=items.edges.neighbours
    )


def _of_own_items(
    values: Callable[[Users], sp.csr_array], users: Users, items: Items
) -> SparseProduct:
    """The root of the sum of `values` over the user's events of the item."""
    same = sp.eye_array(len(items.rows), dtype=np.float32, format="csr")
    own = select_columns(values(users), items.rows)
    return SparseProduct(own, same, takes_root=True, sources=items.rows)


def _by_age(users: Users) -> sp.csr_array:
    events = users.events
    weights = np.exp2(-events.data / np.float32(HALF_LIVES[2]))
    return sp.csr_array((weights, events.indices, events.indptr), events.shape)


_OWN: dict[str, Callable[[Users], sp.csr_array]] = {
    "own": lambda users: pattern(users.seen),
    "own_count": lambda users: pattern(users.events),
    "own_by_age": _by_age,
    "own_by_order": lambda users: recent_items(users.events, "all"),
}

TRENDING = DenseTerm("trending", lambda users: np.ones(len(users.bias)), _trending)

# Terms of one group are kept or left out together. All have a weight of 0 until it is learnt.
TIME_TERMS: dict[str, list[Term]] = {
    "trend": [
        DenseTerm("count", _has_factors, lambda items: np.log1p(items.counts), 0),
        *(
            DenseTerm(f"trend_{speed}", _has_factors, partial(_trend, column), 0)
            for column, speed in enumerate(("fast", "medium", "slow"))
        ),
    ],
    "successors": [SparseTerm(f"after_{m}", partial(_successors, m), 0) for m in _MEMORIES],
    "similar_items": [SparseTerm(f"like_{m}", partial(_similar, m), 0) for m in _MEMORIES],
    "own_items": [SparseTerm(name, partial(_of_own_items, of), 0) for name, of in _OWN.items()],
}
