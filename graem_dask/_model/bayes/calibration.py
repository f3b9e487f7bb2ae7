"""Scales the predictive standard deviation so that 90% intervals cover 90% of held-out ratings."""

from statistics import NormalDist

import numpy as np

from graem_dask._cluster.blocks import Piece, each, each_of
from graem_dask._cluster.sums import fetch_sum
from graem_dask._kernels.jit import Matrix, Offsets
from graem_dask._model.bayes.average import Average
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.ratings import RatingsBlock
from graem_dask._store.model import Scaling

_COVERAGE = 0.9
_MIN_HELD_OUT = 200
_BIN_EDGES = np.linspace(0, 8, 1601)  # of an error over its standard deviation
_PAIRS_AT_ONCE = 2**13
_KINDS = "mean", "variance", "noise"


def std_scale(average: Average, before_final: Factors) -> float:
    """Return the multiplier of the predictive standard deviation that gives 90% coverage.

    It is 1 if too few ratings are held out. Errors are those of `before_final`, which has not seen
    the held-out ratings. Variances are the whole chain's, since a short run underestimates them.
    """
    problem, moments = before_final.problem, {}
    if problem.counts.held_out < _MIN_HELD_OUT:
        return 1.0
    for side, blocks in problem.sides.items():
        matrices = before_final.pieces[side], *(average.matrices[kind, side] for kind in _KINDS)
        moments[side] = blocks.map(_side_by_side, each_of(matrices))
    users, noise = problem.sides["user"], float(average.constants["noise"][0])
    table = each(users.others.tables(moments["item"], 3 * problem.columns + 1))
    user_blocks = each(users.ratings), each(moments["user"])
    histograms = users.others.map(_error_histogram, *user_blocks, table, noise, problem.scaling)
    counts = fetch_sum(problem.runner, histograms)
    covered = np.append(0, np.cumsum(counts)) / problem.counts.held_out
    width = np.interp(_COVERAGE, covered, _BIN_EDGES)
    return float(width / NormalDist().inv_cdf((1 + _COVERAGE) / 2))


def _side_by_side(pieces: list[Piece]) -> Piece:
    return Piece(np.hstack([piece.rows for piece in pieces]))


def _error_histogram(
    ratings: RatingsBlock, users: Piece, items: Matrix, noise: float, scaling: Scaling
) -> Offsets:
    """Return a histogram of `|error| / predictive std` over a block's held-out ratings.

    Each row of `users` and `items` holds, side by side, the factors that predict, the posterior
    means, the posterior variances and the noise multiplier.
    """
    pairs, ratios = ratings.held_out().as_scipy(len(items)).tocoo(), [np.zeros(0)]
    columns = items.shape[1] // 3
    rank = columns - scaling.biased
    lowest, highest = scaling.standardise(scaling.lowest), scaling.standardise(scaling.highest)
    for first in range(0, pairs.nnz, _PAIRS_AT_ONCE):
        batch = slice(first, first + _PAIRS_AT_ONCE)
        (x, u, u_variance, u_noise), (z, v, v_variance, v_noise) = (
            np.split(rows, [columns, 2 * columns, 3 * columns], axis=1)
            for rows in (users.rows[pairs.row[batch]], items[pairs.col[batch]])
        )
        means, variances = x * z, u_variance * (v_variance + v**2) + u**2 * v_variance
        # The biases add, where the factors multiply.
        means[:, rank:] = (x + z)[:, rank:]
        variances[:, rank:] = (u_variance + v_variance)[:, rank:]
        errors = means.sum(axis=1).clip(lowest, highest) - pairs.data[batch]
        deviations = np.sqrt(variances.sum(axis=1) + noise * (u_noise * v_noise)[:, 0])
        ratios.append(abs(errors) / deviations)
    return np.histogram(np.concatenate(ratios).clip(max=_BIN_EDGES[-1]), _BIN_EDGES)[0]
