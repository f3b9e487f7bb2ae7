"""Low-latency recommendations for one user at a time, from arrays in memory."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.lists import SparseProduct
from graem_dask._scoring.batches import Users, pattern
from graem_dask._scoring.scorer import Scorer
from graem_dask._scoring.time_terms import MOST_EVENTS
from graem_dask._serve.folding.fold_in import Solver, solve, solver_for
from graem_dask._serve.folding.history import uses_graph
from graem_dask._serve.folding.relaxation import FoldIn
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.sides import StoredMatrix
from graem_dask._sides import SIDES
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel
from graem_dask._store.views import DecodedGroup
from graem_dask._tables.ids import UNKNOWN


class OnlineRecommender:
    """Serves single requests. Requests change no state, so any number of threads may share it."""

    def __init__(self, model: StoredModel, predictor: Predictor) -> None:
        """Build the id look-ups and the scorer. `predictor` must hold both sides in memory."""
        self._model = replace(model, group=DecodedGroup(model.group.root, model.group.attributes))
        self._predictor = predictor
        self._find = {s: (nodes := predictor.side(s)).ids.finder(nodes.size) for s in SIDES}
        self._items = predictor.items.ids.take(np.arange(predictor.items.size)).to_numpy(False)
        self._scorer = _scorer(predictor)
        self._rated = StoredMatrix(model, "user", "rated").read_all()
        self._neighbours = predictor.neighbours(np.append(np.arange(predictor.users.size), UNKNOWN))

    def top(
        self,
        user_id: int | str,
        k: int,
        pairs: Iterable[tuple[int | str, float]],
        include_seen: bool,
    ) -> tuple[Array, NDArray[np.float64]]:
        """Return the ids and the scores of one user's top k items.

        `pairs` is a history of (item id, rating or count), from which the user is folded in if any
        of its items is known. Repeated events add up; of repeated ratings, the last counts.
        They are taken to be in the order of time.
        """
        user, history, events = self._find["user"](user_id), dict[int, float](), []
        repeats_add_up = not self._predictor.objective.predicts_ratings
        for item, number in pairs:
            if (row := self._find["item"](item)) != UNKNOWN:
                history[row] = number + history.get(row, 0) * repeats_add_up
                events.append(row)
        users, neighbours = self._predictor.users, self._neighbours
        factors, bias = users.factors[user, None], users.bias[user, None]
        seen = _row(self._rated, user)
        if history:
            ratings = _one_row([*history.values()], [*history], self._predictor.items.size)
            vector, seen = self._fold_in(user, ratings.sorted_indices()), seen + pattern(ratings)
            factors, bias = vector[:, :-1], vector[:, -1]
        if neighbours:
            neighbours = SparseProduct(_row(neighbours.left, user), neighbours.right)
        batch = Users(factors, bias, seen, neighbours)
        if (disliked := self._predictor.disliked) is not None:
            batch = batch._replace(disliked=_row(disliked, user))
        if (stored := self._predictor.events) is not None:
            latest = _row(stored, user)
            if events := events[-MOST_EVENTS:]:
                latest = _one_row([0] * len(events), events, seen.shape[1])
            batch = batch._replace(events=latest)
        batch = self._predictor.with_item_links(batch)
        scorer = self._scorer_with_seen if include_seen else self._scorer
        scores, rows = scorer.top(batch, k, batch.banned(include_seen))
        found = rows >= 0
        return self._items[rows[found]], self._predictor.scaling.unstandardise(scores[found])

    def _fold_in(self, user: int, ratings: sp.csr_array) -> Matrix:
        """Solve for one user's vector, with the bias last, from a one-row matrix of ratings. A
        known user is also regularised by the edges that the model kept."""
        neighbours, weights = np.zeros(0, np.int32), np.zeros(0)
        if self._graph is not None:
            neighbours, weights = (edges := _row(self._graph, user)).indices, edges.data
        graph = _one_row(weights, 1 + np.arange(len(weights)), 1 + len(weights))
        return solve(FoldIn(self._model, self._predictor, ratings, graph, neighbours), self._solver)

    @cached_property
    def _graph(self) -> sp.csr_array | None:
        """The user graph in memory, or None if fold-in does not use one."""
        is_used = uses_graph(self._model, "user")
        return StoredMatrix(self._model, "user", "graph").read_all() if is_used else None

    @cached_property
    def _scorer_with_seen(self) -> Scorer:
        is_same = self._predictor.terms_with_seen == self._predictor.terms
        return self._scorer if is_same else _scorer(self._predictor.including_seen())

    @cached_property
    def _solver(self) -> Solver:
        return solver_for(self._model, self._predictor, "user")


def _scorer(predictor: Predictor) -> Scorer:
    scorer = predictor.scorer(np.delete(np.arange(predictor.items.size), predictor.only_disliked))
    # At a low rank, one vector's product is twice as quick with columns that are contiguous.
    return scorer._replace(item_vectors=np.asfortranarray(scorer.item_vectors))


def _row(matrix: sp.csr_array, row: int) -> sp.csr_array:
    """Return one row as a CSR matrix, faster than SciPy's indexing. UNKNOWN is the last row."""
    first, stop = matrix.indptr[row % matrix.shape[0] :][:2]
    one = copy(_empty_row(matrix.shape[1]))  # the constructor's checks take longer than a request
    one.data, one.indices = matrix.data[first:stop], matrix.indices[first:stop]
    one.indptr = np.array([0, stop - first], matrix.indices.dtype)
    return one


@lru_cache
def _empty_row(width: int) -> sp.csr_array:
    return sp.csr_array((1, width))


def _one_row(values: Any, columns: Any, width: int) -> sp.csr_array:
    """Build a CSR matrix of shape (1, width) with these values in these columns."""
    return sp.csr_array((np.array(values, float), columns, [0, len(values)]), (1, width))
