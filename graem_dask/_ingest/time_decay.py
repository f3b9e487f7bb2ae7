"""Time decay (`--half-life`): weights that halve with age, counted back from the newest row."""

from typing import NamedTuple

import numpy as np

from graem_dask._ingest.times import BINS_PER_HALF_LIFE, DAY, TimeCounts
from graem_dask._kernels.jit import Vector
from graem_dask._progress import Reporter
from graem_dask._tables.sources import Source
from graem_dask._timeline import Seconds

# Up to this share of rows, if this many half-lives after all the rest, are taken for wrong dates.
_OUTLIER_SHARE, _OUTLIER_GAP = 0.01, 3
_MOST_HALVINGS = 60  # so that no weight rounds to zero


class TimeDecay(NamedTuple):
    newest: float  # in seconds; a row after it counts as if it were then
    half_life: float  # in days

    def factors(self, times: Seconds) -> Seconds:
        """Return `0.5 ** (age / half_life)` for each time, with the age counted from `newest`."""
        return 0.5 ** ((self.newest - times) / (self.half_life * DAY)).clip(0, _MOST_HALVINGS)

    def applied(self, weights: Vector, times: Seconds) -> Vector:
        """Return the weights of rows with these times, decayed, and never 0."""
        decayed = np.maximum(weights * self.factors(times), np.finfo(np.float32).tiny)
        return decayed.astype(np.float32)


def find_time_decay(
    histogram: TimeCounts, half_life: float, source: Source, reporter: Reporter
) -> TimeDecay:
    """Find the newest time, from which ages are counted, and return the decay.

    A few rows dated long after the rest are passed over with a warning, since they would make all
    others look old. It also warns if the times are too close for the decay to matter.
    """
    times, counts = histogram
    later = counts.sum() - np.cumsum(counts)
    are_few = (later <= max(1, _OUTLIER_SHARE * counts.sum())) & (2 * later < counts.sum())
    is_before_gap = np.diff(times, append=np.inf) > _OUTLIER_GAP * half_life * DAY
    last = int((are_few & is_before_gap).argmax())
    if later[last]:
        reporter.warn(
            f"{source}: {later[last]:,} row(s) are dated up to "
            f"{(times[-1] - times[last]) / DAY:,.0f} days after all the rest, and count as if "
            "they were no later; check their times"
        )
    elif len(np.unique(np.floor(times * BINS_PER_HALF_LIFE / (half_life * DAY)))) == 1:
        reporter.warn(
            f"{source}: its times are so close that --half-life {half_life:g} hardly matters; if "
            "they are misread, give --time-format"
        )
    return TimeDecay(float(times[last]), half_life)
