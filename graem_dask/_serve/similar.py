"""Each node's nearest others, by the cosine of their factors: for ratings, centred ones."""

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
from graem_dask._kernels.lists import best_columns
from graem_dask._progress import Reporter
from graem_dask._serve.crowding import Crowding
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.output import Sink
from graem_dask._serve.ranking import over_blocks, ranked_schema, ranked_table, spans_of
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.id_index import IdIndex
from graem_dask._tables.ids import UNKNOWN
from graem_dask._tables.messages import listed

_NAMES = "source", "target"


class _Space(NamedTuple):
    ids: pa.Array
    directions: Matrix
    asked: Indices  # rows
    targets: Offsets  # the rows that a list may hold


class _Extent(NamedTuple):
    examples: pa.Array  # of the side's ids
    asked: int  # of which the model knows so many
    targets: int

    @staticmethod
    def of(space: _Space) -> "_Extent":
        return _Extent(pa.concat_arrays([space.ids[:3]]), len(space.asked), len(space.targets))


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
    runner.check_visible(model.probe)
    with reporter.phase("similar"):
        space = runner.task(_load, model, side, asked, min_ratings, home=0)
        examples, count, targets = runner.fetch_one(
            runner.task(_Extent.of, result_of(space), home=0), keep=[space]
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
        found, rows = min(k, targets, model.size(side) - 1), 0
        crowding = Crowding()

        def batches() -> Iterator[pa.Table]:
            nonlocal rows
            spans = spans_of(count, found, runner.threads)
            for table, own in over_blocks(runner, spans, reporter, _rank, result_of(space), found):
                rows += len(table)
                crowding.add(own)
                yield table

        sink.write(ranked_schema(_NAMES, [examples.type] * 2), batches() if found else ())
        crowding.report(model, side, k, reporter)
    return {"side": side, "nodes": count, "k": k, "rows": rows}


def _load(model: StoredModel, side: Side, asked: pa.Array | None, min_ratings: int) -> _Space:
    known, factors = IdIndex.of(model, side, is_held=True), model.array(side, "factors").read()
    ids = known.take(np.arange(len(factors)))
    counts = model.array(side, "rating_counts").read()
    directions = unit_rows(served_objective(model).for_cosines(factors, counts))
    rows = np.arange(len(ids), dtype=np.int32) if asked is None else known.find(asked)
    return _Space(ids, directions, rows[rows != UNKNOWN], np.flatnonzero(counts >= min_ratings))


def _rank(span: range, space: _Space, k: int) -> tuple[pa.Table, Crowding]:
    ids, rows, targets = space.ids, space.asked[span.start : span.stop], space.directions
    own = sp.csr_array(
        (np.ones(len(rows), bool), rows, np.arange(len(rows) + 1)), (len(rows), len(ids))
    )
    if len(space.targets) < len(ids):
        own, targets = own[:, space.targets], targets[space.targets]
    scores, columns = best_columns(space.directions[rows], targets, own, k)
    columns = np.where(columns < 0, -1, space.targets[columns]).astype(np.int32)
    table = ranked_table(_NAMES, ids.take(rows), ids, scores.clip(-1, 1), columns)
    return table, Crowding.of(columns)
