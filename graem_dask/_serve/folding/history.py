"""The ratings and the edges of users to fold in, as matrices over the model's nodes."""

import time
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._ingest.records import Records, make_records
from graem_dask._ingest.repeats import RepeatRule, without_repeats
from graem_dask._ingest.time_decay import TimeDecay
from graem_dask._ingest.times import DAY
from graem_dask._kernels.jit import Indices, Vector
from graem_dask._progress import Reporter
from graem_dask._scoring.batches import pattern
from graem_dask._scoring.time_terms import latest_events
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.sides import SideFactors
from graem_dask._sides import Side
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel
from graem_dask._tables.events import events_and_dislikes
from graem_dask._tables.ids import UNKNOWN, joined, positions_in
from graem_dask._tables.kinds import EVENTS
from graem_dask._tables.messages import listed
from graem_dask._tables.reader import Table
from graem_dask._tables.whole import WholeTable, read_whole
from graem_dask._timeline import Seconds, Timeline


class History(NamedTuple):
    """The rows of a history table, as matrices with a column for each of the model's items."""

    users: pa.Array
    ratings: sp.csr_array
    weights: Vector | None  # of the ratings, under time decay or by their kinds
    events: sp.csr_array  # as `Users.events`
    disliked: sp.csr_array


def read_history(
    history: Table, model: StoredModel, predictor: Predictor, reporter: Reporter
) -> History:
    """Read a history table, and treat its times as the fit treated its own.

    Unknown items are left out with a warning, or raise an InputError if all are unknown. Repeated
    events add up; of repeated ratings, the latest counts.
    """
    read = read_whole(history, reporter)
    if not len(read.first):
        raise InputError(f"{history.source} has no row with {history.reading.kind.contents}")
    users = pc.dictionary_encode(predictor.users.normalise_ids(read.first))
    items = predictor.items.ids.find(read.second)
    if len(unknown := read.second.filter(items == UNKNOWN)):
        finding = (
            f"{history.source}: {len(unknown):,} of its {len(items):,} ratings are of items that "
            f"the model does not know, such as {listed(pc.unique(unknown)[:3])}; it has "
            f"{listed(predictor.items.examples)}"
        )
        if len(unknown) == len(items):
            raise InputError(finding)
        reporter.warn(finding)
    times = read.times if "time" in history.columns else np.full(len(items), np.nan)
    weights = _weights(read, times, history, model, reporter)
    records = make_records(
        row=users.indices.to_numpy(), column=items, value=read.numbers, weight=weights, time=times
    )
    records, shape = records[items != UNKNOWN], (len(users.dictionary), predictor.items.size)
    rule: RepeatRule = "latest"
    dislikes = records[:0]
    if history.reading.kind == EVENTS:
        masks = events_and_dislikes(records["row"], records["column"], records["value"])
        rule, records, dislikes = "sum", records[masks[0]], records[masks[1]]
    weights = None if weights is None else as_matrix(records, rule, shape, "weight").data
    events, disliked = _events(records, model, shape), pattern(as_matrix(dislikes, rule, shape))
    return History(users.dictionary, as_matrix(records, rule, shape), weights, events, disliked)


def _weights(
    read: WholeTable, times: Seconds, history: Table, model: StoredModel, reporter: Reporter
) -> Vector | None:
    """Return each row's weight by its kind and the model's half-life, if it has either, relative to
    the fit's mean. An undated row is new."""
    attributes, half_life = model.group.attributes, model.arguments.get("half_life")
    weights = (
        read.weights
        if "event" in history.columns and history.reading.settings.event_weight
        else None
    )
    if half_life and np.isfinite(times).any():
        if decay := attributes.get("decay"):
            times = np.where(np.isfinite(times), times, np.inf)
            weights = TimeDecay(decay["newest"], half_life).applied(read.weights, times)
        else:
            reporter.warn(
                f"{history.source} is not aged by the half-life, since an earlier release "
                "fitted the model"
            )
    return None if weights is None else (weights / attributes.get("mean_weight", 1)).astype("f4")


def _events(records: Records, model: StoredModel, shape: tuple[int, int]) -> sp.csr_array:
    """Return each user's latest events with their ages, in the order of time and else of the file.
    As in a fit, a time that is missing or in the future is the oldest, unless all are so."""
    is_usable = records["time"] <= time.time() + DAY
    times = np.where(is_usable, records["time"], -np.inf if is_usable.any() else np.inf)
    order, ages = np.lexsort((times, records["row"])), np.zeros(len(times), np.float32)
    if "timeline" in model.group:
        ages = Timeline(model.group.array("timeline").read()).ages(times[order])
    indptr = records["row"][order].searchsorted(np.arange(shape[0] + 1))
    return latest_events(indptr, records["column"][order], ages).as_scipy(shape[1])


