"""The job of `graem split`. Workers read the table twice: to survey it, and to write its rows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._holdout import Holdout
from graem_dask._ingest.inputs import open_ratings
from graem_dask._jobs.data import check_shared_folder
from graem_dask._kernels.keys import pair_key
from graem_dask._progress import Reporter
from graem_dask._settings.commands import SplitSettings
from graem_dask._settings.data import DataSettings, ReadSettings
from graem_dask._store.arrays import Array
from graem_dask._store.location import Location
from graem_dask._store.scratch import scratch_folder
from graem_dask._tables.batches import Batch, read_part
from graem_dask._tables.ids import node_keys
from graem_dask._tables.kinds import Reading
from graem_dask._tables.messages import warn_of_left_out
from graem_dask._tables.parts import OTHER_LINES, Part
from graem_dask._tables.reader import Table, open_table, over_parts
from graem_dask._tables.sources import Source, check_apart

_HALVES = "train", "test"
_PLACES = 4096  # of a batch's rows in order, from which the cut is found


class _Survey(NamedTuple):
    """Of one batch."""

    rows: int
    schema: pa.Schema
    places: Array
    left_out: Counter[str]
    warnings: list[str]


class _Cut(NamedTuple):
    settings: SplitSettings
    test: Holdout
    schema: pa.Schema
    out: Location
    is_one_file: bool


def open_for_split(
    source: Source, read: ReadSettings, settings: SplitSettings, out: Location
) -> Table:
    for half in (out / f"{name}.parquet" for name in _HALVES):
        check_apart(source, half)
        for path in source.paths:
            check_apart(Source.of(half), path)
    data = DataSettings(**read.model_dump(), weight_column=settings.weight_column)
    table = open_ratings(source, data, None)
    if settings.by == "random":
        return table
    return open_table(source, replace(table.reading, needs_times="--by time"))


def split(
    runner: Runner, table: Table, settings: SplitSettings, out: Location, reporter: Reporter
) -> dict[str, Any]:
    def survey(parts: list[Part]) -> tuple[list[Part], list[_Survey]]:
        tasks = [runner.task(_survey, part, table.reading, settings) for part in parts]
        return parts, [own for found in runner.fetch(tasks) for own in found]

    with reporter.phase("split"), scratch_folder(out, None) as scratch:
        check_shared_folder(runner, scratch, table.files[-1])
        parts, surveys = over_parts(table, survey, reporter)
        left_out = sum((own.left_out for own in surveys), Counter[str]())
        reporter.warn(*(warning for own in surveys for warning in own.warnings))
        warn_of_left_out(str(table.source), left_out, reporter)
        surveys = [own for own in surveys if own.rows]
        last = _last_of_training(surveys, settings, table.source)
        test = Holdout(settings.by, start=np.nextafter(last, np.inf), seed=settings.seed)
        cut = _Cut(settings, test, _common([own.schema for own in surveys]), out, len(surveys) == 1)
        writes = [runner.task(_write, part, table.reading, cut, n) for n, part in enumerate(parts)]
        _clear(out)
        try:
            counts = np.sum(runner.fetch(writes), axis=0).tolist()
        except BaseException:
            _clear(out)
            raise
    return dict(zip(_HALVES, counts, strict=True)) | {
        "by": settings.by,
        "last_training_time": last if settings.by == "time" else None,
        "left_out": {why: n for why, n in left_out.items() if why not in OTHER_LINES},
        "out": str(out),
    }


def _clear(out: Location) -> None:
    for name in _HALVES:
        (out / f"{name}.parquet").remove()


def _last_of_training(surveys: list[_Survey], settings: SplitSettings, source: Source) -> float:
    """Rows with equal places stay together."""
    places = np.concatenate([[], *(own.places for own in surveys)])
    if len(distinct := np.unique(places)) < 2:
        unit = "times" if settings.by == "time" else "pairs"
        raise InputError(f"{source} has fewer than two different {unit}, so it cannot be split")
    if settings.by == "random":  # so that a pair stays on its side as the table grows
        return float(np.clip(1 - settings.test_share, distinct[0], np.nextafter(distinct[-1], 0)))
    rows = np.concatenate([np.full(len(own.places), own.rows / len(own.places)) for own in surveys])
    last = np.quantile(places, 1 - settings.test_share, weights=rows, method="inverted_cdf")
    return float(min(last, distinct[-2]))


def _batches(part: Part, reading: Reading) -> Iterator[Batch]:
    return (own.without(~own.is_complete(), "incomplete") for own in read_part(part, reading))


def _keys_and_times(batch: Batch) -> tuple[Array, Array | None]:
    users, items = (node_keys(end.ids)[end.codes] for end in (batch.first, batch.second))
    return pair_key(users, items), batch.times


def _survey(part: Part, reading: Reading, settings: SplitSettings) -> list[_Survey]:
    surveys = []
    for batch in _batches(part, reading):
        places = np.sort(
            Holdout(settings.by, seed=settings.seed).positions(*_keys_and_times(batch))
        )
        some = places[np.linspace(0, len(places) - 1, min(len(places), _PLACES)).astype(int)]
        schema = _as_table(batch, settings).schema
        surveys.append(_Survey(len(places), schema, some, batch.left_out, [*batch.warnings]))
    return surveys


def _as_table(batch: Batch, settings: SplitSettings) -> pa.Table:
    columns = {"user": batch.first.values(), "item": batch.second.values(), "rating": batch.numbers}
    if (times := batch.times) is not None:
        is_read = np.isfinite(times)
        times = np.where(is_read, times, 0)
        seconds = times if (times % 1).any() else times.astype(np.int64)
        columns["timestamp"] = pa.array(seconds, mask=~is_read)
    columns[settings.weight_column or "weight"] = batch.weights
    return pa.table({name: own for name, own in columns.items() if own is not None})


def _common(schemas: list[pa.Schema]) -> pa.Schema:
    """Where batches differ, whole numbers give way to text or to fractions."""
    kinds: dict[str, pa.DataType] = {}
    for column in (column for schema in schemas for column in schema):
        if kinds.get(column.name, pa.int64()) == pa.int64():
            kinds[column.name] = column.type
    return pa.schema(kinds)


def _write(part: Part, reading: Reading, cut: _Cut, number: int) -> Array:
    counts = np.zeros(len(_HALVES), int)
    for place, batch in enumerate(own for own in _batches(part, reading) if len(own.first.codes)):
        rows, is_test = _as_table(batch, cut.settings), cut.test.contains(*_keys_and_times(batch))
        rows = pa.concat_tables(
            [cut.schema.empty_table(), _cast(rows, cut.schema)], promote_options="default"
        )
        for at, (name, chosen) in enumerate(zip(_HALVES, (~is_test, is_test), strict=True)):
            file = cut.out / f"{name}.parquet"
            file = file if cut.is_one_file else file / f"part-{number:05}-{place:05}.parquet"
            with file.writing() as written:
                pq.write_table(rows.filter(chosen), written)
            counts[at] += chosen.sum()
    return counts


def _cast(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    return rows.cast(pa.schema([schema.field(name) for name in rows.column_names]))
