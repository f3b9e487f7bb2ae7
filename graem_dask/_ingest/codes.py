"""Warns of values that may be no ratings: a code for "missing", such as 99, or a total."""

from collections import Counter

import numpy as np

from graem_dask._kernels.jit import Vector
from graem_dask._progress import Reporter
from graem_dask._store.dataset import RatingStatistics
from graem_dask._tables.reader import Table

_SAMPLE = 4096  # of a batch's ratings
_LEAST_RATINGS, _LEAST_OTHER_VALUES = 20, 2
_OUTLIER_GAP = 1.5  # times the range of the others
# The shares of all ratings that raise a warning: for an outlier, and for zeros in a matrix or rows.
_LARGE_SHARE, _ZEROS_OF_MATRIX, _ZEROS_OF_ROWS = 0.03, 0.25, 0.5


def sample_values(ratings: Vector) -> Counter[float]:
    """Estimate from a sample how often each of the 20 lowest and 20 highest ratings occurs."""
    sample = ratings
    if len(ratings) > _SAMPLE:
        sample = ratings[np.random.default_rng(0).integers(len(ratings), size=_SAMPLE)]
    values, counts = np.unique(sample, return_counts=True)
    weight = len(ratings) / max(1, len(sample))
    extremes = np.unique(np.r_[: min(20, len(values)), max(0, len(values) - 20) : len(values)])
    estimates = np.rint(weight * counts[extremes]).astype(np.int64)
    return Counter(dict(zip(values[extremes].tolist(), estimates.tolist(), strict=True)))


def warn_of_missing_codes(
    values: Counter[float], total: int, table: Table, reporter: Reporter
) -> None:
    """Warn if the lowest or the highest rating looks like a placeholder for a missing one.

    That is a frequent value far from the rest, or a very frequent zero. `values` counts the extreme
    values among `total` ratings.
    """
    ordered = sorted(values)
    if total < _LEAST_RATINGS or len(ordered) <= _LEAST_OTHER_VALUES:
        return
    filler_share = _ZEROS_OF_MATRIX if table.columns.get("rating") == "cells" else _ZEROS_OF_ROWS
    for value, (low, *_, high) in ((ordered[0], ordered[1:]), (ordered[-1], ordered[:-1])):
        share, gap = values[value] / total, max(low - value, value - high)
        is_outlier = (gap > _OUTLIER_GAP * (high - low) and gap > 3) or (
            value < 0 <= low and high > 2
        )
        is_filler = value == 0 < low and share >= filler_share
        if (is_outlier and share >= _LARGE_SHARE) or is_filler:
            reporter.warn(
                f"{table.source}: {share:.0%} of the ratings are {value:g}, and the others run "
                f"from {low:g} to {high:g}; if it stands for no rating, give --missing={value:g}"
            )


def warn_of_a_total(ratings: RatingStatistics, table: Table, reporter: Reporter) -> None:
    """Warn if one value is about the sum of all the others, as in a spreadsheet's last row."""
    others = ratings.mean * ratings.count - ratings.highest
    if ratings.count >= _LEAST_RATINGS and 0 < 0.9 * others < ratings.highest < 1.5 * others:
        reporter.warn(
            f"{table.source}: one value, {ratings.highest:g}, is about the sum of all the others; "
            "if its row is a total, remove it"
        )
