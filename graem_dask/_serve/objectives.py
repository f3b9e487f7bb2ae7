"""How serving differs between rating and ranking models, apart from the terms of the score."""

from typing import Any

import numpy as np

from graem_dask._kernels.jit import Matrix, Offsets
from graem_dask._scores import LIST_LENGTH
from graem_dask._store.model import StoredModel


class ServedObjective:
    """The behaviour in serving that depends on a model's objective."""

    predicts_ratings: bool  # if so, it has an RMSE, and only high ratings count as relevant
    folds_in_from_edges: bool  # whether a user with edges but no history can be folded in
    default_k: int | None  # the list length that `evaluate` measures if none is given
    cold_start_list: str  # what an unknown user is recommended, in words
    advice_on_lists: str = ""

    def factors_for_similarity(self, factors: Matrix, counts: Offsets) -> Matrix:
        """Return the factors to compare by cosine similarity. By default they are unchanged."""
        return factors

    def neighbour_shrinkage(self, counts: Offsets, mean_count: float) -> tuple[Any, float]:
        """Return how to average neighbours' vectors for a new node with no ratings: a weight for
        each neighbour, from its rating count, and a number of pseudo-neighbours at the cold-start
        vector. By default the weights are equal, and there is no shrinkage."""
        return np.ones(len(counts)), 0


class _RatingObjective(ServedObjective):
    """Explicit ratings."""

    predicts_ratings, folds_in_from_edges, default_k = True, False, None
    cold_start_list = "best items overall"
    advice_on_lists = ", and a fit with --objective ranking makes far better lists"

    def factors_for_similarity(self, factors: Matrix, counts: Offsets) -> Matrix:
        """Centre the factors on the mean of the nodes that have ratings. Raw factors share one
        large direction, which would dominate every cosine."""
        return factors - factors[counts > 0].mean(axis=0, dtype=np.float64).astype(np.float32)

    def neighbour_shrinkage(self, counts: Offsets, mean_count: float) -> tuple[Any, float]:
        """Weight a neighbour with n ratings by `n / (n + mean_count)`, and add two
        pseudo-neighbours at the cold-start vector."""
        return counts / (counts + mean_count), 2


class _RankingObjective(ServedObjective):
    """Implicit feedback. Factors are not centred for cosines, since rare nodes lie near 0 and would
    then all look alike."""

    predicts_ratings, folds_in_from_edges, default_k = False, True, LIST_LENGTH
    cold_start_list = "most popular items"


def served_objective(model: StoredModel) -> ServedObjective:
    return _RankingObjective() if model.objective == "ranking" else _RatingObjective()
