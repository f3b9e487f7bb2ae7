"""Each side's ridge on its biases, from how far that side's nodes differ in their ratings.

Users may differ five times as much as items do, or the reverse. Under one ridge for both, any graph
on the side that is held too loosely lowers the error, even a random one.
"""

from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import each
from graem_dask._cluster.sums import fetch_sums
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.sparse import degrees
from graem_dask._model.data.problem import Problem
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._sides import SIDES, Side

_ENOUGH_RATINGS = 10  # a node with more says little more about the spread of biases
# In standardised ratings: what is assumed of a side's biases, and as how many nodes that counts.
_USUAL_VARIANCE, _PRIOR_NODES = 0.15, 10
_LEAST_VARIANCE, _LEAST_NOISE = 0.005, 0.1


class _Products(NamedTuple):
    """Two ratings of one node share its bias, so their mean product is the biases' variance."""

    total: float
    nodes: float


def bias_ridges(problem: Problem) -> dict[Side, float]:
    """The variance that biases leave, over that of the side's own."""
    shares = []
    for blocks in problem.sides.values():
        sums = blocks.others.sums(_sums_and_squares, each(blocks.ratings))
        shares.append(blocks.map(_products, each(sums), each(blocks.counts)))
    totals, nodes = np.transpose(fetch_sums(problem.runner, shares))
    variances = (totals + _PRIOR_NODES * _USUAL_VARIANCE) / (nodes + _PRIOR_NODES)
    variances = variances.clip(_LEAST_VARIANCE)
    noise = max(_LEAST_NOISE, 1 - variances.sum())
    return dict(zip(SIDES, (noise / variances).tolist(), strict=True))


def _sums_and_squares(ratings: RatingsBlock) -> Matrix:
    rows = ratings.training()
    return np.column_stack([degrees(rows), degrees(rows._replace(values=rows.values**2))])


def _products(sums: Matrix, counts: Counts) -> _Products:
    has_pairs = counts.training > 1
    (total, squares), count = sums[has_pairs].T.astype(float), counts.training[has_pairs] * 1.0
    weights = (count - 1) / (count - 1 + _ENOUGH_RATINGS)
    return _Products(weights @ ((total**2 - squares) / count / (count - 1)), weights.sum())
