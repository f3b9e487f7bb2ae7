"""Compares trials on the same users, and chooses a setting in the light of the sampling error.

Most of the spread in users' scores is the same in every trial. So the difference of two trials has
a much smaller error than either of them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import each_of, map_blocks
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.sums import fetch_sum
from graem_dask._kernels.jit import Vector
from graem_dask._scores import Gain, Metric

_DRAWS = 500
# A trial must beat the start by so many standard errors, and by this share for each step.
_ERRORS_TO_WIN, _COST_OF_A_STEP = 0.5, 4e-4


class Moments(NamedTuple):
    """Sums over some users, which add up over blocks."""

    users: int
    totals: NDArray[np.float64]  # of each trial's terms
    products: NDArray[np.float64]  # of those terms' differences from the first trial's

    @staticmethod
    def of(by_user: list[Vector]) -> "Moments":
        """`by_user` has, for each trial, each user's term of its score."""
        terms = np.array(by_user, np.float64)
        differences = terms - terms[0]
        return Moments(terms.shape[1], terms.sum(axis=1), differences @ differences.T)


class Comparison(NamedTuple):
    """The scores of some trials, and how their differences vary over samples of users."""

    scores: NDArray[np.float64]  # the users' totals, negated if lower is better
    covariance: NDArray[np.float64]  # of their differences from the first

    @staticmethod
    def of(moments: Moments, metric: Metric) -> "Comparison":
        users, totals, products = moments
        covariance = products - np.outer(totals - totals[0], totals - totals[0]) / max(1, users)
        return Comparison(totals if metric.higher_is_better else -totals, covariance)

    @property
    def best(self) -> int:
        return int(self.scores.argmax())

    def gain(self, trial: int, over: int) -> Gain:
        """Return the relative lead of one trial over another, and its standard error."""
        base = abs(float(self.scores[over])) or np.inf
        lead = float(self.scores[trial] - self.scores[over])
        return Gain(lead / base, float(self._errors(over)[trial]) / base)

    def best_position(self, start: int) -> float:
        """Return where the best setting lies, if the trials are at even steps along one.

        Scores are drawn as other samples of users might give them. Each draw's peak is that of a
        parabola through its best three, and the peaks are averaged. So the result moves smoothly
        with the data, and stays near `start` where the data cannot tell.
        """
        values, axes = np.linalg.eigh(self.covariance)
        root = axes * np.sqrt(values.clip(0)) @ axes.T
        noise = np.random.default_rng(0).normal(size=(_DRAWS, len(root))) @ root
        steps, size = np.abs(np.arange(len(root)) - start), abs(self.scores[start]) or 1
        handicaps = _ERRORS_TO_WIN * self._errors(start) + _COST_OF_A_STEP * size * steps
        draws = self.scores - handicaps + np.vstack([noise, -noise])
        return float(_peaks(draws).mean())

    def _errors(self, base: int) -> NDArray[np.float64]:
        """Return the standard error of each trial's difference from the trial `base`."""
        variances = np.diag(self.covariance)
        return np.sqrt((variances + variances[base] - 2 * self.covariance[base]).clip(0))


def compare(runner: Runner, trials: list[list[Ref[Vector]]], metric: Metric) -> Comparison:
    """Compare trials, given the blocks of each user's term of their scores, which are kept."""
    moments = map_blocks(runner, len(trials[0]), Moments.of, each_of(trials))
    kept = [block for trial in trials for block in trial]
    return Comparison.of(fetch_sum(runner, moments, kept), metric)


def _peaks(scores: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the position of each row's maximum, refined by a parabola where that opens down."""
    best, last = scores.argmax(axis=1), scores.shape[1] - 1
    if last < 2:
        return best.astype(float)
    middle = best.clip(1, last - 1)
    left, centre, right = (scores[np.arange(len(scores)), middle + step] for step in (-1, 0, 1))
    bend = 2 * centre - left - right
    vertex = middle + (right - left) / (2 * np.where(bend > 0, bend, 1))
    return np.where(bend > 0, vertex.clip(0, last), best)
