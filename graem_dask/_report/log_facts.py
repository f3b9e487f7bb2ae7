"""What a ranking model's version tells of the log that it was fitted to."""

from typing import NamedTuple

import numpy as np

from graem_dask._store.model import StoredModel
from graem_dask._timeline import Seconds, Timeline


class LogFacts(NamedTuple):
    events: int
    repeats: float  # the share of the events that repeat an earlier pair
    times: Seconds | None = None  # evenly spaced among the events
    # Of the users, and of the items, that have a held-out event: the share with no earlier one.
    new_users: float | None = None
    new_items: float | None = None

    @staticmethod
    def of(model: StoredModel) -> "LogFacts":
        repeats = model.summary["inputs"]["ratings"]["left_out"].get("repeated", 0)
        events = model.summary["ratings"] + repeats
        if "timeline" not in model.group:
            return LogFacts(events, repeats / events)
        timeline = Timeline(model.group.array("timeline").read())
        age = float(timeline.ages(np.array([model.holdout.start]))[0])
        return LogFacts(events, repeats / events, timeline.quantiles, *_shares_of_new(model, age))


def _shares_of_new(model: StoredModel, age: float) -> list[float | None]:
    """Among the users with an event no older than `age`, return the share with no earlier event;
    and the same for items."""
    indptr, first = model.array("user", "events/indptr").read(), 0
    has = [np.zeros((2, model.size(side)), bool) for side in ("user", "item")]  # early, and late
    chunks = (model.array("user", f"events/{part}").open() for part in ("indices", "values"))
    for items, ages in zip(*chunks, strict=True):
        users = indptr.searchsorted(np.arange(first, first := first + len(items)), "right") - 1
        for marks, nodes in zip(has, (users, items), strict=True):
            marks[(ages <= age).astype(int), nodes] = True
    return [float((~early[late]).mean()) if late.any() else None for early, late in has]
