"""What a stored model's objective means for serving it, beside the terms of its score."""

from typing import Any

import numpy as np

from graem_dask._kernels.jit import Matrix, Offsets
from graem_dask._scores import LIST_LENGTH
from graem_dask._store.model import StoredModel


class ServedObjective:
    predicts_ratings: bool  # and so has errors, and finds only high ratings relevant
    folds_in_from_edges: bool  # a user who has no history
    usual_k: int | None  # at which `evaluate` judges lists unasked
    cold_start_list: str
    advice_on_lists: str = ""

    def for_cosines(self, factors: Matrix, counts: Offsets) -> Matrix:
        return factors

    def as_evidence(self, counts: Offsets, mean_count: float) -> tuple[Any, float]:
        """For a new node: how much neighbours with so many ratings tell of it, and how many more
        neighbours are taken to stand at the usual node."""
        return np.ones(len(counts)), 0


class _OfRatings(ServedObjective):
    predicts_ratings, folds_in_from_edges, usual_k = True, False, None
    cold_start_list = "best items overall"
    advice_on_lists = ", and a fit with --objective ranking makes far better lists"

    def for_cosines(self, factors: Matrix, counts: Offsets) -> Matrix:
        """Raw factors share one large direction."""
        return factors - factors[counts > 0].mean(axis=0, dtype=np.float64).astype(np.float32)

    def as_evidence(self, counts: Offsets, mean_count: float) -> tuple[Any, float]:
        return counts / (counts + mean_count), 2


class _OfEvents(ServedObjective):
    """Cosines are not centred, since rare nodes lie near 0 and would all agree."""

    predicts_ratings, folds_in_from_edges, usual_k = False, True, LIST_LENGTH
    cold_start_list = "most popular items"


def served_objective(model: StoredModel) -> ServedObjective:
    return _OfEvents() if model.objective == "ranking" else _OfRatings()
