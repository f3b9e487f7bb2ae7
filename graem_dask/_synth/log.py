"""An event log: clicks with times, in which items have their day, and one item leads to another."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from graem_dask._store.arrays import Array
from graem_dask._synth.clicks import click_parts
from graem_dask._synth.shapes import Shape

START, SECONDS = 1_704_067_200, 100 * 86_400  # a hundred days from 2024-01-01
_BY_TREND, _BY_ORDER = 0.25, 0.35  # shares of the events
_BURST = 0.03  # the standard deviation of the times at which an item trends, as a share of the log


def log_parts(
    rng: Generator, user_community: Array, item_community: Array, shape: Shape
) -> Iterator[pa.Table]:
    """Yield tables of (user, item, time), a range of users at a time.

    Clicks get uniform times. Some are then replaced by an item that trends at that time, and some
    by the planted successor of the user's previous item.
    """
    by_peak, successor = rng.permutation(shape.items), rng.permutation(shape.items)
    appeal = np.cumsum(rng.lognormal(sigma=2.0, size=shape.items))
    for clicks in click_parts(rng, user_community, item_community, shape):
        user, item = clicks["user"].to_numpy(), clicks["item"].to_numpy()
        moment = rng.random(len(user))
        order = np.argsort(user + moment)
        user, item, moment = user[order], item[order], moment[order]
        kind = rng.random(len(user))
        peak = rng.normal(moment, _BURST) % 1
        item = np.where(kind < _BY_TREND, by_peak[appeal.searchsorted(peak * appeal[-1])], item)
        follows = np.flatnonzero((kind > 1 - _BY_ORDER) & (np.diff(user, prepend=-1) == 0))
        while (item[follows] != (followers := successor[item[follows - 1]])).any():
            item[follows] = followers
        times = pa.array(START + (moment * SECONDS).astype(np.int64), pa.timestamp("s"))
        yield pa.table({"user": user, "item": item, "time": times})


def is_in_last(share: float, log: pa.Table) -> Array:
    """Return a mask of the events in the last `share` of the hundred days."""
    return log["time"].to_numpy().astype(np.int64) >= START + (1 - share) * SECONDS
