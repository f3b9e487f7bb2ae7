"""The loss: how the factors answer to the ratings, and how a fit is scored on held-out ones.

docs/architecture.md lists the places where a new one is entered.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import fetch_sums
from graem_dask._kernels.jit import NO_VECTOR, Matrix, Vector
from graem_dask._kernels.sparse import LossTerms, SparseRows, sum_squares
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.ratings import RatingsBlock
from graem_dask._scores import Score
from graem_dask._sides import Side


class AllPairs(NamedTuple):
    """A term for every pair: `share_i * x_i^T diag(spectrum) x_i`. The basis must make the other
    side's Gramian diagonal."""

    shares: Vector  # for each row, its factor in the weight of every pair
    spectrum: Vector  # of that Gramian


class BlockLoss(NamedTuple):
    """One block's part of the loss, with the other side's factors z held fixed. It is an argument
    for tasks that the side's `others` describes, since a block's ratings may lie in parts.

    Row i adds `sum over its ratings j of weight_ij (target_ij - x_i . z_j)^2`. If `biased`, z's
    last column is taken from the target, and 1 stands in its place.
    """

    ratings: RatingsBlock
    with_held_out: bool
    other: Matrix  # a table of z
    biased: bool
    confidences: Vector | None = None  # they make the ratings events: so weighted, with target 1
    all_pairs: AllPairs | None = None

    @property
    def terms(self) -> LossTerms:
        if self.confidences is not None:
            events = self.rows._replace(values=NO_VECTOR)
            return LossTerms(events, self.confidences, self.other, self.biased)
        weights = NO_VECTOR if self.ratings.weights is None else self.ratings.weights
        return LossTerms(self.rows, weights, self.other, self.biased)

    @property
    def rows(self) -> SparseRows:
        """The ratings that are trained on, with their targets."""
        return self.ratings.training(self.with_held_out)

    def curvature(self, columns: int) -> Matrix:
        """The diagonal of each row's `G_i = sum of weight_ij z_j z_j^T`: the paper's C_d."""
        rows, weights = self.rows, self.ratings.weights
        curvature = sum_squares(rows, self.other, columns, weights)
        if self.biased:
            curvature[:, -1] = self.ratings.total_weights(self.with_held_out)
        return curvature


class Loss(ABC):
    is_scored_each_sweep = True  # if that costs too much, only a phase's last sweep is

    @abstractmethod
    def of_blocks(self, factors: Factors, side: Side) -> tuple[Factors, BlockLoss]:
        """An argument for a task on each of this side's blocks, and the factors in its basis."""

    @abstractmethod
    def describe_held_out(self, factors: Factors) -> list[Ref[float]]:
        """The blocks' shares of the held-out score; an empty list if nothing is held out."""

    @abstractmethod
    def describe_by_user(self, factors: Factors) -> list[Ref[Vector]]:
        """The same shares, for each user who counts in them."""

    @abstractmethod
    def score(self, total: float | None) -> Score | None:
        """From the sum of the results of `describe_held_out`, if there are any."""

    def noise_level(self, score: Score | None) -> float:
        """The paper's sigma, in the targets' units, for factors with this held-out score."""
        return 1.0

    def held_out_score(self, factors: Factors) -> Score | None:
        return self.score(*fetch_sums(factors.problem.runner, [self.describe_held_out(factors)]))
