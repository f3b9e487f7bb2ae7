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
        ratings, other = self.problem.sides[side].ratings, factors.tables[other_side(side)]
        return factors, BlockLoss(
            each(ratings), self.with_held_out, each(other), self.problem.scaling.biased
        )

    def describe_held_out(self, factors: Factors) -> list[Ref[float]]:
        if self.with_held_out or not self.problem.counts.held_out:
            return []
        users = self.problem.sides["user"]
        return [*users.others.map(_total_error, self._held_out(factors))]

    def describe_by_user(self, factors: Factors) -> list[Ref[Vector]]:
        users = self.problem.sides["user"]
        errors = users.others.sums(_HeldOut.errors, self._held_out(factors))
        return users.map(_of_those_held_out, each(errors), each(users.counts))

    def _held_out(self, factors: Factors) -> "_HeldOut":
        own, items = each(factors.pieces["user"]), each(factors.tables["item"])
        return _HeldOut(each(self.problem.sides["user"].ratings), own, items, self.problem.scaling)

    def score(self, total: float | None) -> Score | None:
        if total is None:
            return None
        return Score(
            RMSE, self.problem.scaling.scale * (total / self.problem.counts.held_out_weight) ** 0.5
        )

    def noise_level(self, score: Score | None) -> float:
        """What the factors leave unexplained is taken for noise."""
        return score.value / self.problem.scaling.scale if score else 1.0


class _HeldOut(NamedTuple):
    ratings: RatingsBlock
    users: Piece
    items: Matrix
    scaling: Scaling

    def errors(self) -> Vector:
        ratings, users, items, scaling = self
        limits = scaling.standardise(scaling.lowest), scaling.standardise(scaling.highest)
        weights = NO_VECTOR if ratings.weights is None else ratings.weights
        return squared_errors(
            ratings.held_out(), users.rows, items, weights, scaling.biased, *limits
        )


def _total_error(held_out: _HeldOut) -> float:
    return float(held_out.errors().sum(dtype=np.float64))


def _of_those_held_out(errors: Vector, counts: Counts) -> Vector:
    return errors[counts.held_out > 0]