def unknown_ends(edges: Table, predictor: Predictor, others: pa.Array) -> pa.Array:
    """Return the distinct ids in `edges` that are neither the model's users nor among `others`."""
    read = read_whole(edges, Reporter())  # `history_graph` gives its warnings
    ends = pc.unique(predictor.users.normalise_ids(joined([read.first, read.second])))
    return ends.filter(
        np.maximum(predictor.users.ids.find(ends), positions_in(ends, others)) == UNKNOWN
    )


def as_matrix(
    records: Records, rule: RepeatRule, shape: tuple[int, int], field: str = "value"
) -> sp.csr_array:
    """Build a CSR matrix from (row, column, value) records, merging repeated cells by `rule`."""
    records, _ = without_repeats(records[np.lexsort((records["column"], records["row"]))], rule)
    indptr = np.searchsorted(records["row"], np.arange(shape[0] + 1))
    return sp.csr_array((records[field].astype(float), records["column"], indptr), shape)


def node_numbers(ids: pa.Array, side: SideFactors, folded_ids: pa.Array) -> Indices:
    """Number each id as a column of a `folded_adjacency`: `side.size` plus its position in
    `folded_ids` if it is there, and else its row of the model, or UNKNOWN."""
    positions = positions_in(ids, folded_ids)
    return np.where(positions == UNKNOWN, side.ids.find(ids), side.size + positions)


def folded_adjacency(
    first: Array, second: Array, weights: Array, known: int, folded: int
) -> sp.csr_array:
    """Return the folded nodes' rows of the adjacency matrix of these undirected edges. The `known`
    nodes are numbered first, and then the `folded` ones. A repeated edge has its largest weight."""
    rows, columns = np.append(first, second) - known, np.append(second, first)
    records = make_records(row=rows, column=columns, value=np.tile(weights, 2))
    return as_matrix(records[records["row"] >= 0], "largest", (folded, known + folded))


def uses_graph(model: StoredModel, side: Side) -> bool:
    """Return whether fold-in uses this side's graph. A ranking model does so even at a graph weight
    of 0, for nodes with no events, unless its method is "pmf"."""
    for_cold_start = (
        served_objective(model).folds_in_from_edges and model.summary["method"] != "pmf"
    )
    return model.has(side, "graph/indptr") and bool(model.summary["graph_weight"] or for_cold_start)


def history_graph(
    model: StoredModel,
    predictor: Predictor,
    ids: pa.Array,
    rows: Indices,
    edges: Table | None,
    reporter: Reporter,
) -> sp.csr_array:
    """Return the folded users' adjacency matrix, from their stored edges and any new `edges`.

    It has a row for each of `ids`, whose rows in the model are `rows`. Its columns are the model's
    users, and then the folded ones. A known user keeps the edges that the model kept, and cannot
    bring back one that it pruned.
    """
    count, known = predictor.users.size, np.flatnonzero(rows != UNKNOWN)
    if not uses_graph(model, "user"):
        if edges:
            reporter.warn(f"{edges.source} is not used, since the model has no user graph")
        return sp.csr_array((len(ids), count + len(ids)))
    folded = pa.array(rows[known])

    def node_of(model_rows: Indices) -> Indices:
        """Map rows of the model to columns, where a folded user takes their folded column."""
        at = pc.index_in(model_rows, folded).fill_null(UNKNOWN).to_numpy()
        return np.where(at == UNKNOWN, model_rows, count + np.append(known, 0)[at])

    ends, weights = [np.zeros(0, np.int64)] * 2, np.zeros(0)
    names = "source", "target", "weight", "kept"
    stored = (model.array("user", f"edges/{name}").open() for name in names)
    for source, target, weight, kept in zip(*stored, strict=True) if len(known) else ():
        nodes = [node_of(source), node_of(target)]
        is_folded = np.maximum(*nodes) >= count
        ends = [np.append(old, new[is_folded]) for old, new in zip(ends, nodes, strict=True)]
        # A pruned edge gets an infinite weight, so that it overrides any repeat in `edges`.
        weights = np.append(weights, np.where(kept, weight, np.inf)[is_folded])
    if edges:
        given = read_whole(edges, reporter)
        nodes = [node_numbers(end, predictor.users, ids) for end in (given.first, given.second)]
        usable = (np.minimum(*nodes) != UNKNOWN) & (np.maximum(*nodes) >= count)
        usable &= (nodes[0] != nodes[1]) & (given.numbers > 0)
        if not usable.any():
            reporter.warn(f"{edges.source} has no edge between a user of the history and another")
        ends = [np.append(old, new[usable]) for old, new in zip(ends, nodes, strict=True)]
        weights = np.append(weights, given.numbers[usable])
    graph = folded_adjacency(ends[0], ends[1], weights, count, len(ids))
    graph.data[np.isinf(graph.data)] = 0
    graph.eliminate_zeros()
    return graph
