"""Splits edge scores into a contested and a sound group, if there are clearly two."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from graem_dask._cluster.blocks import each
from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._kernels.jit import Vector
from graem_dask._model.data.factors import Factors
from graem_dask._model.pruning.cosines import BIN_EDGES, Histograms, score_by_cosine
from graem_dask._model.pruning.kept import KEEP_ALL, Cutoff, Pruning, is_kept, prune
from graem_dask._sides import Side

NO_SPLIT = Cutoff(KEEP_ALL, slope=1.0)

_SCORES = (BIN_EDGES[1:] + BIN_EDGES[:-1]) / 2
_LEAST_EDGES = 100
# Separations in standard deviations. Below 2, two groups do not even make two peaks.
_CLEAR, _FAINT = 2.5, 1.3
_MOST_CONTESTED = 0.85  # a smaller high group is more likely the tail of a single one
_LEAST_SHARE = 0.01  # of either group
# Contested edges score like random pairs, but for the pull that they had on their ends. This is
# how far toward the sound group's mean that may have brought them.
_MOST_PULL = 0.6
_BEYOND_CHANCE = 0.98


class _Groups(NamedTuple):
    """Two Gaussians with one variance."""

    low: float
    high: float
    variance: float
    low_share: float

    @property
    def separation(self) -> float:
        return (self.high - self.low) / self.variance**0.5

    def cutoff(self) -> Cutoff:
        slope = (self.high - self.low) / self.variance
        odds = np.log(self.low_share / (1 - self.low_share))
        return Cutoff(float((self.low + self.high) / 2 + odds / slope), float(slope))

    def log_likelihood(self, shares: NDArray[np.float64]) -> float:
        low, high = (-((_SCORES - mean) ** 2) / (2 * self.variance) for mean in self[:2])
        density = np.logaddexp(low + np.log(self.low_share), high + np.log1p(-self.low_share))
        return float(shares @ density - np.log(self.variance) / 2)


def find_split(histograms: Histograms) -> Cutoff:
    groups = _find_groups(histograms)
    return groups.cutoff() if groups and groups.separation >= _CLEAR else NO_SPLIT


def find_faint_split(histograms: Histograms) -> Cutoff:
    """Also split groups that overlap. The caller must check that this helps."""
    groups = _find_groups(histograms)
    if groups is None or groups.separation < _FAINT:
        return NO_SPLIT
    return replace(groups.cutoff(), faint=groups.separation < _CLEAR)


def find_lenient_split(histograms: Histograms) -> Cutoff:
    """Keep whatever nearly no random pair reaches: a new node is not yet close to its kind."""
    cutoff = find_split(histograms)
    beaten = np.cumsum(histograms.random) >= _BEYOND_CHANCE * histograms.random.sum()
    return replace(cutoff, threshold=min(cutoff.threshold, float(BIN_EDGES[1:][beaten.argmax()])))


def find_nothing(histograms: Histograms) -> Cutoff:
    return NO_SPLIT


def split(
    factors: Factors,
    side: Side,
    previous: Pruning | None,
    checkpoints: Checkpoints,
    find: Callable[[Histograms], Cutoff] = find_split,
    may_restore: bool = True,
) -> Pruning:
    """Score the input graph's edges, and prune them by the rule that `find` gives."""
    scores, histograms = score_by_cosine(factors, side)
    if previous and not may_restore:
        verdicts = each(previous.scores), previous.cutoff.threshold
        scores = factors.problem.sides[side].map(_without_dropped, each(scores), *verdicts)
    return prune(factors.problem, side, scores, find(histograms), previous, checkpoints)


def contested_probability(scores: NDArray[np.floating], cutoff: Cutoff) -> NDArray[np.float32]:
    assert cutoff.slope is not None
    return expit(cutoff.slope * (cutoff.threshold - scores.astype(np.float64))).astype(np.float32)


def _without_dropped(scores: Vector, earlier: Vector, threshold: float) -> Vector:
    return np.where(is_kept(earlier, threshold), scores, np.float32(BIN_EDGES[0]))


def _find_groups(histograms: Histograms) -> _Groups | None:
    """The likeliest two groups, if the low one could be contested edges and the high one sound."""
    if histograms.edges.sum() < _LEAST_EDGES or not histograms.random.any():
        return None
    shares = histograms.edges / histograms.edges.sum()
    fits = [fit for start in (0.15, 0.5, 0.85) if (fit := _fit(shares, start))]
    if not fits:
        return None
    groups = max(fits, key=lambda fit: fit.log_likelihood(shares))
    random = np.average(_SCORES, weights=histograms.random)
    like_random = groups.low - random <= _MOST_PULL * (groups.high - random)
    return groups if like_random and groups.low_share <= _MOST_CONTESTED else None


def _fit(shares: NDArray[np.float64], low_share: float) -> _Groups | None:
    """EM on the histogram, from a cut at the quantile `low_share`."""
    is_low = (np.cumsum(shares) <= low_share).astype(np.float64)
    for _ in range(200):
        low_share = float(shares @ is_low)
        if not _LEAST_SHARE <= low_share <= 1 - _LEAST_SHARE:
            return None
        low, high = (np.average(_SCORES, weights=shares * part) for part in (is_low, 1 - is_low))
        spread = is_low * (_SCORES - low) ** 2 + (1 - is_low) * (_SCORES - high) ** 2
        groups = _Groups(low, high, shares @ spread + np.diff(BIN_EDGES)[0] ** 2 / 12, low_share)
        if high - low < 1e-6:
            return None
        is_low = contested_probability(_SCORES, groups.cutoff()).astype(np.float64)
    return groups
