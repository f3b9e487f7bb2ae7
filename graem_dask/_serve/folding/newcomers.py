"""Cold start without a refit: adds new items to a model from their first ratings, edges or
features, and new users from their features."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN, canonical, joined, positions_in
from graem_dask._ingest.features.graph import nearest_neighbour_edges
from graem_dask._ingest.inputs import open_side_table
from graem_dask._ingest.records import make_records
from graem_dask._ingest.repeats import RepeatRule
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.lists import select_columns
from graem_dask._progress import Reporter
from graem_dask._scoring.time_terms import HALF_LIVES
from graem_dask._serve.folding.edges import folded_adjacency, node_numbers, uses_graph
from graem_dask._serve.folding.fold_in import solve
from graem_dask._serve.folding.history import as_matrix
from graem_dask._serve.folding.relaxation import FoldIn
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.sides import SideFactors
from graem_dask._serve.tables import reading_for
from graem_dask._settings.commands import NewcomerSettings
from graem_dask._settings.data import (
    DEFAULT_NEIGHBOURS,
    FEATURE_SETTINGS,
    DataSettings,
    ReadSettings,
)
from graem_dask._sides import SIDES, Side
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel
from graem_dask._store.views import Additions, ExtendedModel
from graem_dask._tables.kinds import EVENTS, KIND_FOR
from graem_dask._tables.messages import listed
from graem_dask._tables.reader import open_table
from graem_dask._tables.sources import Source
from graem_dask._tables.whole import WholeTable, read_whole


class _NewNodes(NamedTuple):
    """The ids, ratings and edges of one side's new nodes."""

    ids: pa.Array
    ratings: sp.csr_array
    graph: sp.csr_array  # its columns are the model's nodes, and then the new ones


def with_new_nodes(
    model: StoredModel, new: NewcomerSettings, read: ReadSettings, reporter: Reporter
) -> StoredModel:
    """Return a view of the model that also has the new users and items of the tables in `new`, or
    the model itself if no table is given. Nothing is written to the store."""
    if not new.has_newcomers:
        return model
    with reporter.phase("add"):
        predictor, additions = Predictor.load(model, held=()), Additions({}, {}, {})
        found = {
            side: _read_new_nodes(model, predictor, side, new, read, reporter) for side in SIDES
        }
        users, items = (predictor.side(side).size + len(found[side].ids) for side in SIDES)
        for side, added in found.items():
            if len(added.ids):
                additions.ids[side] = added.ids
                vectors = _vectors(model, predictor, side, added)
                additions.rows.update(_stored_rows(model, side, added, vectors))
                above = sp.csr_array((predictor.side(side).size, added.graph.shape[1]))
                additions.entries[f"{side}/graph"] = sp.vstack([above, added.graph], "csr", "f4")
                reporter.note(f"Added {len(added.ids):,} new {side}(s).")
        rated = found["item"].ratings.tocoo()
        entries = np.ones(rated.nnz, bool), (rated.col, rated.row + predictor.items.size)
        additions.entries["user/rated"] = sp.csr_array(entries, (users, items))
    return ExtendedModel(model.group, additions)


def _read_new_nodes(
    model: StoredModel,
    predictor: Predictor,
    side: Side,
    new: NewcomerSettings,
    read: ReadSettings,
    reporter: Reporter,
) -> _NewNodes:
    """Read one side's tables in `new`. Return the ids in them that the model does not know, with
    those nodes' ratings and edges."""
    nodes, kind, first = predictor.side(side), KIND_FOR[model.objective], None
    arguments = model.arguments
    as_fitted = {name: value for name, value in arguments.items() if name in FEATURE_SETTINGS}
    settings = DataSettings(**read.for_side_tables().model_dump(), **as_fitted)
    edges = [
        _read_edges(Source.of(paths), name, settings, nodes, reporter)
        for name in ("item_graph", "item_features", "user_features")
        if name.startswith(side) and (paths := getattr(new, name))
    ]
    named = [end for table in edges for end in table[:2]]
    if side == "item" and new.item_history:
        history = open_table(Source.of(new.item_history), reading_for(model, read))
        first = read_whole(history, reporter)
        first = first.without_dislikes()[0] if kind == EVENTS else first
        named.append(first.second)
    ids = pc.unique(nodes.normalise_ids(joined(named)))
    ids = canonical(ids.filter(nodes.ids.find(ids) == UNKNOWN))
    if named and not len(ids):
        reporter.warn(f"no {side} is added, since the model knows all that were given")
    ratings = sp.csr_array((len(ids), predictor.users.size))
    if first:
        rule: RepeatRule = "sum" if kind == EVENTS else "latest"
        ratings = _first_ratings(first, ids, predictor, rule, reporter)
    return _NewNodes(ids, ratings, _graph(edges, ids, nodes))


