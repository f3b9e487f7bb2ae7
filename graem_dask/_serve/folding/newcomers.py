"""Extends a model by new items, from their first ratings, edges or features; and by new users,
from their features."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._ingest.features.graph import edges_around
from graem_dask._ingest.inputs import open_side_table
from graem_dask._ingest.records import make_records
from graem_dask._ingest.repeats import RepeatRule
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.lists import some_columns
from graem_dask._progress import Reporter
from graem_dask._serve.folding.fold_in import solve
from graem_dask._serve.folding.history import as_matrix, uses_graph
from graem_dask._serve.folding.relaxation import FoldIn
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.sides import SideFactors
from graem_dask._settings.commands import NewcomerSettings
from graem_dask._settings.data import OF_FEATURES, USUAL_NEIGHBOURS, DataSettings, ReadSettings
from graem_dask._sides import SIDES, Side
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel
from graem_dask._store.views import Additions, ExtendedModel
from graem_dask._tables.ids import UNKNOWN, among, canonical, joined
from graem_dask._tables.kinds import EVENTS, KIND_FOR, Reading
from graem_dask._tables.messages import listed
from graem_dask._tables.reader import open_table
from graem_dask._tables.sources import Source
from graem_dask._tables.whole import WholeTable, read_whole


class _Known(NamedTuple):
    """What is known of one side's new nodes."""

    ids: pa.Array
    ratings: sp.csr_array
    graph: sp.csr_array  # its columns are the model's nodes, and then the new ones


def extended(
    model: StoredModel, new: NewcomerSettings, read: ReadSettings, reporter: Reporter
) -> StoredModel:
    if not any(getattr(new, name) for name in NewcomerSettings.model_fields):
        return model
    with reporter.phase("add"):
        predictor, additions = Predictor.load(model, held=()), Additions({}, {}, {})
        found = {side: _read(model, predictor, side, new, read, reporter) for side in SIDES}
        users, items = (predictor.side(side).size + len(found[side].ids) for side in SIDES)
        for side, known in found.items():
            if len(known.ids):
                additions.ids[side] = known.ids
                additions.rows.update(
                    _rows(model, side, known, _vectors(model, predictor, side, known))
                )
                above = sp.csr_array((predictor.side(side).size, known.graph.shape[1]))
                additions.entries[f"{side}/graph"] = sp.vstack([above, known.graph], "csr", "f4")
                reporter.note(f"Added {len(known.ids):,} new {side}(s).")
        rated = found["item"].ratings.tocoo()
        ends = rated.col, rated.row + predictor.items.size
        additions.entries["user/rated"] = sp.csr_array(
            (np.ones(rated.nnz, bool), ends), (users, items)
        )
    return ExtendedModel(model.group, additions)


def _read(
    model: StoredModel,
    predictor: Predictor,
    side: Side,
    new: NewcomerSettings,
    read: ReadSettings,
    reporter: Reporter,
) -> _Known:
    own, kind, first = predictor.side(side), KIND_FOR[model.objective], None
    as_fitted = {
        n: v for n, v in model.group.attributes.get("arguments", {}).items() if n in OF_FEATURES
    }
    settings = DataSettings(**read.for_side_tables().model_dump(), **as_fitted)
    edges = [
        _edges(Source.of(paths), name, settings, own, reporter)
        for name in ("item_graph", "item_features", "user_features")
        if name.startswith(side) and (paths := getattr(new, name))
    ]
    named = [end for table in edges for end in table[:2]]
    if side == "item" and new.item_history:
        first = read_whole(
            open_table(Source.of(new.item_history), Reading.main(kind, read)), reporter
        )
        named.append(first.second)
    ids = pc.unique(own.respelt(joined(named)))
    ids = canonical(ids.filter(own.ids.find(ids) == UNKNOWN))
    if named and not len(ids):
        reporter.warn(f"no {side} is added, since the model knows all that were given")
    ratings = sp.csr_array((len(ids), predictor.users.size))
    if first:
        ratings = _first_ratings(
            first, ids, predictor, "sum" if kind == EVENTS else "latest", reporter
        )
    return _Known(ids, ratings, _graph(edges, ids, own))


