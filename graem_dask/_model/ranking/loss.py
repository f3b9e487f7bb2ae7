"""The loss of implicit ALS (Hu, Koren and Volinsky 2008), scored by the NDCG on held-out events.

    sum over events of c_ui (1 - s_ui)^2  +  sum over all pairs of p_u q_i s_ui^2

Here s is the predicted score, c the confidence, and p and q the users' and items' weights. For a
user x, the second sum is `p_u x^T G x`, with G the Gramian of the items' factors weighted by q.
Both sides are rotated to G's eigenvectors before each half-step, which makes G diagonal.
"""

from dataclasses import asdict, dataclass
from operator import getitem
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.sums import to_be_summed
from graem_dask._kernels.dense import gramian
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._model.data.factors import Factors
from graem_dask._model.ranking.held_out import HeldOutLists
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.weights import RowWeights, Weighting
from graem_dask._model.system.loss import AllPairs, BlockLoss, Loss
from graem_dask._scores import NDCG, Breakdown, Score, ndcg_score
from graem_dask._sides import Side, other_side


class Eigen(NamedTuple):
    spectrum: Vector  # eigenvalues
    basis: Matrix  # eigenvectors, as columns


@dataclass(frozen=True)
class AllPairsLoss(Loss):
    weighting: Weighting
    hyper: RankingHyperparameters
    lists: HeldOutLists | None  # None if the held-out events are trained on

    is_scored_each_sweep = False

    def of_blocks(self, factors: Factors, side: Side) -> tuple[Factors, BlockLoss]:
        """Set up an implicit ALS half-step for `side`. Return the factors, rotated to the
        eigenvectors of the other side's weighted Gramian `Y^T W Y`, and a task argument with each
        block's loss."""
        runner, sides, other = factors.problem.runner, factors.problem.sides, other_side(side)
        weights = self.weighting.rows
        gramians = sides[other].map(_gramian, each(factors.pieces[other]), each(weights[other]))
        eigen = result_of(runner.task(eigendecompose, to_be_summed(runner, gramians), home=0))
        spectrum, basis = (result_of(runner.task(getitem, eigen, at, home=0)) for at in range(2))
        factors, shares = factors.rotated(basis), sides[side].map(_shares, each(weights[side]))
        events = each(self.weighting.confidences[side]), AllPairs(each(shares), spectrum)
        ratings, table = each(sides[side].ratings), each(factors.tables[other])
        return factors, BlockLoss(ratings, self.lists is None, table, False, *events)

    def describe_held_out(self, factors: Factors) -> list[Ref[Breakdown]]:
        """Return a task for the mean NDCG on held-out events; none if nothing is held out."""
        return self.lists.describe_score(self.describe_by_user(factors)) if self.lists else []

    def describe_by_user(self, factors: Factors) -> list[Ref[Vector]]:
        """Return a task for each sampled user's term of that mean; none if nothing is held out."""
        return self.lists.describe_ndcg(factors, asdict(self.hyper)) if self.lists else []

    def score(self, total: Breakdown | float | None) -> Score | None:
        return ndcg_score(total) if isinstance(total, Breakdown) else NDCG.score(total)


def eigendecompose(gramians: list[Matrix]) -> Eigen:
    """Sum the blocks' Gramians, and return the sum's eigendecomposition. If it is not finite, the
    eigenvalues are NaN."""
    total = np.sum(gramians, axis=0)
    if not np.isfinite(total).all():  # the sweep's objective will report the divergence
        return Eigen(total[0] * np.nan, np.eye(len(total), dtype=np.float32))
    spectrum, basis = np.linalg.eigh(total)
    return Eigen(spectrum.clip(0), np.ascontiguousarray(basis))


def _gramian(piece: Piece, weights: RowWeights) -> Matrix:
    """Return a block's term of the weighted Gramian `Y^T W Y`."""
    return gramian(piece.rows, weights.shares)


def _shares(weights: RowWeights) -> Vector:
    return weights.shares
