"""The times of a log's events, as quantiles.

An event's *age* is the share of the log that came after it: 0 for the newest, and 1 for the oldest.
So nothing that goes by age has a unit, and it suits a day's log as well as a decade's.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._kernels.jit import Vector

Seconds = NDArray[np.float64]

QUANTILES = 4096
_MOST_HELD_OUT = 0.5


class Timeline(NamedTuple):
    quantiles: Seconds  # ascending, and evenly spaced among the events that have a usable time

    @property
    def newest(self) -> float:
        return float(self.quantiles[-1])

    def before(self, moment: float) -> "Timeline":
        """Return the timeline of the events before `moment`, which ends just short of it."""
        earlier = self.quantiles[self.quantiles < moment]
        return Timeline(np.append(earlier[:-1], np.nextafter(moment, -np.inf)))

    def ages(self, times: Seconds) -> Vector:
        """Return the share of the log that came after each of these times."""
        later = len(self.quantiles) - self.quantiles.searchsorted(times, "right")
        return (later / len(self.quantiles)).astype(np.float32)

    def start_of_latest(self, share: float) -> float | None:
        """Return the time at which about the latest `share` of the events begins. Events with equal
        times stay together, so it is None if the times are all equal, or nearly."""
        moments, firsts = np.unique(self.quantiles, return_index=True)
        shares = 1 - firsts / len(self.quantiles)
        nearest = int(abs(np.log(shares / share)).argmin())
        return float(moments[nearest]) if share / 5 <= shares[nearest] <= _MOST_HELD_OUT else None


def iso_time(seconds: float) -> str:
    """Format a time in UTC, as in 2026-12-10T00:00:00Z."""
    return f"{np.datetime64(round(seconds), 's')}Z"
