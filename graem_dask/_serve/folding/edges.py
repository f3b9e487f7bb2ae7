"""The edges of nodes to fold in, as matrices over the model's nodes and theirs."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._ids.arrays import UNKNOWN, joined, positions_in
from graem_dask._ingest.records import make_records
from graem_dask._kernels.jit import Indices
from graem_dask._progress import Reporter
from graem_dask._serve.folding.history import as_matrix
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.sides import SideFactors
from graem_dask._sides import Side
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel
from graem_dask._tables.reader import Table
from graem_dask._tables.whole import read_whole


def unknown_ends(edges: Table, predictor: Predictor, others: pa.Array) -> pa.Array:
    """Return the distinct ids in `edges` that are neither the model's users nor among `others`."""
    read = read_whole(edges, Reporter())  # `history_graph` gives its warnings
    ends = pc.unique(predictor.users.normalise_ids(joined([read.first, read.second])))
    return ends.filter(
        np.maximum(predictor.users.ids.find(ends), positions_in(ends, others)) == UNKNOWN
    )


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
