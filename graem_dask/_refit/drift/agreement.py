"""How far a sample of new data follows a model, with a standard error."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._store.arrays import Array
from graem_dask._store.dataset import StoredCsr
from graem_dask._tables.ids import UNKNOWN

LEAST_JUDGED, MOST_JUDGED = 100, 2**15  # rows or edges
_MOST_SAMPLED = 2**19
_EVENTS_OF_A_USER = 5  # more say little more, since they share the user's mood


class Agreement(NamedTuple):
    """How far new data follows the model: 1 if as old data does, and 0 if it is unrelated."""

    value: float
    standard_error: float

    def is_surely_below(self, least: float) -> bool:
        return self.value < least and self.value + 3 * self.standard_error < 2 * least

    def is_surely_above(self, least: float) -> bool:
        return self.value - 3 * self.standard_error > least


class Sample(NamedTuple):
    """Random entries of one of tonight's matrices."""

    rows: Offsets
    columns: Indices
    values: Array
    share: float  # of all its entries

    @staticmethod
    def of(matrix: StoredCsr) -> "Sample":
        indptr, rng = matrix.indptr.read(), np.random.default_rng(0)
        at = np.arange(min(entries := int(indptr[-1]), _MOST_SAMPLED))
        if entries > _MOST_SAMPLED:
            at = np.unique(rng.integers(entries, size=_MOST_SAMPLED))
        rows = indptr.searchsorted(at, "right") - 1
        return Sample(rows, matrix.indices.take(at), matrix.values.take(at), len(at) / entries)


def some_of(mask: NDArray[np.bool_]) -> Offsets:
    """At most MOST_JUDGED of the places where it is true, in random order."""
    return np.random.default_rng(0).permutation(np.flatnonzero(mask))[:MOST_JUDGED]


def swap_margins(first: Array, second: Array) -> Array:
    """What the inner products of each pair and the one before would lose by trading partners."""
    return np.einsum("ij,ij->i", *(ends - np.roll(ends, 1, axis=0) for ends in (first, second)))


def lift(margins: Array, owners: Indices) -> Agreement | None:
    """The share of positive margins less that of negative ones. `owners` has each one's user."""
    if len(margins) < LEAST_JUDGED:
        return None
    known, events = np.unique(owners, return_counts=True)
    independent = np.where(known == UNKNOWN, events, events.clip(max=_EVENTS_OF_A_USER)).sum()
    return Agreement(float(np.sign(margins).mean()), float(independent**-0.5))


def lowest_ratio(new: list[Agreement | None], usual: list[Agreement | None]) -> Agreement | None:
    """The lowest of the new data's lifts over the old data's, where those are clearly positive."""
    ratios = [
        Agreement(now.value / then.value, now.standard_error / then.value)
        for now, then in zip(new, usual, strict=True)
        if now and then and then.is_surely_above(0)
    ]
    return min(ratios, key=lambda ratio: ratio.value + 3 * ratio.standard_error, default=None)
