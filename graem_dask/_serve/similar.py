"""Similar users or items, by the cosine of their factors. A rating model's are centred first."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._cluster.refs import result_of
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._kernels.dense import unit_rows
from graem_dask._kernels.jit import Indices, Matrix, Offsets
from graem_dask._kernels.lists import top_k_columns
from graem_dask._progress import Reporter
from graem_dask._serve.crowding import ListConcentration
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.output import Sink
from graem_dask._serve.ranking import batch_ranges, map_in_waves, ranked_schema, ranked_table
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.id_index import IdIndex
from graem_dask._tables.ids import UNKNOWN
from graem_dask._tables.messages import listed

_ID_COLUMNS = "source", "target"


class _Embeddings(NamedTuple):
    """One side's vectors for a cosine search, with the queries and the candidates."""

    ids: pa.Array
    directions: Matrix  # unit vectors
    asked: Indices  # the rows of the query nodes
    targets: Offsets  # the rows of the candidates


def similar(
    runner: Runner,
    model: StoredModel,
    side: Side,
    k: int,
    asked: pa.Array | None,
    sink: Sink,
    reporter: Reporter,
    min_ratings: int = 0,
) -> dict[str, Any]:
    """Write the k most similar users or items to each id in `asked`, by default to all, and return
    a summary. Only nodes with at least `min_ratings` ratings are candidates."""
    runner.check_visible(model.probe)
    with reporter.phase("similar"):
        space = runner.task(_load, model, side, asked, min_ratings, home=0)
        examples, count, targets = runner.fetch_one(
            runner.task(_describe, result_of(space), home=0), keep=[space]
        )
        if asked is not None and count < len(asked):
            finding = (
                f"the model knows {count:,} of the {len(asked):,} {side}s that were asked for, "
                f"such as {listed(asked[:3])}; it has {listed(examples)}"
            )
            if not count:
                raise InputError(finding)
            reporter.warn(finding)
        if not targets:
            raise InputError(f"no {side} has {min_ratings:,} ratings; lower --min-ratings")
        length, rows = min(k, targets, model.size(side) - 1), 0
        concentration = ListConcentration()

        def batches() -> Iterator[pa.Table]:
            nonlocal rows
            spans = batch_ranges(count, length, runner.threads)
            results = map_in_waves(runner, spans, reporter, _nearest, result_of(space), length)
            for table, of_batch in results:
                rows += len(table)
                concentration.add(of_batch)
                yield table

        sink.write(ranked_schema(_ID_COLUMNS, [examples.type] * 2), batches() if length else ())
        concentration.report(model, side, k, reporter)
    return {"side": side, "nodes": count, "k": k, "rows": rows}


def _load(model: StoredModel, side: Side, asked: pa.Array | None, min_ratings: int) -> _Embeddings:
    """Read a side's factors as unit vectors, and find the rows of the known query ids and of the
    candidates."""
    known, factors = IdIndex.of(model, side, in_memory=True), model.array(side, "factors").read()
    ids = known.take(np.arange(len(factors)))
    counts = model.array(side, "rating_counts").read()
    directions = unit_rows(served_objective(model).factors_for_similarity(factors, counts))
    rows = np.arange(len(ids), dtype=np.int32) if asked is None else known.find(asked)
    return _Embeddings(
        ids, directions, rows[rows != UNKNOWN], np.flatnonzero(counts >= min_ratings)
    )


def _describe(space: _Embeddings) -> tuple[pa.Array, int, int]:
    """Return a few example ids, the number of known query nodes, and the number of candidates."""
    # The slice is copied, or all ids would be sent to the client with it.
    return pa.concat_arrays([space.ids[:3]]), len(space.asked), len(space.targets)


def _nearest(span: range, space: _Embeddings, k: int) -> tuple[pa.Table, ListConcentration]:
    """Return a table of the k nearest candidates, by cosine, to each query in `span`, and how often
    the commonest of them appear. A node is never listed as similar to itself."""
    ids, rows, targets = space.ids, space.asked[span.start : span.stop], space.directions
    entries = np.ones(len(rows), bool), rows, np.arange(len(rows) + 1)
    itself = sp.csr_array(entries, (len(rows), len(ids)))
    if len(space.targets) < len(ids):
        itself, targets = itself[:, space.targets], targets[space.targets]
    scores, columns = top_k_columns(space.directions[rows], targets, itself, k)
    columns = np.where(columns < 0, -1, space.targets[columns]).astype(np.int32)
    table = ranked_table(_ID_COLUMNS, ids.take(rows), ids, scores.clip(-1, 1), columns)
    return table, ListConcentration.of(columns)
