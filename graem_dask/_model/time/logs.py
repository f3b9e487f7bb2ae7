"""Each user's events in the order of time, for a block of users."""

from typing import NamedTuple

import numpy as np

from graem_dask._kernels.jit import Indices, Offsets, Vector
from graem_dask._kernels.keys import pair_key
from graem_dask._kernels.ordering import distinct_and_places
from graem_dask._kernels.sequences import sort_rows
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.problem import BlockNodes
from graem_dask._scoring.time_terms import latest_events
from graem_dask._store.arrays import StoredArray
from graem_dask._store.dataset import StoredEvents
from graem_dask._timeline import Timeline

# The most total weight of one pair's events, and of one user's, so that no robot dominates.
_MOST_OF_A_PAIR, _MOST_OF_A_USER = 3, 1000
_FARTHEST = 4e12  # seconds from 1970 whose microseconds fit in 64 bits


class EventLog(NamedTuple):
    """CSR rows of events, oldest first. A repeat is an entry of its own."""

    indptr: Offsets
    items: Indices
    ages: Vector
    weights: Vector  # how much each counts towards the trend and the successors
    draws: Vector  # a hash of each from 0 to 1, by which to take a sample

    @staticmethod
    def read(
        stored: StoredEvents,
        item_keys: StoredArray,
        nodes: BlockNodes,
        timeline: Timeline,
        unit: float | None = None,
    ) -> "EventLog":
        """The events up to the end of `timeline`. A file's order says nothing of those that have
        one time, so a hash orders them. With `unit`, each counts by its stored weight over that."""
        users, items, times = stored.read(nodes.span)
        is_past = times <= timeline.newest
        users, items, times = users[is_past], items[is_past], times[is_past]
        indptr = users.searchsorted(np.arange(len(nodes.span) + 1))
        repeats = np.diff(stored.pair_starts(users, items), append=len(items))
        weights = np.repeat(np.minimum(1, _MOST_OF_A_PAIR / repeats), repeats).astype(np.float32)
        weights *= np.minimum(1, _MOST_OF_A_USER / np.diff(indptr).clip(1)).astype("f4")[users]
        if unit and (given := stored.read_numbers(nodes.span)[1]) is not None:
            weights *= given[is_past] / np.float32(unit)
        moments = (times.clip(-_FARTHEST, _FARTHEST) * 1e6).astype(np.int64)
        distinct, places = distinct_and_places(items)
        pairs = pair_key(nodes.keys[users], item_keys.take(distinct)[places])
        keys, order = pair_key(pairs, moments.view(np.uint64)), np.empty(len(items), np.int64)
        sort_rows(indptr, moments, keys, order)
        draws = (pair_key(keys[order], np.uint64(1)) / 2**64).astype(np.float32)
        return EventLog(indptr, items[order], timeline.ages(times[order]), weights[order], draws)

    def latest(self, rows: Offsets | slice = slice(None)) -> SparseRows:
        """As many of these users' latest events as the terms read, with their ages."""
        return latest_events(self.indptr, self.items, self.ages).some(rows)
