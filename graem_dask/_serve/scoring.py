"""How a stored model's objective bears on serving it.

A score is `u . v`, plus the user's bias, plus an item's *own term* for the users who take it.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graem_dask._kernels.jit import Indices, Matrix, Offsets, Vector
from graem_dask._scores import LIST_LENGTH
from graem_dask._serve.sides import SideFactors
from graem_dask._settings import Side
from graem_dask._store.model import Scaling, StoredModel


class Scoring(ABC):
    predicts_ratings: bool  # and so has errors, and finds only high ratings relevant
    folds_in_from_edges: bool  # a user who has no history
    usual_k: int | None  # at which `evaluate` judges lists unasked
    list_for_strangers: str
    advice_on_lists: str = ""

    @abstractmethod
    def own_terms(self, items: SideFactors, rows: Indices | Offsets, users: int) -> Vector: ...

    @abstractmethod
    def takes_own_terms(self, factors: Matrix) -> NDArray[np.bool_]:
        """For each of these users."""

    @abstractmethod
    def exported(self, side: Side, vectors: Matrix, scaling: Scaling) -> list[Any]:
        """Columns whose plain inner product is the score. `vectors` end in a user's bias, or an
        item's own term."""

    def for_cosines(self, factors: Matrix, counts: Offsets) -> Matrix:
        return factors

    def as_evidence(self, counts: Offsets, mean_count: float) -> tuple[Any, float]:
        """For a new node: how much neighbours with so many ratings tell of it, and how many more
        neighbours are taken to stand at the usual node."""
        return np.ones(len(counts)), 0

    def are_strangers(self, factors: Matrix) -> NDArray[np.bool_]:
        """Whether the factors of users with no ratings leave nothing known of them."""
        return np.ones(len(factors), bool)


class _OfRatings(Scoring):
    """The own term is the item's bias, and every user takes it."""

    predicts_ratings, folds_in_from_edges, usual_k = True, False, None
    list_for_strangers = "best items overall"
    advice_on_lists = ", and a fit with --objective ranking makes far better lists"

    def own_terms(self, items: SideFactors, rows: Indices | Offsets, users: int) -> Vector:
        return items.bias[rows]

    def takes_own_terms(self, factors: Matrix) -> NDArray[np.bool_]:
        return np.ones(len(factors), bool)

    def exported(self, side: Side, vectors: Matrix, scaling: Scaling) -> list[Any]:
        ones = np.ones(len(vectors))
        if side == "item":
            return [vectors, ones]
        scaled = scaling.scale * vectors
        return [scaled[:, :-1], scaling.scale * ones, scaling.mean + scaled[:, -1]]

    def for_cosines(self, factors: Matrix, counts: Offsets) -> Matrix:
        """Raw factors share one large direction."""
        return factors - factors[counts > 0].mean(axis=0, dtype=np.float64).astype(np.float32)

    def as_evidence(self, counts: Offsets, mean_count: float) -> tuple[Any, float]:
        return counts / (counts + mean_count), 2


class _OfEvents(Scoring):
    """The own term is the share of users who have the item: all that can be said to a user with
    no factors. Cosines are not centred, since rare nodes lie near 0 and would all agree."""

    predicts_ratings, folds_in_from_edges, usual_k = False, True, LIST_LENGTH
    list_for_strangers = "most popular items"

    def own_terms(self, items: SideFactors, rows: Indices | Offsets, users: int) -> Vector:
        return (items.rating_counts[rows] / users).astype(np.float32)

    def takes_own_terms(self, factors: Matrix) -> NDArray[np.bool_]:
        return np.logical_not(factors.any(axis=1))

    def exported(self, side: Side, vectors: Matrix, scaling: Scaling) -> list[Any]:
        factors = vectors[:, :-1]
        return [vectors] if side == "item" else [factors, self.takes_own_terms(factors)]

    def are_strangers(self, factors: Matrix) -> NDArray[np.bool_]:
        return self.takes_own_terms(factors)


def scoring_of(model: StoredModel) -> Scoring:
    return _OfEvents() if model.objective == "ranking" else _OfRatings()
