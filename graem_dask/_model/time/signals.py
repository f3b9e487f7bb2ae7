"""Each item's trend, and the directed graph of which item follows which, built on the workers.

An event adds `0.25^age * 0.8^steps` to the edge from its item to each of the user's next ten. An
edge is divided by `(1 + out)^0.5 (1 + in)^0.3`, for the total weights that leave its source and
reach its target. Each source keeps its 100 strongest.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from graem_dask._cluster.blocks import balanced_bounds, each, map_blocks, ranges
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.sources import Sources
from graem_dask._cluster.sums import added, to_be_summed
from graem_dask._cluster.writing import Output, write_blocks, write_csr
from graem_dask._kernels.jit import Indices, Matrix, Offsets, Vector
from graem_dask._model.data.problem import Problem
from graem_dask._model.ranking.held_out import HeldOutLists
from graem_dask._model.ranking.item_links import (
    Contexts,
    LinkGraph,
    by_item,
    strongest_links,
    with_rows_scaled,
)
from graem_dask._model.time.logs import EventLog
from graem_dask._scoring.batches import ItemLinks, Items, Users
from graem_dask._scoring.time_terms import HALF_LIVES, successor_sources
from graem_dask._store.arrays import Array, Checksums, write_array
from graem_dask._store.dataset import StoredCsr
from graem_dask._store.location import Location
from graem_dask._timeline import Timeline

_WINDOW, _SUCCESSORS = 10, 100
_BY_STEP = (0.8 ** np.arange(1, _WINDOW + 1)).astype(np.float32)
_MOST_WINDOWS = 2**14  # of one item. A sample of so many says enough about a popular one
_WINDOWS_OF_A_TASK = 2**20


class ItemTotals(NamedTuple):
    """Sums over the events, for every item."""

    events: Offsets
    arriving: Vector  # the total weight of the edges that reach it
    recent: Matrix  # its events' weights, decayed by each of HALF_LIVES

    @staticmethod
    def of(log: EventLog, items: int) -> "ItemTotals":
        def total(weights: Array) -> Vector:
            return np.bincount(log.items, log.weights * weights, items).astype(np.float32)

        lengths = np.diff(log.indptr)
        before = np.arange(len(log.items)) - np.repeat(log.indptr[:-1], lengths)
        by_steps_before = np.cumsum(np.append(0, _BY_STEP), dtype=np.float32)
        arriving = total(by_steps_before[before.clip(max=_WINDOW)] * 0.25**log.ages)
        recent = np.column_stack([total(np.exp2(-log.ages / half)) for half in HALF_LIVES])
        return ItemTotals(np.bincount(log.items, None, items), arriving, recent)

    def trend(self) -> Matrix:
        """Each item's share of the recent events, at each half-life."""
        return self.recent / self.recent.sum(axis=0, dtype=float).clip(1e-30).astype(np.float32)


class _Windows(NamedTuple):
    """A block's events by item, each with its place among the user's."""

    items: Indices  # ascending
    weights: Vector
    places: Offsets  # in `padded`
    padded: Indices  # the log's items, with _WINDOW of -1 after each user's

    @staticmethod
    def of(log: EventLog, totals: ItemTotals) -> "_Windows":
        lengths = np.diff(log.indptr)
        places = np.arange(len(log.items)) + _WINDOW * np.repeat(
            np.cumsum(lengths > 0) - 1, lengths
        )
        padded = np.full(places.max(initial=0) + _WINDOW + 1, -1, np.int32)
        padded[places] = log.items
        shares = np.minimum(1, _MOST_WINDOWS / totals.events.clip(1)).astype(np.float32)[log.items]
        chosen = by_item(np.flatnonzero(log.draws <= shares), log.items, len(totals.events))[0]
        weights = log.weights * 0.25**log.ages / shares
        return _Windows(log.items[chosen], weights[chosen], places[chosen], padded)

    def of_items(self, span: range) -> Contexts:
        """Return the events of these items, each with the user's next _WINDOW."""
        some = slice(*self.items.searchsorted(np.array([span.start, span.stop], np.int32)))
        windows = sliding_window_view(self.padded, _WINDOW)[self.places[some] + 1]
        starts = _WINDOW * np.arange(len(windows))
        events = self.items[some], self.weights[some]
        return Contexts(*events, starts, starts + _WINDOW, windows.ravel())


