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
    """Every row has a position, and those in [start, stop) are held out. It depends only on the
    row's ids or time, so a row stays on its side however the data grows or is cut into blocks."""

    by: Literal["random", "fold", "time"]  # a hash from 0 to 1; one below FOLDS; or the time
    start: float = 0
    stop: float = np.inf
    seed: int | None = None  # for a hash that is independent of a fit's own

    @staticmethod
    def for_fit(rows: int) -> "Holdout":
        """A tenth, halved while that leaves enough. It moves in steps, so that growing data seldom
        moves it, and each slice lies inside the larger ones."""
        share = _USUAL_SHARE
        while rows * share / 2 >= _ENOUGH_ROWS:
            share /= 2
        return Holdout("random", stop=share)

    def positions(self, pairs: Keys, times: Any = None) -> NDArray[Any]:
        """`pairs` has the `pair_key` of each row's user and item."""
        if self.by == "random":
            keys = pairs if self.seed is None else pair_key(pairs, stream(self.seed, "split"))
            return keys / 2**64
        return times if self.by == "time" else pairs % np.uint64(FOLDS)

    def contains(self, pairs: Keys, times: Any = None) -> NDArray[np.bool_]:
        positions = self.positions(pairs, times)
        return (positions >= self.start) & (positions < self.stop)

    def of_block(
        self, indptr: Offsets, indices: Indices, keys: Keys, column_keys: Keys, are_users: bool
    ) -> NDArray[np.bool_]:
        """`contains` for each entry of CSR rows, given the keys of its rows and columns."""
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
