"""Predictions for a table of pairs, one for each of its rows and in their order."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from graem_dask._cluster.blocks import Each, PerWorker, map_blocks
from graem_dask._cluster.runner import Runner
from graem_dask._events import Reporter
from graem_dask._ingest.accounts import FEW_SHARED
from graem_dask._ingest.columns import PAIRS
from graem_dask._ingest.ids import UNKNOWN
from graem_dask._ingest.parts import Part
from graem_dask._ingest.reader import Table, over_parts, read_part
from graem_dask._serve.output import TableOutput
from graem_dask._serve.predictor import Predictor
from graem_dask._settings import SIDES
from graem_dask._store.model import StoredModel


class _TextIdsError(Exception):
    """A column that began as integers goes on with text. Its argument is the side."""


def predict(
    runner: Runner, model: StoredModel, table: Table, output: TableOutput, reporter: Reporter
) -> dict[str, Any]:
    runner.check_visible(model.group.root, table.files[-1])
    with_std = model.has("user", "variance/factors")
    predictors = PerWorker.calling(runner, Predictor.load, model, with_std)
    id_types = dict(
        zip(
            SIDES,
            runner.fetch_one(runner.task(_id_types, predictors[0], home=0), predictors),
            strict=True,
        )
    )
    counts: Counter[str] = Counter()

    def batches(parts: list[Part]) -> Iterator[pa.Table]:
        counts.clear()
        # A few parts at a time, so that predictions do not pile up while they wait to be written.
        for first in range(0, len(parts), runner.threads):
            some = parts[first : first + runner.threads]
            tasks = map_blocks(
                runner, len(some), _predict_part, Each(some), Each(predictors), id_types
            )
            for batch, warnings in (
                batch for part in runner.fetch(tasks, predictors) for batch in part
            ):
                counts.update(pairs=len(batch), cold=batch["cold"].combine_chunks().true_count)
                reporter.warn(*warnings)
                yield batch
            reporter.progress("predicting", first + len(some), len(parts))

    def write(parts: list[Part]) -> None:
        columns = [*id_types.items(), ("prediction", pa.float64()), ("cold", pa.bool_())]
        if with_std:
            columns.append(("std", pa.float64()))
        try:
            output.write(pa.schema(columns), batches(parts))
        except _TextIdsError as error:
            id_types[error.args[0]] = pa.large_string()
            write(parts)

    with reporter.phase("predict"):
        over_parts(table, write, reporter)
    if counts["cold"] > (1 - FEW_SHARED) * counts["pairs"]:
        reporter.warn(
            f"{table.source}: {counts['cold']:,} of its {counts['pairs']:,} pairs have an unknown "
            "user or item; check the columns, and that ids are spelt as in the ratings"
        )
    return {"pairs": counts["pairs"], "cold": counts["cold"]}


def _id_types(predictor: Predictor) -> list[pa.DataType]:
    return [predictor.users.ids.type, predictor.items.ids.type]


def _predict_part(
    part: Part, predictor: Predictor, id_types: dict[str, pa.DataType]
) -> list[tuple[pa.Table, Sequence[str]]]:
    tables = []
    for batch in read_part(part, PAIRS):
        columns = {"user": batch.first.values(), "item": batch.second.values()}
        for side, ids in columns.items():
            if ids.type != id_types[side] == pa.int64():
                raise _TextIdsError(side)
        users, items = predictor.users.rows_of(batch.first), predictor.items.rows_of(batch.second)
        columns["prediction"] = predictor.predict(users, items)
        columns["cold"] = np.minimum(users, items) == UNKNOWN
        if predictor.noise:
            columns["std"] = predictor.std(users, items)
        tables.append((pa.table(columns), batch.warnings))
    return tables
