"""A stored ranking model's neighbours' term."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._kernels.lists import Bonus, some_columns
from graem_dask._kernels.ordering import distinct
from graem_dask._model.ranking.neighbours import joined, pattern, scaled_edges
from graem_dask._serve.sides import Rows, SideFactors, StoredMatrix
from graem_dask._settings import SIDES, Side
from graem_dask._store.model import StoredModel

_USERS_READ_AT_ONCE, _USERS_AT_ONCE = 2**14, 2**9


class Edges(NamedTuple):
    """Some nodes' edges as terms."""

    terms: sp.csr_array
    ends: Indices  # the node of each column


class _Graph(NamedTuple):
    weight: float
    adjacency: Rows
    rating_counts: Rows

    def of(self, rows: Indices | Offsets) -> Edges:
        edges = self.adjacency[rows]
        ends = distinct(edges.indices)
        sizes = self.rating_counts[ends].astype(np.float32) + 1
        return Edges(scaled_edges(some_columns(edges, ends), sizes), ends)


class NeighbourTerms(NamedTuple):
    events: Rows
    graphs: dict[Side, _Graph]  # those with a weight

    @staticmethod
    def load(model: StoredModel, users: SideFactors, items: SideFactors) -> "NeighbourTerms | None":
        """None for a model that has no such term."""
        graphs = {}
        for side, nodes in zip(SIDES, (users, items), strict=True):
            if weight := model.summary.get(f"{side}_neighbour_weight"):
                stored = StoredMatrix(model, side, "graph")
                adjacency = stored.held() if nodes.is_held else stored
                graphs[side] = _Graph(weight, adjacency, nodes.rating_counts)
        events = StoredMatrix(model, "user", "rated")
        is_held = users.is_held and "user" in graphs
        return NeighbourTerms(events.held() if is_held else events, graphs) if graphs else None

    def of_users(self, rows: Indices, folded: Bonus | None = None) -> Bonus | None:
        """The user graph's term, for all items. `folded` has the edges of those who were folded
        in, whose rows must be UNKNOWN."""
        if (graph := self.graphs.get("user")) is None:
            return None
        terms, ends = graph.of(rows)
        own = Bonus(terms, pattern(self.events[ends]))
        return joined([(graph.weight, term) for term in (own, folded) if term])

    def of_items(self, rows: Indices | Offsets) -> Edges | None:
        """The item graph's term, transposed: a row for each end, and a column for each item."""
        if (graph := self.graphs.get("item")) is None:
            return None
        terms, ends = graph.of(rows)
        return Edges((terms * np.float32(graph.weight)).T.tocsr(), ends)

    def of_pairs(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        terms, known = np.zeros(len(users)), np.flatnonzero(np.minimum(users, items) >= 0)
        order = known[np.argsort(users[known], kind="stable")]
        rows, places = np.unique(users[order], return_inverse=True)
        for first in range(0, len(rows), _USERS_READ_AT_ONCE):
            own = slice(*np.searchsorted(places, [first, first + _USERS_READ_AT_ONCE]))
            some = rows[first : first + _USERS_READ_AT_ONCE]
            columns, column_places = np.unique(items[order[own]], return_inverse=True)
            bonus = bonus_of(
                self.of_users(some), self.events[some], columns, self.of_items(columns)
            )
            assert bonus is not None
            terms[order[own]] = _entries(bonus, places[own] - first, column_places)
        return terms


def bonus_of(
    of_users: Bonus | None, seen: sp.csr_array, items: Offsets | Indices, of_items: Edges | None
) -> Bonus | None:
    """Both graphs' terms, for some users and these items."""
    terms = [of_users.of_columns(items)] if of_users else []
    if of_items:
        terms.append(Bonus(pattern(some_columns(seen, of_items.ends)), of_items.terms))
    return joined([(1, term) for term in terms])


def _entries(bonus: Bonus, rows: Offsets, columns: Offsets) -> NDArray[np.float64]:
    """Of its product, for rows in order."""
    entries = np.empty(len(rows))
    for first in range(0, bonus.left.shape[0], _USERS_AT_ONCE):
        own = slice(*np.searchsorted(rows, [first, first + _USERS_AT_ONCE]))
        (product := bonus.left[first : first + _USERS_AT_ONCE] @ bonus.right).sort_indices()
        entries[own] = product[rows[own] - first, columns[own]]
    return entries
