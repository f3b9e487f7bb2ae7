"""What an ingest learns of the rows' times: their quantiles, and which are stray."""

import time
from typing import NamedTuple

import numpy as np

from graem_dask._kernels.jit import Offsets
from graem_dask._progress import Reporter
from graem_dask._tables.sources import Source
from graem_dask._timeline import QUANTILES, Seconds, Timeline

DAY = 86_400
BINS_PER_HALF_LIFE = 4
_LEAST_DATED, _FEW = 0.5, 0.01  # of the rows
_LEAST_GAP = 30 * DAY


class TimeOptions(NamedTuple):
    """What staging does with the times of a table."""

    are_counted: bool = False
    half_life: float | None = None  # in days
    since: float | None = None  # earlier rows are left out


class TimeCounts(NamedTuple):
    """A histogram of times: the latest time in each bin, ascending, and the bin's count."""

    latest: Seconds
    counts: Offsets

    @staticmethod
    def of(times: Seconds, half_life: float | None) -> "TimeCounts":
        """Bin the readable times by rank, into QUANTILES bins. A bin also ends with each day, or
        each quarter of a shorter half-life, so that a few stray rows have bins of their own."""
        times = np.sort(times[np.isfinite(times)])
        periods = np.floor(times / (DAY * min(1, (half_life or np.inf) / BINS_PER_HALF_LIFE)))
        is_last = np.diff(periods, append=np.inf) > 0
        is_last[:: -max(1, len(times) // QUANTILES)] = True
        return TimeCounts(times[is_last], np.diff(np.flatnonzero(is_last), prepend=-1))

    @staticmethod
    def joined(parts: list["TimeCounts"]) -> "TimeCounts":
        latest, counts = (np.concatenate(field) for field in zip(*parts, strict=True))
        order = np.argsort(latest)
        return TimeCounts(latest[order], counts[order])

    def may_have_times(self, low: float, high: float) -> bool:
        """Whether any time of one batch may lie in [low, high). No bin spans two days."""
        earliest = np.maximum(self.latest // DAY * DAY, np.append(-np.inf, self.latest[:-1]))
        return bool(((self.latest >= low) & (earliest < high)).any())

    def without_strays(self, source: Source, reporter: Reporter) -> "TimeCounts":
        """Leave out, with a warning, the times after tomorrow, unless most are so and they are no
        dates; and a few that follow a gap longer than the log before it."""
        if not len(self.latest):
            return self
        later = 1 - np.cumsum(self.counts) / self.counts.sum()  # than each bin
        spans = (self.latest - self.latest[(later < 1 - _FEW).argmax()]).clip(_LEAST_GAP)
        is_last = (np.diff(self.latest, append=np.inf) > spans) & (later <= _FEW)
        is_past = self.latest <= time.time() + DAY
        is_last |= is_past & ~np.append(is_past[1:], False) & (later < 0.5)
        stop = int(is_last.argmax()) + 1
        if strays := self.counts[stop:].sum():
            days = (self.latest[-1] - self.latest[stop - 1]) / DAY
            reporter.warn(
                f"{source}: {strays:,} row(s) are dated up to {days:,.0f} days after all the rest, "
                "so they do not count as the newest; check their times"
            )
        return TimeCounts(self.latest[:stop], self.counts[:stop])

    def timeline(self, rows: int) -> Timeline | None:
        """Return the quantiles of these times, unless most of the table's `rows` have none."""
        if (dated := int(self.counts.sum())) < max(1, _LEAST_DATED * rows):
            return None
        ranks = np.linspace(0, dated, min(dated, QUANTILES) + 1)[1:]
        return Timeline(self.latest[np.cumsum(self.counts).searchsorted(ranks)])
