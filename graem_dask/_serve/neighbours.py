"""A stored ranking model's neighbours' term."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.jit import Indices
from graem_dask._kernels.lists import Bonus
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.neighbours import joined, pattern, scaled_edges
from graem_dask._settings import Side
from graem_dask._store.model import StoredModel

_USERS_AT_ONCE = 512


class NeighbourTerms(NamedTuple):
    """Matrices by user have a last, empty row, which UNKNOWN indexes."""

    hyper: RankingHyperparameters
    events: sp.csr_array
    user_edges: sp.csr_array
    item_edges: sp.csr_array  # transposed

    @staticmethod
    def load(model: StoredModel) -> "NeighbourTerms | None":
        """None for a model that has no such term."""
        if model.objective != "ranking":
            return None
        hyper = RankingHyperparameters.of(model.summary)
        if not (hyper.user_neighbour_weight or hyper.item_neighbour_weight):
            return None

        def edges(side: Side) -> sp.csr_array:
            sizes = model.array(side, "rating_counts").read().astype(np.float32) + 1
            if not hyper.neighbour_weight(side):
                return sp.csr_array((len(sizes),) * 2, dtype=np.float32)
            return scaled_edges(model.adjacency(side), sizes)

        indptr, indices = (model.array("user", f"rated/{n}").read() for n in ("indptr", "indices"))
        shape = model.summary["users"], model.summary["items"]
        events = sp.csr_array((np.ones(len(indices), np.float32), indices, indptr), shape)
        return NeighbourTerms(
            hyper, _padded(events), _padded(edges("user")), edges("item").T.tocsr()
        )

    def bonus(self, rows: Indices, seen: sp.csr_array, folded: Bonus | None = None) -> Bonus | None:
        """For users with these rows of the model, and these events. `folded` has the edges of
        those who were folded in, whose rows must be UNKNOWN."""
        edges, weight = self.user_edges[rows], self.hyper.user_neighbour_weight
        neighbours = np.unique(edges.indices)
        terms = [
            (weight, Bonus(edges[:, neighbours], self.events[neighbours])),
            (self.hyper.item_neighbour_weight, Bonus(pattern(seen), self.item_edges)),
        ]
        return joined([*terms, (weight, folded)] if folded else terms)

    def of_pairs(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        terms, known = np.zeros(len(users)), np.flatnonzero(np.minimum(users, items) >= 0)
        order = known[np.argsort(users[known], kind="stable")]
        rows, firsts, places = np.unique(users[order], return_index=True, return_inverse=True)
        for first in range(0, len(rows), _USERS_AT_ONCE):
            some = rows[first : first + _USERS_AT_ONCE]
            own = slice(firsts[first], np.searchsorted(places, first + len(some)))
            if bonus := self.bonus(some, self.events[some]):
                (product := bonus.left @ bonus.right).sort_indices()
                terms[order[own]] = product[places[own] - first, items[order[own]]]
        return terms


def _padded(matrix: sp.csr_array) -> sp.csr_array:
    indptr, shape = np.append(matrix.indptr, matrix.nnz), (matrix.shape[0] + 1, matrix.shape[1])
    return sp.csr_array((matrix.data, matrix.indices, indptr), shape)