def _edges(
    source: Source, name: str, settings: DataSettings, own: SideFactors, reporter: Reporter
) -> WholeTable:
    def is_new(ids: pa.Array) -> Array:
        if (unknown := own.ids.find(ids) == UNKNOWN).all():
            raise InputError(
                f"{source} has no id that the model knows, so the new ones cannot be placed; give "
                f"those of the fit too. It has {listed(ids[:3])}, and the model "
                f"{listed(own.examples)}"
            )
        return unknown

    if not (table := open_side_table(source, name, settings, seed=0)).reading.is_features:
        edges = read_whole(table, reporter)
        is_new(joined(edges[:2]))
        return edges
    return edges_around(table, is_new, settings.neighbours or USUAL_NEIGHBOURS, reporter)


def _first_ratings(
    read: WholeTable, items: pa.Array, predictor: Predictor, rule: RepeatRule, reporter: Reporter
) -> sp.csr_array:
    rows, users = among(read.second, items), predictor.users.ids.find(read.first)
    if lost := int(((rows != UNKNOWN) & (users == UNKNOWN)).sum()):
        reporter.warn(
            f"{lost:,} rating(s) of new items are not used, since their users are unknown"
        )
    records = make_records(row=rows, column=users, value=read.numbers, time=read.times)
    usable = np.minimum(rows, users) != UNKNOWN
    return as_matrix(records[usable], rule, (len(items), predictor.users.size))


def _graph(tables: list[WholeTable], ids: pa.Array, own: SideFactors) -> sp.csr_array:
    def nodes(end: pa.Array) -> Indices:
        at = among(end, ids)
        return np.where(at == UNKNOWN, own.ids.find(end), own.size + at)

    first, second = (nodes(joined([table[end] for table in tables])) for end in range(2))
    weights = np.concatenate([[], *(table.numbers for table in tables)])
    records = make_records(
        row=np.append(first, second) - own.size,
        column=np.append(second, first),
        value=np.tile(weights * (first != second), 2),
    )
    usable = (records["row"] >= 0) & (records["value"] > 0)
    return as_matrix(records[usable], "largest", (len(ids), own.size + len(ids)))


def _vectors(model: StoredModel, predictor: Predictor, side: Side, known: _Known) -> Matrix:
    """A node with ratings gets a half-step's; any other, its neighbours' mean."""
    own, graph = predictor.side(side), known.graph
    usual, is_rated = own.vectors([UNKNOWN]), np.diff(known.ratings.indptr) > 0
    vectors = np.repeat(usual, len(is_rated), axis=0)
    if is_rated.any():
        prior_graph = graph if uses_graph(model, side) else sp.csr_array(graph.shape)
        vectors = solve(FoldIn.of(model, predictor, known.ratings, prior_graph, side))
    old = np.unique(graph.indices[graph.indices < own.size])
    edges = some_columns(graph, np.append(old, own.size + np.flatnonzero(is_rated)))
    counts = np.append(own.rating_counts[old], np.diff(known.ratings.indptr)[is_rated])
    shares, at_the_usual = predictor.objective.as_evidence(
        counts, model.summary["ratings"] / own.size
    )
    mean_weights = edges.sum(axis=1) / np.diff(edges.indptr).clip(1)
    edges = edges * shares
    totals = edges.sum(axis=1) + at_the_usual * mean_weights
    pulls = edges @ (np.vstack([own.vectors(old), vectors[is_rated]]) - usual)
    return np.where(is_rated[:, None], vectors, usual + pulls / totals.clip(1e-30)[:, None])


def _rows(model: StoredModel, side: Side, known: _Known, vectors: Matrix) -> dict[str, Array]:
    rows = {"factors": vectors[:, :-1], "bias": vectors[:, -1]}
    rows["rating_counts"] = np.diff(known.ratings.indptr)
    for name in ("variance/factors", "variance/bias", "variance/noise"):
        if model.has(side, name):
            rows[name] = np.repeat(model.array(side, f"unknown/{name}").read(), len(vectors), 0)
    for name in ("rated_term/factors", "rated_term/bias"):
        if model.has(side, name):
            rows[name] = np.zeros_like(rows[name.removeprefix("rated_term/")])
    for name in ("rated/indptr", "graph/indptr"):  # the stored matrices have no entry for them
        if model.has(side, name):
            rows[name] = model.array(side, name).take(np.full(len(vectors), model.size(side)))
    return {f"{side}/{name}": values for name, values in rows.items()}