@dataclass(frozen=True)
class TimeSignals:
    """What the time terms need, computed from the events up to the end of `timeline`."""

    problem: Problem
    timeline: Timeline
    logs: list[Ref[EventLog]]  # for each block of users
    trend: Ref[Matrix]
    successors: LinkGraph

    @staticmethod
    def of(problem: Problem, timeline: Timeline) -> "TimeSignals":
        runner, users, dataset = problem.runner, problem.sides["user"], problem.dataset
        stored = dataset.events("user"), dataset.keys("item")
        unit = dataset.statistics.mean_weight if dataset.arguments.get("event_weight") else None
        logs = users.map(EventLog.read, *stored, users.nodes, timeline, unit)
        parts = users.map(ItemTotals.of, each(logs), dataset.nodes("item"))
        totals = runner.task(added, to_be_summed(runner, parts), home=0)
        cutting = runner.task(_bounds, result_of(totals), users.count, home=0)
        bounds = runner.fetch_one(cutting, keep=[*logs, totals])
        windows = result_of(runner.offered(users.map(_Windows.of, each(logs), result_of(totals))))
        spans = each(ranges(bounds))
        successors = map_blocks(
            runner, len(bounds) - 1, _successors, windows, spans, result_of(totals)
        )
        trend = runner.task(ItemTotals.trend, result_of(totals), home=0)
        runner.start([*successors, trend])
        return TimeSignals(problem, timeline, logs, trend, LinkGraph(runner, bounds, successors))

    def added_to(self, lists: HeldOutLists) -> HeldOutLists:
        """Give the lists' users their latest events and those items' successors, and give their
        candidate items a trend."""
        runner, (users, items) = self.problem.runner, self.problem.sides.values()
        parts = users.map(_latest_events, each(self.logs), each(lists.sample), items.bounds[-1])
        events = result_of(runner.task(sp.vstack, result_of(parts), "csr", home=0))
        links = self.successors.rows_of(result_of(runner.task(successor_sources, events, home=0)))
        batch = runner.task(_with_history, result_of(lists.users), events, result_of(links), home=0)
        candidates = items.map(_with_trend, each(lists.candidates), result_of(self.trend))
        runner.start([batch, *candidates])
        return replace(lists, users=batch, candidates=candidates)

    def write(self, root: Location, with_successors: bool) -> list[Ref[Checksums]]:
        """Describe the writing of all that the terms read into a version."""
        runner, users = self.problem.runner, self.problem.sides["user"]
        writes = [
            runner.task(write_array, root, "item/trend", result_of(self.trend), home=0),
            runner.task(write_array, root, "timeline", self.timeline.quantiles),
        ]
        latest = users.map(EventLog.latest, each(self.logs))
        writes += write_csr(runner, root, "user/events", users.bounds, latest)
        return writes + (self.successors.write(root, "item/successors") if with_successors else [])


def write_weights_as_trend(problem: Problem, root: Location) -> list[Ref[Checksums]]:
    """For a fit with a half-life and no signals: describe the writing of each item's share of the
    decayed weights as its trend, so that unknown users get what is popular now."""
    items, dataset = problem.sides["item"], problem.dataset
    output = Output("item/trend", np.float32, np.diff(items.bounds).tolist(), (len(HALF_LIVES),))
    weights, total = dataset.weights("item"), dataset.statistics.total_weight
    assert weights is not None
    return write_blocks(problem.runner, root, [output], _shares, items.nodes.span, weights, total)


def _shares(span: range, weights: StoredCsr, total: float) -> list[Array]:
    indptr, _, values = weights.read(span.start, span.stop)
    sums = np.bincount(np.repeat(np.arange(len(span)), np.diff(indptr)), values, len(span))
    return [np.repeat((sums / total).astype(np.float32)[:, None], len(HALF_LIVES), axis=1)]


def _bounds(totals: ItemTotals, least: int) -> list[int]:
    windows = np.append(0, np.cumsum(totals.events.clip(max=_MOST_WINDOWS) + _SUCCESSORS // 10))
    return balanced_bounds(windows, max(least, -(-int(windows[-1]) // _WINDOWS_OF_A_TASK)))


def _successors(blocks: Sources[_Windows], span: range, totals: ItemTotals) -> sp.csr_array:
    """The rows of the graph for this range of items."""
    parts, scales = blocks.ask_all(_Windows.of_items, span), (1 + totals.arriving) ** -0.3
    edges, leaving = strongest_links(parts, span, _BY_STEP, scales, _SUCCESSORS)
    return with_rows_scaled(edges, (1 + leaving) ** -0.5)


def _latest_events(log: EventLog, rows: Offsets, items: int) -> sp.csr_array:
    return log.latest(rows).as_scipy(items)


def _with_history(users: Users, events: sp.csr_array, successors: ItemLinks) -> Users:
    return users._replace(events=events, successors=successors)


def _with_trend(items: Items, trend: Matrix) -> Items:
    return items._replace(trend=trend[items.rows])
