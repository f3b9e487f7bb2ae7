"""One user's list at a time, from arrays in memory. Nothing changes after the start, so any
number of threads may ask at once."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.lists import SparseProduct
from graem_dask._scoring.terms import Users, pattern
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


class Online:
    def __init__(self, model: StoredModel, predictor: Predictor) -> None:
        """`predictor` holds both sides."""
        self._model = replace(model, group=DecodedGroup(model.group.root, model.group.attributes))
        self._predictor = predictor
        self._find = {s: (nodes := predictor.side(s)).ids.finder(nodes.size) for s in SIDES}
        self._items = predictor.items.ids.take(np.arange(predictor.items.size)).to_numpy(False)
        scorer = predictor.scorer(np.arange(predictor.items.size))
        # At a low rank, one vector's product is twice as quick with columns that are contiguous.
        self._scorer = scorer._replace(item_vectors=np.asfortranarray(scorer.item_vectors))
        self._rated = StoredMatrix(model, "user", "rated").held()
        self._neighbours = predictor.neighbours(np.append(np.arange(predictor.users.size), UNKNOWN))

    def top(
        self,
        user_id: int | str,
        k: int,
        pairs: Iterable[tuple[int | str, float]],
        include_seen: bool,
    ) -> tuple[Array, NDArray[np.float64]]:
        """`pairs` is a history of items and numbers. Repeated events add up; of ratings, the last
        counts."""
        user, history = self._find["user"](user_id), dict[int, float]()
        for item, number in pairs:
            if (row := self._find["item"](item)) != UNKNOWN:
                history[row] = number + history.get(row, 0) * (
                    not self._predictor.objective.predicts_ratings
                )
        users, neighbours = self._predictor.users, self._neighbours
        factors, bias, seen = (
            users.factors[user, None],
            users.bias[user, None],
            _row(self._rated, user),
        )
        if history:
            ratings = _one_row([*history.values()], [*history], self._predictor.items.size)
            vector, seen = self._folded(user, ratings.sorted_indices()), seen + pattern(ratings)
            factors, bias = vector[:, :-1], vector[:, -1]
        if neighbours:
            neighbours = SparseProduct(_row(neighbours.left, user), neighbours.right)
        batch = Users(factors, bias, seen, neighbours)
        scores, rows = self._scorer.top(batch, k, None if include_seen else seen)
        return self._items[rows[found := rows >= 0]], self._predictor.scaling.unstandardise(
            scores[found]
        )

    def _folded(self, user: int, ratings: sp.csr_array) -> Matrix:
        """A known user keeps the edges that the model kept."""
        neighbours, weights = np.zeros(0, np.int32), np.zeros(0)
        if self._graph is not None:
            neighbours, weights = (edges := _row(self._graph, user)).indices, edges.data
        graph = _one_row(weights, 1 + np.arange(len(weights)), 1 + len(weights))
        return solve(FoldIn(self._model, self._predictor, ratings, graph, neighbours), self._solver)

    @cached_property
    def _graph(self) -> sp.csr_array | None:
        is_used = uses_graph(self._model, "user")
        return StoredMatrix(self._model, "user", "graph").held() if is_used else None

    @cached_property
    def _solver(self) -> Solver:
        return solver_for(self._model, self._predictor, "user")


def _row(matrix: sp.csr_array, row: int) -> sp.csr_array:
    """Quicker than SciPy's indexing. UNKNOWN is the last row."""
    first, stop = matrix.indptr[row % matrix.shape[0] :][:2]
    offsets = np.array([0, stop - first], matrix.indices.dtype)
    return sp.csr_array(
        (matrix.data[first:stop], matrix.indices[first:stop], offsets), (1, matrix.shape[1])
    )


def _one_row(values: Any, columns: Any, width: int) -> sp.csr_array:
    return sp.csr_array((np.array(values, float), columns, [0, len(values)]), (1, width))
