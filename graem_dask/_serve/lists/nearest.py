"""The two measures of how similar users or items are.

`cosine` compares their factors. `shrunk` weighs that by the *support* s, the number of users that
two items share, or of items that two users share, and adds what the model's graphs say:

    (cosine (s + 1) / (s + 3)  +  edge / 2  +  follows s / (s + 3) / 4)  /  the sum of the weights

`edge` and `follows` are the pair's weights in the kept graph and among the successors, over the
largest of the source's.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._kernels.dense import pair_products, unit_rows
from graem_dask._kernels.jit import Indices, IntMatrix, Matrix, Offsets
from graem_dask._kernels.lists import select_columns, top_k_columns
from graem_dask._kernels.ordering import distinct_and_places
from graem_dask._kernels.support import shared_columns
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.sides import StoredMatrix
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel

_LEAST_RATINGS = 5  # with fewer, a node's factors are mostly those of whoever happened to have it
_LINKS = {"graph": 1 / 2, "successors": 1 / 4}
_SHORTLIST = 30  # by cosine, and by each graph; or thrice the length of a list
_ENTRIES_AT_ONCE = 2**24


class Neighbours(NamedTuple):
    """A row for each source, best first."""

    scores: Matrix
    nodes: IntMatrix  # -1 where no more are listed
    support: IntMatrix | None = None


class Space(NamedTuple):
    """One side's nodes, ready to be compared."""

    model: StoredModel
    side: Side
    directions: Matrix  # unit vectors
    counts: Offsets  # of their ratings
    targets: Offsets  # the rows that may be listed, ascending

    @staticmethod
    def of(model: StoredModel, side: Side, min_ratings: int = 0) -> "Space":
        factors, counts = (model.array(side, name).read() for name in ("factors", "rating_counts"))
        directions = unit_rows(served_objective(model).factors_for_similarity(factors, counts))
        return Space(model, side, directions, counts, np.flatnonzero(counts >= min_ratings))

    @property
    def least_ratings(self) -> int:
        """The fewest ratings with which a node gets neighbours by its factors. It is lower on data
        where most nodes have few, so that tiny data gets neighbours too."""
        typical = np.square(self.counts, dtype=float).sum() / max(1, self.counts.sum())
        return int(np.clip(typical / 4, 1, _LEAST_RATINGS))

    def by_cosine(self, rows: Indices, k: int) -> Neighbours:
        """A node is never listed as similar to itself."""
        entries, targets = (np.ones(len(rows), bool), rows, np.arange(len(rows) + 1)), self.targets
        itself = select_columns(sp.csr_array(entries, (len(rows), len(self.counts))), targets)
        among = self.directions if len(targets) == len(self.counts) else self.directions[targets]
        scores, columns = top_k_columns(self.directions[rows], among, itself, k)
        return Neighbours(
            scores.clip(-1, 1), np.where(columns < 0, -1, targets[columns]).astype("i4")
        )

    def by_shrunk(self, rows: Indices, k: int) -> Neighbours:
        """Score a shortlist from the cosine and each graph. A node with too few ratings gets only
        its neighbours in the kept graph."""
        length, links = max(_SHORTLIST, 3 * k), self._links(rows)
        proposed = [self._strongest(edges, length) for edges in links.values()]
        nodes = np.sort(np.hstack([self.by_cosine(rows, length).nodes, *proposed]))
        nodes[:, 1:][nodes[:, 1:] == nodes[:, :-1]] = -1
        nodes[nodes == rows[:, None]] = -1
        owners, listed = np.arange(len(rows)).repeat(nodes.shape[1]), nodes.clip(0).ravel()
        weights = {
            name: edges[owners, listed].reshape(nodes.shape) for name, edges in links.items()
        }
        is_thin = self.counts[rows, None] < self.least_ratings
        nodes[is_thin & (weights.get("graph", np.zeros(nodes.shape)) == 0)] = -1
        support = self._support(rows, nodes)
        cosines = pair_products(self.directions, rows[owners], self.directions, listed)
        scores = cosines.reshape(nodes.shape) * (support + 1) / (support + 3)
        for name, weight in weights.items():
            scores += _LINKS[name] * weight * (1 if name == "graph" else support / (support + 3))
        scores /= 1 + sum(_LINKS[name] for name in links)
        order = np.argsort(np.where(nodes < 0, np.inf, -scores), kind="stable")
        best = np.arange(len(rows))[:, None], order[:, :k]
        return Neighbours(scores[best].astype(np.float32), nodes[best], support[best])

    def _links(self, rows: Indices) -> dict[str, sp.csr_array]:
        """Return these rows of each graph that has edges, scaled to a largest weight of 1."""
        links = {}
        for name in _LINKS:
            has_edges = self.model.has(self.side, f"{name}/indptr") and (
                name != "graph" or self.model.summary["graphs"][self.side]["kept"]
            )
            if has_edges:
                edges = StoredMatrix(self.model, self.side, name)[rows]
            elif (added := self.model.added_entries(self.side, name)) is not None and added.nnz:
                edges = added[rows]
            else:
                continue
            largest = edges.max(axis=1).toarray().reshape(-1, 1).clip(1e-30)
            links[name] = sp.csr_array(edges / largest)
        return links

    def _strongest(self, edges: sp.csr_array, length: int) -> IntMatrix:
        """Return each row's heaviest edges to nodes that may be listed, padded with -1."""
        edges = select_columns(edges, self.targets).tocoo()
        order = np.lexsort((-edges.data, edges.row))
        places = np.arange(edges.nnz) - edges.row.searchsorted(edges.row)
        nodes = np.full((edges.shape[0], min(length, places.max(initial=0) + 1)), -1, np.int32)
        order, places = order[places < length], places[places < length]
        nodes[edges.row[order], places] = self.targets[edges.col[order]]
        return nodes

    def _support(self, rows: Indices, nodes: IntMatrix) -> IntMatrix:
        """Count what each source has in common with each of its `nodes`. Only users' rows are
        stored, so for items all of those are read, a range at a time."""
        rated, users = StoredMatrix(self.model, "user", "rated"), self.model.size("user")
        if self.side == "user":
            needed, places = distinct_and_places(np.append(rows, nodes))
            targets = places[len(rows) :].reshape(nodes.shape)
            return shared_columns(rated[needed], places[: len(rows)], targets)
        support = np.zeros(nodes.shape, np.int32)
        parts = 1 + self.model.summary["ratings"] // _ENTRIES_AT_ONCE
        for some in np.array_split(np.arange(users, dtype=np.int32), parts):
            support += shared_columns(rated[some].T.tocsr(), rows, nodes)
        return support
