"""Warns of a value among the ratings that may be a code for none, such as 99 or -1."""

from collections import Counter

import numpy as np

from graem_dask._kernels.jit import Vector
from graem_dask._progress import Reporter
from graem_dask._tables.reader import Table

_SAMPLE = 4096  # of a batch's ratings
_LEAST_RATINGS, _LEAST_OTHER_VALUES = 20, 2
_FAR = 1.5  # times the range of the others
# Of all ratings: a far-off value's, and a zero's in a matrix and in rows.
_LARGE_SHARE, _ZEROS_OF_MATRIX, _ZEROS_OF_ROWS = 0.03, 0.25, 0.5


def sample_values(ratings: Vector) -> Counter[float]:
    """About how often each comes."""
    picks = (
        np.random.default_rng(0).integers(len(ratings), size=_SAMPLE)
        if len(ratings) > _SAMPLE
        else slice(None)
    )
    values, counts = np.unique(sample := ratings[picks], return_counts=True)
    weight = len(ratings) // max(1, len(sample))
    ends = np.unique(np.r_[: min(20, len(values)), max(0, len(values) - 20) : len(values)])
    return Counter(dict(zip(values[ends].tolist(), (weight * counts[ends]).tolist(), strict=True)))


def warn_of_codes(values: Counter[float], total: int, table: Table, reporter: Reporter) -> None:
    """`values` has the lowest and the highest of `total` ratings."""
    ordered = sorted(values)
    if total < _LEAST_RATINGS or len(ordered) <= _LEAST_OTHER_VALUES:
        return
    for value, (low, *_, high) in ((ordered[0], ordered[1:]), (ordered[-1], ordered[:-1])):
        share, gap = values[value] / total, max(low - value, value - high)
        is_odd = (gap > _FAR * (high - low) and gap > 3) or (value < 0 <= low and high > 2)
        is_matrix = table.columns.get("rating") == "cells"
        is_filler = value == 0 < low and share >= (
            _ZEROS_OF_MATRIX if is_matrix else _ZEROS_OF_ROWS
        )
        if (is_odd and share >= _LARGE_SHARE) or is_filler:
            reporter.warn(
                f"{table.source}: {share:.0%} of the ratings are {value:g}, and the others run "
                f"from {low:g} to {high:g}; if it stands for no rating, give --missing={value:g}"
            )
