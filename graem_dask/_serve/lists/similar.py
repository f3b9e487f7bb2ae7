"""Writes a table of similar users or items."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from graem_dask._cluster.refs import result_of
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN
from graem_dask._ids.index import IdIndex
from graem_dask._kernels.jit import Indices
from graem_dask._progress import Reporter
from graem_dask._serve.lists.batching import batch_ranges, map_in_waves, ranked_schema, ranked_table
from graem_dask._serve.lists.crowding import ListConcentration
from graem_dask._serve.lists.nearest import Space
from graem_dask._serve.lists.rules import ItemFilter
from graem_dask._serve.output import Sink
from graem_dask._settings.commands import Measure
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.messages import listed

_ID_COLUMNS = "source", "target"
_COST_OF_SHRINKING = 8  # by which batches shrink, to leave room for the shortlists


class Similarity(NamedTuple):
    """What is asked for."""

    side: Side
    k: int
    ids: pa.Array | None = None  # of the sources; by default all
    rules: ItemFilter = ItemFilter()  # on the targets. Its `min_ratings` holds for users too
    measure: Measure | None = None


class _Search(NamedTuple):
    space: Space
    ids: pa.Array
    sources: Indices


def similar(
    runner: Runner, model: StoredModel, asked: Similarity, sink: Sink, reporter: Reporter
) -> dict[str, Any]:
    """Write the k most similar users or items to each one that is asked for, and return a summary.
    A model of release 0.3 or before is measured by the cosine unless another is named."""
    side, k = asked.side, asked.k
    measure = asked.measure or ("cosine" if model.is_before_0_4 else "shrunk")
    runner.check_visible(model.probe)
    with reporter.phase("similar"):
        search = runner.task(_load, model, asked, home=0)
        examples, count, targets, least = runner.fetch_one(
            runner.task(_describe, result_of(search), home=0), keep=[search]
        )
        if asked.ids is not None and count < len(asked.ids):
            finding = (
                f"the model knows {count:,} of the {len(asked.ids):,} {side}s that were asked for, "
                f"such as {listed(asked.ids[:3])}; it has {listed(examples)}"
            )
            if not count:
                raise InputError(finding)
            reporter.warn(finding)
        if not targets:
            raise InputError(
                f"no {side} has {asked.rules.min_ratings:,} ratings; lower --min-ratings"
            )
        length, concentration = min(k, targets, model.size(side) - 1), ListConcentration()
        counts, is_shrunk = {"rows": 0, "without_neighbours": 0}, measure == "shrunk"

        def batches() -> Iterator[pa.Table]:
            spans = batch_ranges(count, length * _COST_OF_SHRINKING**is_shrunk, runner.threads)
            shared = result_of(search), length, is_shrunk
            for table, of_batch, empty in map_in_waves(runner, spans, reporter, _nearest, *shared):
                counts["rows"] += len(table)
                counts["without_neighbours"] += empty
                concentration.add(of_batch)
                yield table

        schema = ranked_schema(_ID_COLUMNS, [examples.type] * 2)
        schema = schema.append(pa.field("support", pa.int32())) if is_shrunk else schema
        sink.write(schema, batches() if length else ())
        concentration.report(model, side, k, reporter)
        if is_shrunk and counts["without_neighbours"]:
            reporter.warn(
                f"{counts['without_neighbours']:,} of the {count:,} {side}s get no neighbour: they "
                f"have under {least} {'users' if side == 'item' else 'items'} and no edge, so any "
                "would be chance. Features would place them; `graem similar --measure cosine` "
                "lists some anyway"
            )
    return {"side": side, "nodes": count, "k": k, "measure": measure, **counts}


def _load(model: StoredModel, asked: Similarity) -> _Search:
    """Read a side, and find the rows of the known sources and of the targets."""
    known = IdIndex.of(model, asked.side, in_memory=True)
    space = Space.of(model, asked.side, asked.rules.min_ratings)
    ids = known.take(np.arange(len(space.counts)))
    targets = asked.rules.rows(known, ids[:3], Reporter()).among(space.targets)
    rows = np.arange(len(ids), dtype=np.int32) if asked.ids is None else known.find(asked.ids)
    return _Search(space._replace(targets=targets), ids, rows[rows != UNKNOWN])


def _describe(search: _Search) -> tuple[pa.Array, int, int, int]:
    """Return a few ids, the numbers of sources and of targets, and `Space.least_ratings`."""
    # The slice is copied, or all ids would be sent to the client with it.
    examples, space = pa.concat_arrays([search.ids[:3]]), search.space
    return examples, len(search.sources), len(space.targets), space.least_ratings


def _nearest(
    span: range, search: _Search, k: int, is_shrunk: bool
) -> tuple[pa.Table, ListConcentration, int]:
    """Return a table of these sources' neighbours, how often the commonest of those appear, and how
    many sources have none."""
    space, rows = search.space, search.sources[span.start : span.stop]
    scores, nodes, support = (space.by_shrunk if is_shrunk else space.by_cosine)(rows, k)
    table = ranked_table(_ID_COLUMNS, search.ids.take(rows), search.ids, scores, nodes)
    if support is not None:
        table = table.append_column("support", pa.array(support[nodes >= 0]))
    return table, ListConcentration.of(nodes), int((nodes[:, 0] < 0).sum())
