"""A mean over a table, in groups of users. One user's rows are alike, so errors go by group."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from graem_dask._kernels.jit import Offsets, Vector
from graem_dask._kernels.keys import mix
from graem_dask._tables.ids import node_keys

_GROUPS = 1024


def groups_of(users: pa.Array) -> Offsets:
    return (mix(node_keys(users)) % np.uint64(_GROUPS)).astype(np.int64)


@dataclass
class UserSums:
    # Each group's count, and its total.
    sums: NDArray[np.float64] = field(default_factory=lambda: np.zeros((2, _GROUPS)))

    def add(
        self, groups: Offsets, values: NDArray[np.float64], weights: Vector | None = None
    ) -> None:
        totals = values if weights is None else weights * values
        self.sums += [np.bincount(groups, by, _GROUPS) for by in (weights, totals)]

    @property
    def mean(self) -> float:
        return float(self.sums[1].sum() / self.sums[0].sum())

    def standard_error(self, power: float = 1) -> float:
        """Of that power of the mean."""
        return float(np.linalg.norm(self._pulls(power)[1]))

    def less(self, other: "UserSums", power: float = 1) -> dict[str, Any]:
        """The difference between these powers of the two means, which are of the same users."""
        (own, own_pulls), (theirs, their_pulls) = self._pulls(power), other._pulls(power)
        if (groups := int(np.count_nonzero(self.sums[0] + other.sums[0]))) < 2:
            return {"difference": own - theirs, "standard_error": None, "is_clear": False}
        error = float(np.sum((own_pulls - their_pulls) ** 2) * groups / (groups - 1)) ** 0.5
        is_clear = abs(own - theirs) > 2 * error
        return {"difference": own - theirs, "standard_error": error, "is_clear": is_clear}

    def _pulls(self, power: float) -> tuple[float, NDArray[np.float64]]:
        """The figure, and to first order how far each group moves it."""
        (counts, totals), mean = self.sums, self.mean
        slope = power * mean ** (power - 1) if mean else 0
        return mean**power, slope * (totals - mean * counts) / counts.sum()
