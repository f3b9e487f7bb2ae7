"""Holding out the latest rows: from which moment, and which of a block's pairs that leaves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._holdout import Holdout
from graem_dask._ingest.records import make_records, take
from graem_dask._ingest.repeats import RepeatRule, without_repeats
from graem_dask._kernels.jit import Vector
from graem_dask._settings.model import ModelSettings
from graem_dask._store.dataset import Dataset, StoredEvents
from graem_dask._store.model import StoredModel

# A version records this if it had usable times, but its latest events were by new users.
FEW_RETURNING = {"has_few_returning_users": True}


def choose_holdout(
    dataset: Dataset, settings: ModelSettings, start: StoredModel | None = None
) -> Holdout:
    """Return the latest rows if the settings want that and the times allow it, and else random
    pairs. A fit that goes on from `start` holds out in the same way, and by time, all that is newer
    than that model."""
    random, timeline = Holdout.for_fit(dataset.statistics.count), dataset.timeline()
    since = timeline.start_of_latest(random.stop) if timeline and settings.wants_times else None
    if since is None or (start and start.group.attributes.get("holdout") == FEW_RETURNING):
        return random
    if start and start.newest is not None:
        since = np.nextafter(start.newest, np.inf).item()
    return Holdout("time", since)


class TimeSplit(NamedTuple):
    """Splits one side's pairs by the times of their events."""

    events: StoredEvents
    holdout: Holdout
    rule: RepeatRule | None  # by which a ranking fit's repeats were merged; None for ratings

    def of_block(
        self, span: range, values: Vector, weights: Vector | None
    ) -> tuple[NDArray[np.bool_], Vector, Vector | None]:
        """Return which of these rows' pairs are held out, and all pairs' values and weights.

        A rating is held out if any of its rows is late. A pair of events is held out if all are;
        else it is trained on, without its late repeats, which would leak into its count.
        """
        rows, columns, times = self.events.read(span)
        is_late = times >= self.holdout.start
        if len(times) == len(values):
            return is_late, values, weights
        starts = self.events.pair_starts(rows, columns)
        if self.rule is None:
            return np.logical_or.reduceat(is_late, starts), values, weights
        is_held_out = np.logical_and.reduceat(is_late, starts)
        is_kept = is_late == np.repeat(is_held_out, np.diff(starts, append=len(times)))
        values, weights = self.events.read_numbers(span)
        records = make_records(row=rows, column=columns, value=values, weight=weights, time=times)
        merged, _ = without_repeats(take(records, is_kept), self.rule)
        weights = None if weights is None else merged["weight"].copy()
        return is_held_out, merged["value"].copy(), weights
