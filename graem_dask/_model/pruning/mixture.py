"""Fits two Gaussians to edges' scores, and drops the low ("contested") group if it is distinct."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import each
from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._kernels.dense import expit
from graem_dask._kernels.jit import Vector
from graem_dask._model.data.factors import Factors
from graem_dask._model.pruning.cosines import BIN_EDGES, Histograms, score_by_cosine
from graem_dask._model.pruning.kept import KEEP_ALL, Cutoff, Pruning, is_kept, prune
from graem_dask._sides import Side

NO_SPLIT = Cutoff(KEEP_ALL, slope=1.0)

_CENTRES = (BIN_EDGES[1:] + BIN_EDGES[:-1]) / 2  # the score at the middle of each bin
_MIN_EDGES = 100
# Separations in standard deviations. Below 2, two groups do not even make two peaks.
_CLEAR, _FAINT = 2.5, 1.3
_MAX_LOW_SHARE = 0.85  # a smaller high group is more likely the tail of a single one
_MIN_SHARE = 0.01  # of either group
# Wrong edges score like random pairs, except that training has pulled their ends together. This is
# the most that it may have moved their mean, as a share of the way to the high group's.
_MAX_PULL = 0.6
_LENIENT_QUANTILE = 0.98  # a quantile of the random pairs' scores


class _Mixture(NamedTuple):
    """A mixture of two Gaussians with the means `low` and `high`, and one variance."""

    low: float
    high: float
    variance: float
    low_share: float

    @property
    def separation(self) -> float:
        """The distance between the means, in standard deviations."""
        return (self.high - self.low) / self.variance**0.5

    def cutoff(self) -> Cutoff:
        """Return the score at which both groups are equally probable, and the log-odds' slope."""
        slope = (self.high - self.low) / self.variance
        odds = np.log(self.low_share / (1 - self.low_share))
        return Cutoff(float((self.low + self.high) / 2 + odds / slope), float(slope))

    def log_likelihood(self, shares: NDArray[np.float64]) -> float:
        """Return the mean log-likelihood, up to a constant, of a normalised score histogram."""
        low, high = (-((_CENTRES - mean) ** 2) / (2 * self.variance) for mean in self[:2])
        density = np.logaddexp(low + np.log(self.low_share), high + np.log1p(-self.low_share))
        return float(shares @ density - np.log(self.variance) / 2)


def find_split(histograms: Histograms) -> Cutoff:
    """Return the cutoff between two clearly separate groups of scores, or else keep all edges."""
    groups = _best_mixture(histograms)
    return groups.cutoff() if groups and groups.separation >= _CLEAR else NO_SPLIT


def find_faint_split(histograms: Histograms) -> Cutoff:
    """Like `find_split`, but also split groups that overlap, marking the cutoff as `faint`.

    The caller must check that such a split helps.
    """
    groups = _best_mixture(histograms)
    if groups is None or groups.separation < _FAINT:
        return NO_SPLIT
    return replace(groups.cutoff(), faint=groups.separation < _CLEAR)


def find_lenient_split(histograms: Histograms) -> Cutoff:
    """Like `find_split`, but keep any edge that outscores 98% of random pairs.

    This is for new edges: a new node's factors are not yet close to those of its true neighbours.
    """
    cutoff = find_split(histograms)
    beaten = np.cumsum(histograms.random) >= _LENIENT_QUANTILE * histograms.random.sum()
    return replace(cutoff, threshold=min(cutoff.threshold, float(BIN_EDGES[1:][beaten.argmax()])))


def find_nothing(histograms: Histograms) -> Cutoff:
    """Return the cutoff that keeps every edge, whatever the scores."""
    return NO_SPLIT


def split(
    factors: Factors,
    side: Side,
    previous: Pruning | None,
    checkpoints: Checkpoints,
    find: Callable[[Histograms], Cutoff],
    may_restore: bool = True,
) -> Pruning:
    """Score the input graph's edges by cosine, and prune them at the cutoff that `find` gives.

    Unless `may_restore`, edges that `previous` dropped get the lowest score.
    """
    scores, histograms = score_by_cosine(factors, side)
    if previous and not may_restore:
        earlier = each(previous.scores), previous.cutoff.threshold
        scores = factors.problem.sides[side].map(_without_dropped, each(scores), *earlier)
    return prune(factors.problem, side, scores, find(histograms), previous, checkpoints)


def contested_probability(scores: NDArray[np.floating], cutoff: Cutoff) -> NDArray[np.float32]:
    """Return each edge's posterior probability of being in the mixture's low group."""
    assert cutoff.slope is not None
    return expit(cutoff.slope * (cutoff.threshold - scores.astype(np.float64))).astype(np.float32)


def _without_dropped(scores: Vector, earlier: Vector, threshold: float) -> Vector:
    """Give the lowest score to the edges whose `earlier` scores were below `threshold`."""
    return np.where(is_kept(earlier, threshold), scores, np.float32(BIN_EDGES[0]))


def _best_mixture(histograms: Histograms) -> _Mixture | None:
    """Fit two Gaussians to the edges' scores from three starts, and return the likeliest fit.

    Returns None if there are too few edges, or the low group is too large or unlike random pairs.
    """
    if histograms.edges.sum() < _MIN_EDGES or not histograms.random.any():
        return None
    shares = histograms.edges / histograms.edges.sum()
    fits = [fit for start in (0.15, 0.5, 0.85) if (fit := _fit(shares, start))]
    if not fits:
        return None
    groups = max(fits, key=lambda fit: fit.log_likelihood(shares))
    random = np.average(_CENTRES, weights=histograms.random)
    like_random = groups.low - random <= _MAX_PULL * (groups.high - random)
    return groups if like_random and groups.low_share <= _MAX_LOW_SHARE else None


def _fit(shares: NDArray[np.float64], low_share: float) -> _Mixture | None:
    """Fit two Gaussians to a score histogram by EM, from a cut at the quantile `low_share`.

    Returns None if a group vanishes or the means coincide.
    """
    is_low = (np.cumsum(shares) <= low_share).astype(np.float64)
    for _ in range(200):
        low_share = float(shares @ is_low)
        if not _MIN_SHARE <= low_share <= 1 - _MIN_SHARE:
            return None
        low, high = (np.average(_CENTRES, weights=shares * part) for part in (is_low, 1 - is_low))
        spread = is_low * (_CENTRES - low) ** 2 + (1 - is_low) * (_CENTRES - high) ** 2
        groups = _Mixture(low, high, shares @ spread + np.diff(BIN_EDGES)[0] ** 2 / 12, low_share)
        if high - low < 1e-6:
            return None
        is_low = contested_probability(_CENTRES, groups.cutoff()).astype(np.float64)
    return groups
