"""Predictions for a table of pairs, one for each of its rows and in their order."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from graem_dask._cluster.blocks import Place, each, map_blocks
from graem_dask._cluster.refs import result_of
from graem_dask._cluster.runner import Runner
from graem_dask._ids.arrays import UNKNOWN
from graem_dask._progress import Reporter
from graem_dask._serve.output import TableOutput
from graem_dask._serve.overlap import Overlap
from graem_dask._serve.predictor import Predictor, start_predictors
from graem_dask._sides import SIDES, Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.batches import read_part
from graem_dask._tables.kinds import Reading
from graem_dask._tables.messages import warn_of_left_out
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import Table, run_on_parts


class _TextIdsError(Exception):
    """A column of ids has text where the output expects integers. Its argument is the side."""


def predict(
    runner: Runner, model: StoredModel, table: Table, output: TableOutput, reporter: Reporter
) -> dict[str, Any]:
    """Write a prediction for each user-item pair of `table`, in order, with a cold-start flag and,
    from a sampled model, a standard deviation. Return the counts of all pairs and of cold-start
    ones."""
    runner.check_visible(model.probe, table.files[-1])
    with_std = model.has("user", "variance/factors")
    predictors = start_predictors(runner, model, with_std)
    types = runner.task(_id_types, result_of(predictors.at(Place(0))), home=0)
    id_types = dict(zip(SIDES, runner.fetch_one(types), strict=True))
    overlaps: list[Overlap] = []

    def batches(parts: list[Part]) -> Iterator[pa.Table]:
        """Yield the parts' predictions in order, as the workers compute them."""
        overlaps.clear()
        shared = table.reading, each(predictors), id_types
        # A few parts at a time, so that predictions do not pile up while they wait to be written.
        wave = runner.threads  # read once, since workers come and go
        for first in range(0, len(parts), wave):
            some = parts[first : first + wave]
            tasks = map_blocks(runner, len(some), _predict_part, each(some), *shared)
            for tables, found in runner.fetch(tasks, predictors):
                overlaps.append(found)
                yield from tables
            reporter.progress("predicting", first + len(some), len(parts))

    def write(parts: list[Part]) -> None:
        """Write all predictions. If a column of integer ids proves to hold text too, start again
        with it as text."""
        columns = [*id_types.items(), ("prediction", pa.float64()), ("cold", pa.bool_())]
        if with_std:
            columns.append(("std", pa.float64()))
        try:
            output.write(pa.schema(columns), batches(parts))
        except _TextIdsError as error:
            id_types[error.args[0]] = pa.large_string()
            write(parts)

    with reporter.phase("predict"):
        run_on_parts(table, write, reporter)
    overlap = Overlap.total(overlaps)
    overlap.report(table.source, reporter)
    warn_of_left_out(table, overlap.counts, reporter)
    return {"pairs": overlap.counts["pairs"], "cold": overlap.counts["cold"]}


def _id_types(predictor: Predictor) -> list[pa.DataType]:
    return [predictor.users.examples.type, predictor.items.examples.type]


def _predict_part(
    part: Part, reading: Reading, predictor: Predictor, id_types: dict[Side, pa.DataType]
) -> tuple[list[pa.Table], Overlap]:
    """Return the predictions for one part of a table, a table for each batch, and the counts of its
    known ids. Raise `_TextIdsError` if its ids do not fit `id_types`."""
    tables, overlap = [], Overlap()
    for batch in read_part(part, reading):
        columns = {"user": batch.first.values(), "item": batch.second.values()}
        for side in SIDES:
            if columns[side].type != id_types[side] == pa.int64():
                raise _TextIdsError(side)
        users, items = overlap.look_up(batch, predictor)
        columns["prediction"] = predictor.predict(users, items)
        columns["cold"] = np.minimum(users, items) == UNKNOWN
        if predictor.noise:
            columns["std"] = predictor.std(users, items)
        tables.append(pa.table(columns))
    return tables, overlap
