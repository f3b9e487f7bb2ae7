"""Squared error on the given ratings, scored by the RMSE on held-out ones."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.refs import Ref
from graem_dask._kernels.jit import NO_VECTOR, Matrix, Vector
from graem_dask._kernels.sparse import squared_errors
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Problem
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._model.system.loss import BlockLoss, Loss
from graem_dask._scores import RMSE, Score
from graem_dask._sides import Side, other_side
from graem_dask._store.model import Scaling


@dataclass(frozen=True)
class SquaredError(Loss):
    problem: Problem
    with_held_out: bool = False  # the held-out ratings are trained on too

    def of_blocks(self, factors: Factors, side: Side) -> tuple[Factors, BlockLoss]:
        """Return the factors unchanged, and a task argument with each block's ratings and the other
        side's factors."""
        ratings, other = self.problem.sides[side].ratings, factors.tables[other_side(side)]
        biased = self.problem.scaling.biased
        return factors, BlockLoss(each(ratings), self.with_held_out, each(other), biased)

    def describe_held_out(self, factors: Factors) -> list[Ref[float]]:
        """Return tasks that each sum the squared error on a block's held-out ratings; none if
        nothing is held out."""
        if self.with_held_out or not self.problem.counts.held_out:
            return []
        users = self.problem.sides["user"]
        return [*users.others.map(_total_error, self._held_out(factors))]

    def describe_by_user(self, factors: Factors) -> list[Ref[Vector]]:
        """Return tasks that give the held-out squared error of each user with held-out ratings."""
        users = self.problem.sides["user"]
        errors = users.others.sums(_HeldOut.errors, self._held_out(factors))
        return users.map(_errors_of_held_out_users, each(errors), each(users.counts))

    def _held_out(self, factors: Factors) -> "_HeldOut":
        users, items = each(factors.pieces["user"]), each(factors.tables["item"])
        ratings = each(self.problem.sides["user"].ratings)
        return _HeldOut(ratings, users, items, self.problem.scaling)

    def score(self, total: float | None) -> Score | None:
        """Turn the total held-out squared error into an RMSE in the ratings' own units."""
        if total is None:
            return None
        mean_squared_error = total / self.problem.counts.held_out_weight
        return Score(RMSE, self.problem.scaling.scale * mean_squared_error**0.5)

    def noise_level(self, score: Score | None) -> float:
        """Estimate the noise's standard deviation as the standardised held-out RMSE, or else 1."""
        return score.value / self.problem.scaling.scale if score else 1.0


class _HeldOut(NamedTuple):
    """A block of users' ratings, with the factors that predict the held-out ones."""

    ratings: RatingsBlock
    users: Piece
    items: Matrix
    scaling: Scaling

    def errors(self) -> Vector:
        """Return each user's weighted squared error on held-out ratings, with predictions clipped
        to the range of the ratings."""
        ratings, users, items, scaling = self
        limits = scaling.standardise(scaling.lowest), scaling.standardise(scaling.highest)
        weights = NO_VECTOR if ratings.weights is None else ratings.weights
        return squared_errors(
            ratings.held_out(), users.rows, items, weights, scaling.biased, *limits
        )


def _total_error(held_out: _HeldOut) -> float:
    return float(held_out.errors().sum(dtype=np.float64))


def _errors_of_held_out_users(errors: Vector, counts: Counts) -> Vector:
    return errors[counts.held_out > 0]
