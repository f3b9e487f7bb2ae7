"""Low-latency recommendations for one user at a time, from arrays in memory."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN
from graem_dask._ingest.records import Records
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.sparse_product import SparseProduct
from graem_dask._scoring.batches import Users
from graem_dask._scoring.scorer import Scorer
from graem_dask._serve.folding.edges import uses_graph
from graem_dask._serve.folding.fold_in import Solver, solve, solver_for
from graem_dask._serve.folding.history import NO_RECORDS, History, with_history
from graem_dask._serve.folding.relaxation import FoldIn
from graem_dask._serve.lists.rules import NOTHING_LEFT, none_known
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.sides import StoredMatrix
from graem_dask._sides import SIDES
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel
from graem_dask._store.views import DecodedGroup
from graem_dask._tables.events import NEGATIVE

_SPARSEST = 64
Pairs = Sequence[tuple[int | str, float]]  # an item's id, and its rating or count


class OnlineRecommender:
    """Serves single requests. Any number of threads may share it."""

    def __init__(self, model: StoredModel, predictor: Predictor) -> None:
        """Build the id look-ups and the scorer. `predictor` must hold both sides in memory."""
        self._model = replace(model, group=DecodedGroup(model.group.root, model.group.attributes))
        if isinstance(predictor.rated, StoredMatrix):
            predictor = predictor._replace(rated=predictor.rated.read_all())
        self._predictor = predictor
        self._find = {s: (nodes := predictor.side(s)).ids.finder(nodes.size) for s in SIDES}
        self._items = predictor.items.ids.take(np.arange(predictor.items.size)).to_numpy(False)
        self._scorer = _scorer(predictor)
        self._last_allowed: tuple[list[Any], Indices] = [], np.zeros(0, np.int32)
        self._neighbours = predictor.neighbours(np.append(np.arange(predictor.users.size), UNKNOWN))

    def top(
        self,
        user_id: int | str,
        k: int,
        history: Pairs,
        recent: Pairs,
        allow: Indices | None,
        exclude: Indices | None,
        include_seen: bool,
    ) -> tuple[Array, NDArray[np.float64]]:
        """Return the ids and the scores of one user's top k items. `history` and `recent` are as
        for `History.of`, and in the order of time. `allow` and `exclude` are rows. Unknown items
        are ignored."""
        predictor, user = self._predictor, self._find["user"](user_id)
        users, neighbours = predictor.users, self._neighbours
        if neighbours:
            neighbours = SparseProduct(_row(neighbours.left, user), neighbours.right)
        seen = _row(predictor.rated, user)
        batch = Users(users.factors[user, None], users.bias[user, None], seen, neighbours)
        if predictor.disliked is not None:
            batch = batch._replace(disliked=_row(predictor.disliked, user))
        if predictor.events is not None:
            batch = batch._replace(events=_row(predictor.events, user))
        if history or recent:
            batch = self._with_rows(batch, user, self._records(history), self._records(recent))
        batch = predictor.with_item_links(batch)
        banned = batch.banned(include_seen)
        if allow is not None or exclude is not None:
            banned = self._with_rules(banned, allow, exclude)
        scorer = self._scorer_with_seen if include_seen else self._scorer
        scores, rows = scorer.top(batch, k, banned)
        found = rows >= 0
        return self._items[rows[found]], predictor.scaling.unstandardise(scores[found])

    def knows(self, item: int | str) -> bool:
        return self._find["item"](item) != UNKNOWN

    def _records(self, pairs: Pairs) -> Records:
        """Return the pairs whose items are known. Among events, a negative number is a dislike."""
        rows = [(0, self._find["item"](item), number, 1, np.nan) for item, number in pairs]
        records = np.array([row for row in rows if row[1] != UNKNOWN], NO_RECORDS.dtype)
        if self._predictor.objective.predicts_ratings:
            return records
        records["value"][records["value"] < 0] = NEGATIVE
        return records[records["value"] != 0]

    def _with_rows(self, batch: Users, user: int, whole: Records, recent: Records) -> Users:
        """Fold the user in, unless there is no record to go by."""
        if not (len(whole) or len(recent)):
            return batch
        history = History.of(self._model, self._predictor, np.array([user]), whole, recent)
        vector = self._fold_in(user, history)
        batch = batch._replace(factors=vector[:, :-1], bias=vector[:, -1])
        if batch.events is not None:
            batch = batch._replace(events=history.events)
        return with_history(batch, history.ratings, history.disliked)

    def _with_rules(
        self,
        banned: sp.csr_array | None,
        allow: Indices | None,
        exclude: Indices | None,
    ) -> sp.csr_array:
        """Return a row that also bans the items which are excluded, or not allowed."""
        is_banned = np.full(len(self._items) + 1, allow is not None)  # UNKNOWN is the last
        if allow is not None:
            is_banned.put(allow, False)
        if exclude is not None:
            is_banned[exclude] = True
        if banned is not None:
            is_banned[banned.indices] = True
        columns = np.flatnonzero(is_banned[:-1])
        return _one_row(np.ones(len(columns), bool), columns, len(self._items))

    def allowed_rows(self, given: Any, as_ids: Callable[[Any], pa.Array]) -> Indices:
        """Look up the items to allow. The last list is kept, since most requests repeat it."""
        last, rows = self._last_allowed
        if isinstance(given, list) and given and given == last:
            return rows
        rows = self.item_rows(ids := as_ids(given))
        if (rows == UNKNOWN).all():
            cause = none_known(ids, "items to allow", self._predictor.items.examples)
            raise InputError(f"{NOTHING_LEFT}: {cause}")
        if isinstance(given, list):
            self._last_allowed = given.copy(), rows
        return rows

    def item_rows(self, ids: pa.Array) -> Indices:
        """Look many items up at once. Integers that lie close together have a table."""
        table = self._rows_by_integer
        if table is None or ids.type != pa.int64():
            return self._predictor.items.ids.find(ids)
        return table[ids.to_numpy().clip(-1, len(table) - 1)]

    @cached_property
    def _rows_by_integer(self) -> Indices | None:
        """The row of each item id from 0 up, and UNKNOWN last; or None if that would be large."""
        items = self._items
        if items.dtype != np.int64 or items.min() < 0 or items.max() > _SPARSEST * len(items):
            return None
        table = np.full(items.max() + 2, UNKNOWN, np.int32)
        table[items] = np.arange(len(items))
        return table

    def _fold_in(self, user: int, history: History) -> Matrix:
        """Solve for one user's vector, with the bias last, from their history. A known
        user is also regularised by the edges that the model kept."""
        neighbours, weights = np.zeros(0, np.int32), np.zeros(0)
        if self._graph is not None:
            neighbours, weights = (edges := _row(self._graph, user)).indices, edges.data
        graph = _one_row(weights.astype(float), 1 + np.arange(len(weights)), 1 + len(weights))
        problem = history.ratings, graph, neighbours
        folding = FoldIn(self._model, self._predictor, *problem, weights=history.weights.data)
        return solve(folding, self._solver)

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
    return _one_row(matrix.data[first:stop], matrix.indices[first:stop], matrix.shape[1])


def _one_row(values: Array, columns: Array, width: int) -> sp.csr_array:
    """Build a CSR matrix of shape (1, width) with these values in these columns."""
    one = copy(_empty_row(width))  # the constructor's checks take longer than a request
    one.data, one.indices, one.indptr = values, columns, np.array([0, len(columns)], columns.dtype)
    return one


@lru_cache
def _empty_row(width: int) -> sp.csr_array:
    return sp.csr_array((1, width))
