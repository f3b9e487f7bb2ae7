"""One user's list at a time, from arrays in memory. Nothing changes after the start, so any
number of threads may ask at once."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.jit import Indices, Vector
from graem_dask._serve.folding.fold_in import Solver, solve, solver_for
from graem_dask._serve.folding.history import uses_graph
from graem_dask._serve.folding.relaxation import Folding
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.sides import SideFactors, StoredMatrix
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel
from graem_dask._store.views import DecodedGroup
from graem_dask._tables.ids import UNKNOWN


class _Index:
    """A side's ids, which are found by their text."""

    def __init__(self, nodes: SideFactors) -> None:
        self.ids = nodes.ids.take(np.arange(nodes.size)).to_numpy(zero_copy_only=False)
        self._rows = dict(zip(map(str, self.ids.tolist()), range(nodes.size), strict=True))

    def row_of(self, name: Any) -> int:
        if isinstance(name, float | np.floating) and float(name).is_integer():
            name = int(name)
        return self._rows.get(str(name).strip(), UNKNOWN)


class Online:
    def __init__(self, model: StoredModel, predictor: Predictor) -> None:
        """`predictor` holds both sides."""
        self._model = replace(model, group=DecodedGroup(model.group.root, model.group.attributes))
        self._predictor, terms = predictor, predictor.neighbours
        self.users, self.items = _Index(predictor.users), _Index(predictor.items)
        users, items = (np.arange(side.size, dtype=np.int32) for side in predictor[:2])
        self._columns = np.ascontiguousarray(predictor.item_vectors(items).T)
        self._rated = StoredMatrix(model, "user", "rated").held()
        self._of_users = terms.of_users(np.append(users, np.int32(UNKNOWN))) if terms else None
        self._of_items = terms.of_items(items) if terms else None

    def top(
        self, user: int, k: int, history: dict[int, float] | None, include_seen: bool
    ) -> tuple[Array, NDArray[np.float64]]:
        """`user` and the keys of `history` are rows of the model."""
        users, scaling = self._predictor.users, self._predictor.scaling
        seen = _row(self._rated, user)[0]
        if history:
            vector, seen = self._folded(user, history), np.union1d(seen, [*history])
        else:
            vector = np.append(users.factors[user], users.bias[user])
        scores = self._predictor.query_vectors(vector[None])[0] @ self._columns
        self._add_neighbours_terms(scores, user, seen)
        if not include_seen:
            scores[seen] = -np.inf
        best = _best(scores, k)
        with_bias = scores[best].astype(float) + float(vector[-1])
        return self.items.ids[best], scaling.mean + scaling.scale * with_bias

    def _add_neighbours_terms(self, scores: Vector, user: int, seen: Indices) -> None:
        if self._of_users:
            _add_rows(scores, self._of_users.right, *_row(self._of_users.left, user))
        if self._of_items:
            terms, ends = self._of_items
            at = np.searchsorted(ends, seen[np.isin(seen, ends)])
            _add_rows(scores, terms, at, np.ones(len(at), np.float32))

    def _folded(self, user: int, history: dict[int, float]) -> Vector:
        """A known user keeps the edges that the model kept."""
        items, neighbours, weights = sorted(history), np.zeros(0, np.int32), np.zeros(0)
        if self._graph is not None:
            neighbours, weights = _row(self._graph, user)
        ratings = _one_row([history[item] for item in items], items, len(self.items.ids))
        graph = _one_row(weights, 1 + np.arange(len(weights)), 1 + len(weights))
        folding = Folding(self._model, self._predictor, ratings, graph, neighbours)
        return solve(folding, self._solver)[0]

    @cached_property
    def _graph(self) -> sp.csr_array | None:
        is_used = uses_graph(self._model, "user")
        return StoredMatrix(self._model, "user", "graph").held() if is_used else None

    @cached_property
    def _solver(self) -> Solver:
        return solver_for(self._model, self._predictor, "user")


def _row(matrix: sp.csr_array, row: int) -> tuple[Indices, Array]:
    """Its last row is that of UNKNOWN."""
    row %= matrix.shape[0]
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[span], matrix.data[span]


def _one_row(values: Any, columns: Any, width: int) -> sp.csr_array:
    return sp.csr_array((np.array(values, float), columns, [0, len(values)]), (1, width))


def _add_rows(scores: Vector, matrix: sp.csr_array, rows: Array, weights: Array) -> None:
    starts, counts = matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows]
    at = np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)
    np.add.at(scores, matrix.indices[at], matrix.data[at] * np.repeat(weights, counts))


def _best(scores: Vector, k: int) -> Array:
    """Of equal scores the lower row comes first, and minus infinity never does."""
    place = max(0, len(scores) - k)
    bar = max(np.partition(scores, place)[place], np.finfo(np.float32).min)
    contenders = np.flatnonzero(scores >= bar)
    return contenders[np.argsort(-scores[contenders], kind="stable")[:k]]
