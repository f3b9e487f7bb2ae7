"""Each node's nearest others, by the cosine of their centred factors."""

from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._cluster.runner import Runner, result_of
from graem_dask._errors import InputError
from graem_dask._events import Reporter
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._serve.output import Sink
from graem_dask._serve.ranking import best_columns, over_blocks
from graem_dask._serve.recommend import ranked_schema, ranked_table
from graem_dask._settings import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN, find, from_stored
from graem_dask._tables.messages import listed

_NAMES = "source", "target"
_Space = tuple[pa.Array, Matrix, Indices]  # ids, directions, and the rows that are asked for


def similar(
    runner: Runner,
    model: StoredModel,
    side: Side,
    k: int,
    asked: pa.Array | None,
    sink: Sink,
    reporter: Reporter,
) -> dict[str, Any]:
    runner.check_visible(model.group.root)
    with reporter.phase("similar"):
        space = runner.task(_load, model, side, asked, home=0)
        examples, count = runner.fetch_one(
            runner.task(_survey, result_of(space), home=0), keep=[space]
        )
        if asked is not None and count < len(asked):
            finding = (
                f"the model knows {count:,} of the {len(asked):,} {side}s that were asked for, "
                f"such as {listed(asked[:3])}; it has {listed(examples)}"
            )
            if not count:
                raise InputError(finding)
            reporter.warn(finding)
        found = min(k, model.summary[f"{side}s"] - 1)
        tables = (
            over_blocks(runner, count, found, reporter, _rank, result_of(space), found)
            if found
            else ()
        )
        sink.write(ranked_schema(_NAMES, [examples.type] * 2), tables)
    return {"side": side, "nodes": count, "k": k, "rows": count * found}


def _load(model: StoredModel, side: Side, asked: pa.Array | None) -> _Space:
    ids, factors = from_stored(model.array(side, "ids").read()), model.array(side, "factors").read()
    factors -= factors[model.array(side, "rating_counts").read() > 0].mean(axis=0, dtype=np.float64)
    factors /= np.maximum(np.linalg.norm(factors, axis=1, keepdims=True), 1e-30)
    rows = np.arange(len(ids), dtype=np.int32) if asked is None else find(asked, ids)
    return ids, factors, rows[rows != UNKNOWN]


def _survey(space: _Space) -> tuple[pa.Array, int]:
    return pa.concat_arrays([space[0][:3]]), len(space[2])


def _rank(span: range, space: _Space, k: int) -> pa.Table:
    ids, directions, rows = *space[:2], space[2][span.start : span.stop]
    own = sp.csr_array(
        (np.ones(len(rows), bool), rows, np.arange(len(rows) + 1)), (len(rows), len(ids))
    )
    scores, columns = best_columns(directions[rows], directions, own, k)
    return ranked_table(_NAMES, ids.take(rows), ids, scores.clip(-1, 1), columns)
