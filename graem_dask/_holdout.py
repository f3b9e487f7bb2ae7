"""Which rows are held out: from a fit, from a trial of `tune`, or into the test set of `split`."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from graem_dask._kernels.jit import Indices, Keys, Offsets
from graem_dask._kernels.keys import pair_key, pair_keys, stream

FOLDS = 10
_USUAL_SHARE, _ENOUGH_ROWS = 0.1, 250_000
_ENTRIES_AT_ONCE = 2**16


@dataclass(frozen=True)
class Holdout:
    """A rule that holds out the rows whose position lies in [start, stop).

    A row's position is a hash of its user and item ids, or its time. So a row stays in training, or
    held out, however the data grows or is cut into blocks.
    """

    by: Literal["random", "fold", "time"]  # a hash in [0, 1), a hash modulo FOLDS, or time
    start: float = 0
    stop: float = np.inf
    seed: int | None = None  # for a hash that is independent of a fit's own

    @staticmethod
    def for_fit(rows: int) -> "Holdout":
        """Return a fit's random validation split: a tenth, halved while enough rows remain in it.

        The share moves in steps, so that growing data seldom changes it, and each split lies inside
        the larger ones.
        """
        share = _USUAL_SHARE
        while rows * share / 2 >= _ENOUGH_ROWS:
            share /= 2
        return Holdout("random", stop=share)

    def positions(self, pairs: Keys, times: Any = None) -> NDArray[Any]:
        """Return each row's position: a hash from 0 to 1, a fold number, or its time.

        `pairs` has the `pair_key` hash of each row's user and item.
        """
        if self.by == "random":
            keys = pairs if self.seed is None else pair_key(pairs, stream(self.seed, "split"))
            return keys / 2**64
        return times if self.by == "time" else pairs % np.uint64(FOLDS)

    def contains(self, pairs: Keys, times: Any = None) -> NDArray[np.bool_]:
        """Return a mask of the held-out rows, given their user-item hashes and perhaps times."""
        positions = self.positions(pairs, times)
        return (positions >= self.start) & (positions < self.stop)

    def of_block(
        self, indptr: Offsets, indices: Indices, keys: Keys, column_keys: Keys, are_users: bool
    ) -> NDArray[np.bool_]:
        """Return a mask of a CSR block's held-out entries, from its rows' and columns' hashes."""
        mask = np.empty(len(indices), bool)
        for first in range(0, len(indices), _ENTRIES_AT_ONCE):
            pairs = np.empty(min(_ENTRIES_AT_ONCE, len(indices) - first), np.uint64)
            pair_keys(indptr, indices, keys, column_keys, are_users, first, pairs)
            mask[first : first + len(pairs)] = self.contains(pairs)
        return mask

    def is_within(self, other: "Holdout") -> bool:
        """Whether a model that held out `other` has seen none of these rows."""
        is_alike = (self.by, self.seed) == (other.by, other.seed)
        return is_alike and other.start <= self.start and self.stop <= other.stop