def _read_edges(
    source: Source, name: str, settings: DataSettings, nodes: SideFactors, reporter: Reporter
) -> WholeTable:
    """Read a table of edges; or from a table of features, join each new node to its nearest
    neighbours. Raise an InputError if the table has no id that the model knows."""

    def is_new(ids: pa.Array) -> Array:
        """Return a mask of the ids that the model does not know, and raise if that is all of
        them."""
        if (unknown := nodes.ids.find(ids) == UNKNOWN).all():
            raise InputError(
                f"{source} has no id that the model knows, so the new ones cannot be placed; give "
                f"those of the fit too. It has {listed(ids[:3])}, and the model "
                f"{listed(nodes.examples)}"
            )
        return unknown

    table = open_side_table(source, name, settings, 0, has_flags=False)
    if not table.reading.is_features:
        edges = read_whole(table, reporter)
        is_new(joined(edges[:2]))
        return edges
    return nearest_neighbour_edges(
        table, is_new, settings.neighbours or DEFAULT_NEIGHBOURS, reporter
    )


def _first_ratings(
    read: WholeTable, items: pa.Array, predictor: Predictor, rule: RepeatRule, reporter: Reporter
) -> sp.csr_array:
    """Return the new items' ratings as a CSR matrix of new items by known users. Ratings by unknown
    users are left out, with a warning."""
    rows, users = positions_in(read.second, items), predictor.users.ids.find(read.first)
    if lost := int(((rows != UNKNOWN) & (users == UNKNOWN)).sum()):
        reporter.warn(
            f"{lost:,} rating(s) of new items are not used, since their users are unknown"
        )
    records = make_records(row=rows, column=users, value=read.numbers, time=read.times)
    usable = np.minimum(rows, users) != UNKNOWN
    return as_matrix(records[usable], rule, (len(items), predictor.users.size))


def _graph(tables: list[WholeTable], ids: pa.Array, nodes: SideFactors) -> sp.csr_array:
    """Return the adjacency rows of the new nodes `ids`, with columns for the known nodes and then
    the new ones. Self-loops, and edges whose weight is not positive, are left out."""
    ends = (joined([table[end] for table in tables]) for end in range(2))
    first, second = (node_numbers(end, nodes, ids) for end in ends)
    weights = np.concatenate([[], *(table.numbers for table in tables)])
    usable = (weights > 0) & (first != second)
    return folded_adjacency(first[usable], second[usable], weights[usable], nodes.size, len(ids))


def _vectors(model: StoredModel, predictor: Predictor, side: Side, new: _NewNodes) -> Matrix:
    """Return the new nodes' vectors, with the bias last.

    A node with ratings is folded in by an ALS half-step. Any other gets a weighted mean of its
    known or folded-in neighbours, which a rating model shrinks towards the cold-start vector.
    """
    nodes, graph = predictor.side(side), new.graph
    default, is_rated = nodes.vectors([UNKNOWN]), np.diff(new.ratings.indptr) > 0
    vectors = np.repeat(default, len(is_rated), axis=0)
    if is_rated.any():
        prior_graph = graph if uses_graph(model, side) else sp.csr_array(graph.shape)
        vectors = solve(FoldIn.of(model, predictor, new.ratings, prior_graph, side))
    neighbours = np.unique(graph.indices[graph.indices < nodes.size])
    edges = select_columns(graph, np.append(neighbours, nodes.size + np.flatnonzero(is_rated)))
    counts = np.append(nodes.rating_counts[neighbours], np.diff(new.ratings.indptr)[is_rated])
    mean_count = model.summary["ratings"] / nodes.size
    reliability, pseudo_count = predictor.objective.neighbour_shrinkage(counts, mean_count)
    mean_weights = edges.sum(axis=1) / np.diff(edges.indptr).clip(1)
    edges = edges * reliability
    totals = edges.sum(axis=1) + pseudo_count * mean_weights
    sums = edges @ (np.vstack([nodes.vectors(neighbours), vectors[is_rated]]) - default)
    return np.where(is_rated[:, None], vectors, default + sums / totals.clip(1e-30)[:, None])


def _stored_rows(
    model: StoredModel, side: Side, new: _NewNodes, vectors: Matrix
) -> dict[str, Array]:
    """Return the rows to append to each of the side's stored arrays for the new nodes, by the
    array's path. Variances are the cold-start ones, and the rated-items term is zero."""
    rows = {"factors": vectors[:, :-1], "bias": vectors[:, -1]}
    rows["rating_counts"] = np.diff(new.ratings.indptr)
    for name in ("variance/factors", "variance/bias", "variance/noise"):
        if model.has(side, name):
            rows[name] = np.repeat(model.array(side, f"unknown/{name}").read(), len(vectors), 0)
    for name in ("rated_term/factors", "rated_term/bias"):
        if model.has(side, name):
            rows[name] = np.zeros_like(rows[name.removeprefix("rated_term/")])
    if model.has(side, "trend"):
        rows["trend"] = np.zeros((len(vectors), len(HALF_LIVES)), np.float32)
    # New nodes get empty rows here. Their entries are in `Additions.entries`.
    for matrix in ("rated", "disliked", "graph", "events", "successors", "co_occurrence"):
        name = f"{matrix}/indptr"
        if model.has(side, name):
            rows[name] = model.array(side, name).take(np.full(len(vectors), model.size(side)))
    return {f"{side}/{name}": values for name, values in rows.items()}
