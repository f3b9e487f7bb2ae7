"""How far a sample of new data follows a model, with a standard error."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._ids.arrays import UNKNOWN
from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._store.arrays import Array
from graem_dask._store.dataset import StoredCsr

MIN_SAMPLE, MAX_SAMPLE = 100, 2**15  # rows or edges
_MAX_ENTRIES_READ = 2**19
_MAX_INDEPENDENT_EVENTS = 5  # for each user, since a user's events are correlated


class Agreement(NamedTuple):
    """How far new data follows the model: 1 if as old data does, and 0 if it is unrelated."""

    value: float
    standard_error: float

    def is_surely_below(self, least: float) -> bool:
        """Return whether the value is below `least`, and three standard errors below twice that."""
        return self.value < least and self.value + 3 * self.standard_error < 2 * least

    def is_surely_above(self, least: float) -> bool:
        """Return whether the value is more than three standard errors above `least`."""
        return self.value - 3 * self.standard_error > least


class Sample(NamedTuple):
    """Random entries of a stored CSR matrix of ratings or edges."""

    rows: Offsets
    columns: Indices
    values: Array
    share: float  # of all its entries

    @staticmethod
    def of(matrix: StoredCsr) -> "Sample":
        """Sample a matrix's entries uniformly with a fixed seed, or take them all if they are
        few.
        """
        indptr, rng = matrix.indptr.read(), np.random.default_rng(0)
        at = np.arange(min(entries := int(indptr[-1]), _MAX_ENTRIES_READ))
        if entries > _MAX_ENTRIES_READ:
            at = np.unique(rng.integers(entries, size=_MAX_ENTRIES_READ))
        rows = indptr.searchsorted(at, "right") - 1
        return Sample(rows, matrix.indices.take(at), matrix.values.take(at), len(at) / entries)


def sample_true(mask: NDArray[np.bool_]) -> Offsets:
    """Return at most `MAX_SAMPLE` of the indices where `mask` is true, in a fixed random order."""
    return np.random.default_rng(0).permutation(np.flatnonzero(mask))[:MAX_SAMPLE]


def swap_margins(first: Array, second: Array) -> Array:
    """Return how much inner product each pair of rows and the pair before would lose by swapping
    partners: `(first[i] - first[i-1]) . (second[i] - second[i-1])`.
    """
    return np.einsum("ij,ij->i", *(ends - np.roll(ends, 1, axis=0) for ends in (first, second)))


def lift(margins: Array, owners: Indices) -> Agreement | None:
    """Return the mean sign of the margins, with its standard error; None if they are too few.

    `owners` gives each margin's user. Only a few margins of each known user count as independent.
    """
    if len(margins) < MIN_SAMPLE:
        return None
    known, events = np.unique(owners, return_counts=True)
    independent = np.where(known == UNKNOWN, events, events.clip(max=_MAX_INDEPENDENT_EVENTS)).sum()
    return Agreement(float(np.sign(margins).mean()), float(independent**-0.5))


def lowest_ratio(new: list[Agreement | None], usual: list[Agreement | None]) -> Agreement | None:
    """Divide each lift on new data by the matching lift on old data, and return the ratio with the
    lowest upper confidence bound. Old lifts that are not clearly positive are skipped.
    """
    ratios = [
        Agreement(now.value / then.value, now.standard_error / then.value)
        for now, then in zip(new, usual, strict=True)
        if now and then and then.is_surely_above(0)
    ]
    return min(ratios, key=lambda ratio: ratio.value + 3 * ratio.standard_error, default=None)
