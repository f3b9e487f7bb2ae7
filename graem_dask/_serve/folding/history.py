"""The ratings and the edges of users to fold in, as matrices over the model's nodes."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._ingest.records import Records, make_records
from graem_dask._ingest.repeats import RepeatRule, without_repeats
from graem_dask._kernels.jit import Indices
from graem_dask._progress import Reporter
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.predictor import Predictor
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN, among, joined
from graem_dask._tables.kinds import EVENTS
from graem_dask._tables.messages import listed
from graem_dask._tables.reader import Table
from graem_dask._tables.whole import read_whole


def history_ratings(
    history: Table, predictor: Predictor, reporter: Reporter
) -> tuple[pa.Array, sp.csr_array]:
    read = read_whole(history, reporter)
    if not len(read.first):
        raise InputError(f"{history.source} has no row with {history.reading.kind.contents}")
    users = pc.dictionary_encode(predictor.users.respelt(read.first))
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
    records = make_records(
        row=users.indices.to_numpy(), column=items, value=read.numbers, time=read.times
    )
    shape = len(users.dictionary), predictor.items.size
    rule: RepeatRule = "sum" if history.reading.kind == EVENTS else "latest"
    return users.dictionary, as_matrix(records[items != UNKNOWN], rule, shape)


def unknown_ends(edges: Table, predictor: Predictor, others: pa.Array) -> pa.Array:
    """The ends of `edges` that are neither the model's users nor among `others`."""
    read = read_whole(edges, Reporter())  # `history_graph` gives its warnings
    ends = pc.unique(predictor.users.respelt(joined([read.first, read.second])))
    return ends.filter(np.maximum(predictor.users.ids.find(ends), among(ends, others)) == UNKNOWN)


def as_matrix(records: Records, rule: RepeatRule, shape: tuple[int, int]) -> sp.csr_array:
    records, _ = without_repeats(records[np.lexsort((records["column"], records["row"]))], rule)
    indptr = np.searchsorted(records["row"], np.arange(shape[0] + 1))
    return sp.csr_array((records["value"].astype(float), records["column"], indptr), shape)


def uses_graph(model: StoredModel, side: Side) -> bool:
    """Even at a weight of 0, a ranking model's graph speaks for nodes with no events."""
    is_ranked_with = (
        served_objective(model).folds_in_from_edges and model.summary["method"] != "pmf"
    )
    return model.has(side, "graph/indptr") and bool(model.summary["graph_weight"] or is_ranked_with)


def history_graph(
    model: StoredModel,
    predictor: Predictor,
    ids: pa.Array,
    rows: Indices,
    edges: Table | None,
    reporter: Reporter,
) -> sp.csr_array:
    """The folded users' edges. Its columns are the model's users, and then the folded ones.

    A known user keeps the edges that the model kept, and cannot bring back one that it dropped.
    """
    count, known = predictor.users.size, np.flatnonzero(rows != UNKNOWN)
    shape = len(ids), count + len(ids)
    if not uses_graph(model, "user"):
        if edges:
            reporter.warn(f"{edges.source} is not used, since the model has no user graph")
        return sp.csr_array(shape)
    folded = pa.array(rows[known])

    def node_of(model_rows: Indices) -> Indices:
        at = pc.index_in(model_rows, folded).fill_null(UNKNOWN).to_numpy()
        return np.where(at == UNKNOWN, model_rows, count + np.append(known, 0)[at])

    ends, weights = [np.zeros(0, np.int64)] * 2, np.zeros(0)
    stored = (
        model.array("user", f"edges/{n}").open() for n in ("source", "target", "weight", "kept")
    )
    for source, target, weight, kept in zip(*stored, strict=True) if len(known) else ():
        nodes = [node_of(source), node_of(target)]
        own = np.maximum(*nodes) >= count
        ends = [np.append(old, new[own]) for old, new in zip(ends, nodes, strict=True)]
        # A dropped edge outweighs every repeat of it, and is then taken out.
        weights = np.append(weights, np.where(kept, weight, np.inf)[own])
    if edges:
        given, nodes = read_whole(edges, reporter), []
        for end in (given.first, given.second):
            at = among(end, ids)
            nodes.append(np.where(at == UNKNOWN, predictor.users.ids.find(end), count + at))
        usable = (np.minimum(*nodes) != UNKNOWN) & (np.maximum(*nodes) >= count)
        usable &= (nodes[0] != nodes[1]) & (given.numbers > 0)
        if not usable.any():
            reporter.warn(f"{edges.source} has no edge between a user of the history and another")
        ends = [np.append(old, new[usable]) for old, new in zip(ends, nodes, strict=True)]
        weights = np.append(weights, given.numbers[usable])
    records = make_records(
        row=np.concatenate(ends) - count,
        column=np.concatenate(ends[::-1]),
        value=np.tile(weights, 2),
    )
    graph = as_matrix(records[records["row"] >= 0], "largest", shape)
    graph.data[np.isinf(graph.data)] = 0
    graph.eliminate_zeros()
    return graph
