"""Estimates the L2 regularisation of each side's biases, from how much its nodes' ratings differ.

Users may differ five times as much as items do, or the reverse. With one strength for both, any
graph on the under-regularised side lowers the error, even a random one.
"""

import numpy as np

from graem_dask._cluster.blocks import each
from graem_dask._cluster.sums import fetch_sums
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.sparse import degrees
from graem_dask._model.data.problem import Problem
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._sides import SIDES, Side

_ENOUGH_RATINGS = 10  # a node with more says little more about the spread of biases
# A prior on the variance of a side's biases, in standardised ratings, and its weight in nodes.
_PRIOR_VARIANCE, _PRIOR_NODES = 0.15, 10
_LEAST_VARIANCE, _LEAST_NOISE = 0.005, 0.1


def bias_ridges(problem: Problem) -> dict[Side, float]:
    """Return each side's L2 regularisation for its biases, by empirical Bayes: the variance that
    the biases leave unexplained, divided by the variance of that side's biases."""
    shares = []
    for blocks in problem.sides.values():
        sums = blocks.others.sums(_sums_and_squares, each(blocks.ratings))
        shares.append(blocks.map(_mean_pair_products, each(sums), each(blocks.counts)))
    totals, nodes = np.transpose(fetch_sums(problem.runner, shares))
    variances = (totals + _PRIOR_NODES * _PRIOR_VARIANCE) / (nodes + _PRIOR_NODES)
    variances = variances.clip(_LEAST_VARIANCE)
    noise = max(_LEAST_NOISE, 1 - variances.sum())
    return dict(zip(SIDES, (noise / variances).tolist(), strict=True))


def _sums_and_squares(ratings: RatingsBlock) -> Matrix:
    """Return two columns: each row's sum of training ratings, and its sum of their squares."""
    rows = ratings.training()
    return np.column_stack([degrees(rows), degrees(rows._replace(values=rows.values**2))])


def _mean_pair_products(sums: Matrix, counts: Counts) -> tuple[float, float]:
    """Return a block's weighted sum, over nodes, of the mean product of two distinct ratings of the
    node, and the sum of the weights.

    Two ratings of a node share its bias, so the ratio of those sums estimates the biases' variance.
    """
    has_pairs = counts.training > 1
    (total, squares), count = sums[has_pairs].T.astype(float), counts.training[has_pairs] * 1.0
    weights = (count - 1) / (count - 1 + _ENOUGH_RATINGS)
    return weights @ ((total**2 - squares) / count / (count - 1)), weights.sum()
