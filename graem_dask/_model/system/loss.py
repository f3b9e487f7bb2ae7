"""The loss: the data term of the ALS objective, and the score on held-out ratings.

docs/architecture.md lists the places where a new loss must be registered.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import fetch_sums
from graem_dask._kernels.jit import NO_VECTOR, Matrix, Vector
from graem_dask._kernels.sparse import LossTerms, SparseRows, sum_squares
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.ratings import RatingsBlock
from graem_dask._scores import Score
from graem_dask._sides import Side


class AllPairs(NamedTuple):
    """Implicit ALS's term over all user-item pairs, which for row i is
    `share_i * x_i^T diag(spectrum) x_i`. The factors must be in a basis that makes the other side's
    weighted Gramian diagonal."""

    shares: Vector  # a pair's weight is its user's share times its item's
    spectrum: Vector  # the eigenvalues of that Gramian


class BlockLoss(NamedTuple):
    """One block's part of the loss, with the other side's factors z held fixed. It is an argument
    for tasks that the side's `others` describes, since a block's ratings may lie in parts.

    Row i adds `sum over its ratings j of weight_ij (target_ij - x_i . z_j)^2`. If `biased`, z's
    last column is taken from the target, and 1 stands in its place.
    """

    ratings: RatingsBlock
    with_held_out: bool
    other: Matrix  # the other side's factors z
    biased: bool
    confidences: Vector | None = None  # implicit ALS: these are the weights, and targets are 1
    all_pairs: AllPairs | None = None

    @property
    def terms(self) -> LossTerms:
        """The training ratings, their weights and the other side's factors, as kernels take
        them."""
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
        """Return the diagonal of each row's Gramian `G_i = sum of weight_ij z_j z_j^T`, which is
        the paper's C_d."""
        rows, weights = self.rows, self.ratings.weights
        curvature = sum_squares(rows, self.other, columns, weights)
        if self.biased:
            curvature[:, -1] = self.ratings.total_weights(self.with_held_out)
        return curvature


class Loss(ABC):
    """The data term of an objective: it sets up each half-step, and scores held-out ratings."""

    is_scored_each_sweep = True  # if that costs too much, only a phase's last sweep is

    @abstractmethod
    def of_blocks(self, factors: Factors, side: Side) -> tuple[Factors, BlockLoss]:
        """Return the factors, rotated if the loss needs another basis, and a task argument that
        gives each of this side's blocks its part of the loss."""

    @abstractmethod
    def describe_held_out(self, factors: Factors) -> list[Ref[Any]]:
        """Return tasks whose results sum to the total that `score` takes. The list is empty if
        nothing is held out."""

    @abstractmethod
    def describe_by_user(self, factors: Factors) -> list[Ref[Vector]]:
        """Return tasks that break that total down, with one term for each user who is scored."""

    @abstractmethod
    def score(self, total: Any) -> Score | None:
        """Turn the summed results of `describe_held_out` into a score, or None if there are
        none."""

    def noise_level(self, score: Score | None) -> float:
        """Return the noise's standard deviation (the paper's sigma) in the targets' units, for
        factors with this held-out score."""
        return 1.0

    def held_out_score(self, factors: Factors) -> Score | None:
        """Compute the factors' score on the held-out ratings, or None if there are none."""
        return self.score(*fetch_sums(factors.problem.runner, [self.describe_held_out(factors)]))
