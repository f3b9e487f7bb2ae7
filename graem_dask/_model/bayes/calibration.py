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
_LEAST_HELD_OUT = 200
_BIN_EDGES = np.linspace(0, 8, 1601)  # of an error over its standard deviation
_PAIRS_AT_ONCE = 2**13
_KINDS = "mean", "variance", "noise"


def std_scale(average: Average, before_final: Factors) -> float:
    """Errors are those of `before_final`, which has not seen the held-out ratings. Variances are
    the whole chain's, since a short stretch of it finds smaller ones."""
    problem, moments = before_final.problem, {}
    if problem.counts.held_out < _LEAST_HELD_OUT:
        return 1.0
    for side, blocks in problem.sides.items():
        matrices = before_final.pieces[side], *(average.matrices[kind, side] for kind in _KINDS)
        moments[side] = blocks.map(_side_by_side, each_of(matrices))
    users, noise = problem.sides["user"], float(average.constants["noise"][0])
    table = each(users.others.tables(moments["item"], 3 * problem.columns + 1))
    own = each(users.ratings), each(moments["user"])
    counts = fetch_sum(
        problem.runner, users.others.map(_count, *own, table, noise, problem.scaling)
    )
    covered = np.append(0, np.cumsum(counts)) / problem.counts.held_out
    width = np.interp(_COVERAGE, covered, _BIN_EDGES)
    return float(width / NormalDist().inv_cdf((1 + _COVERAGE) / 2))


def _side_by_side(pieces: list[Piece]) -> Piece:
    return Piece(np.hstack([piece.rows for piece in pieces]))


def _count(
    ratings: RatingsBlock, users: Piece, items: Matrix, noise: float, scaling: Scaling
) -> Offsets:
    pairs, ratios = ratings.held_out().as_scipy(len(items)).tocoo(), [np.zeros(0)]
    columns = items.shape[1] // 3
    rank = columns - scaling.biased
    lowest, highest = scaling.standardise(scaling.lowest), scaling.standardise(scaling.highest)
    for first in range(0, pairs.nnz, _PAIRS_AT_ONCE):
        some = slice(first, first + _PAIRS_AT_ONCE)
        (x, u, u_variance, u_noise), (z, v, v_variance, v_noise) = (
            np.split(rows, [columns, 2 * columns, 3 * columns], axis=1)
            for rows in (users.rows[pairs.row[some]], items[pairs.col[some]])
        )
        means, variances = x * z, u_variance * (v_variance + v**2) + u**2 * v_variance
        means[:, rank:], variances[:, rank:] = (
            (x + z)[:, rank:],
            (u_variance + v_variance)[:, rank:],
        )
        errors = means.sum(axis=1).clip(lowest, highest) - pairs.data[some]
        ratios.append(
            abs(errors) / np.sqrt(variances.sum(axis=1) + noise * (u_noise * v_noise)[:, 0])
        )
    return np.histogram(np.concatenate(ratios).clip(max=_BIN_EDGES[-1]), _BIN_EDGES)[0]
