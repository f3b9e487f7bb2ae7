"""Means of a metric with standard errors that are clustered by user, since one user's rows are
correlated."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from graem_dask._ids.arrays import node_keys
from graem_dask._kernels.jit import Offsets, Vector
from graem_dask._kernels.keys import mix

_GROUPS = 1024


def user_groups(users: pa.Array) -> Offsets:
    """Hash each user id to one of a fixed number of groups, the same in every task and model."""
    return (mix(node_keys(users)) % np.uint64(_GROUPS)).astype(np.int64)


@dataclass
class UserSums:
    """A metric's weighted sums in hashed groups of users, which give its mean and a clustered
    standard error."""

    # Row 0 has each group's count, or total weight; row 1 has its weighted sum of values.
    sums: NDArray[np.float64] = field(default_factory=lambda: np.zeros((2, _GROUPS)))

    def add(
        self, groups: Offsets, values: NDArray[np.float64], weights: Vector | None = None
    ) -> None:
        """Add each value to its group's sums, with a weight of 1 by default."""
        totals = values if weights is None else weights * values
        self.sums += [np.bincount(groups, by, _GROUPS) for by in (weights, totals)]

    @property
    def mean(self) -> float:
        return float(self.sums[1].sum() / self.sums[0].sum())

    def standard_error(self, power: float = 1) -> float:
        """Return the standard error of `mean ** power`. A power of 0.5 turns an MSE into an
        RMSE."""
        return float(np.linalg.norm(self._influences(power)[1]))

    def less(self, other: "UserSums", power: float = 1) -> dict[str, Any]:
        """Return `self.mean ** power - other.mean ** power`, its paired standard error, and whether
        it exceeds two standard errors. Both must be over the same users. With under two groups, the
        standard error is None."""
        (ours, our_terms), (theirs, their_terms) = self._influences(power), other._influences(power)
        if (groups := int(np.count_nonzero(self.sums[0] + other.sums[0]))) < 2:
            return {"difference": ours - theirs, "standard_error": None, "is_clear": False}
        error = float(np.sum((our_terms - their_terms) ** 2) * groups / (groups - 1)) ** 0.5
        is_clear = abs(ours - theirs) > 2 * error
        return {"difference": ours - theirs, "standard_error": error, "is_clear": is_clear}

    def _influences(self, power: float) -> tuple[float, NDArray[np.float64]]:
        """Return `mean ** power`, and each group's first-order influence on it (the delta
        method)."""
        (counts, totals), mean = self.sums, self.mean
        slope = power * mean ** (power - 1) if mean else 0
        return mean**power, slope * (totals - mean * counts) / counts.sum()
