"""`graem split`. Workers read the table twice: to find the cut-off, and to write its rows."""

import re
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
from graem_dask._ids.arrays import node_keys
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
from graem_dask._tables.kinds import Reading
from graem_dask._tables.messages import for_summary, warn_of_left_out
from graem_dask._tables.parts import OTHER_LINES, Part
from graem_dask._tables.reader import Table, open_table, run_on_parts
from graem_dask._tables.sources import Source, check_apart

_SETS = "train", "test"
_SAMPLED_POSITIONS = 4096  # of each batch, evenly spaced in order, from which the cut-off is found


class _BatchScan(NamedTuple):
    """What the first pass learns about one batch of rows."""

    rows: int
    schema: pa.Schema
    positions: Array  # a sorted sample of the rows' hashes or times
    left_out: Counter[str]
    warnings: list[str]


class _SplitPlan(NamedTuple):
    """What the second pass needs: which rows are test rows, and how and where to write."""

    settings: SplitSettings
    test: Holdout
    schema: pa.Schema
    out: Location
    is_one_file: bool
    event_name: str


def open_for_split(
    source: Source, read: ReadSettings, settings: SplitSettings, out: Location
) -> Table:
    """Open the table to be split, and check that it does not overlap the output files."""
    for half in (out / f"{name}.parquet" for name in _SETS):
        check_apart(source, half)
        for path in source.paths:
            check_apart(Source.of(half), path)
    data = DataSettings(**read.model_dump(), weight_column=settings.weight_column)
    table = open_ratings(source, data, settings.objective)
    if settings.by == "random":
        return table
    return open_table(source, replace(table.reading, needs_times="--by time"))


def split(
    runner: Runner, table: Table, settings: SplitSettings, out: Location, reporter: Reporter
) -> dict[str, Any]:
    """Split a table into `train.parquet` and `test.parquet` in `out`, by hash or by time.

    Returns the row counts and the cut-off time. If writing fails, both outputs are removed.
    """
    event_name = table.columns.get("event", "")
    if re.fullmatch(r"|user|item|rating|timestamp|weight|column [0-9]+", event_name):
        event_name = "event_type"

    def scan_all(parts: list[Part]) -> tuple[list[Part], list[_BatchScan]]:
        tasks = [
            runner.task(_scan_part, part, table.reading, settings, event_name) for part in parts
        ]
        return parts, [scan for found in runner.fetch(tasks) for scan in found]

    with reporter.phase("split"), scratch_folder(out, None) as scratch:
        check_shared_folder(runner, scratch, table.files[-1])
        parts, scans = run_on_parts(table, scan_all, reporter)
        left_out = sum((scan.left_out for scan in scans), Counter[str]())
        reporter.warn(*(warning for scan in scans for warning in scan.warnings))
        warn_of_left_out(table, left_out, reporter)
        scans = [scan for scan in scans if scan.rows]
        last = _last_training_position(scans, settings, table.source)
        test = Holdout(settings.by, start=np.nextafter(last, np.inf), seed=settings.seed)
        schema = _common_schema([scan.schema for scan in scans])
        plan = _SplitPlan(settings, test, schema, out, len(scans) == 1, event_name)
        writes = [runner.task(_write, part, table.reading, plan, n) for n, part in enumerate(parts)]
        _clear(out)
        try:
            counts = np.sum(runner.fetch(writes), axis=0).tolist()
        except BaseException:
            _clear(out)
            raise
    return dict(zip(_SETS, counts, strict=True)) | {
        "by": settings.by,
        "last_training_time": last if settings.by == "time" else None,
        "left_out": for_summary({why: n for why, n in left_out.items() if why not in OTHER_LINES}),
        "out": str(out),
    }


def _clear(out: Location) -> None:
    """Remove the training and test outputs from `out`."""
    for name in _SETS:
        (out / f"{name}.parquet").remove()


def _last_training_position(
    scans: list[_BatchScan], settings: SplitSettings, source: Source
) -> float:
    """Return the cut-off: the largest hash or time that goes into the training set.

    Rows with equal positions stay together, and neither set is left empty.
    """
    positions = np.concatenate([[], *(scan.positions for scan in scans)])
    if len(distinct := np.unique(positions)) < 2:
        unit = "times" if settings.by == "time" else "pairs"
        raise InputError(f"{source} has fewer than two different {unit}, so it cannot be split")
    if settings.by == "random":  # so that a pair stays on its side as the table grows
        return float(np.clip(1 - settings.test_share, distinct[0], np.nextafter(distinct[-1], 0)))
    weights = [np.full(len(scan.positions), scan.rows / len(scan.positions)) for scan in scans]
    rows = np.concatenate(weights)
    last = np.quantile(positions, 1 - settings.test_share, weights=rows, method="inverted_cdf")
    return float(min(last, distinct[-2]))


def _batches(part: Part, reading: Reading) -> Iterator[Batch]:
    """Read a part's batches, without incomplete rows, or those of a kind that is left out."""
    return (batch.complete(reading.kind) for batch in read_part(part, reading))


def _keys_and_times(batch: Batch) -> tuple[Array, Array | None]:
    """Return the hash of each row's user-item pair, and the rows' times if there are any."""
    users, items = (node_keys(end.ids)[end.codes] for end in (batch.first, batch.second))
    return pair_key(users, items), batch.times


def _scan_part(
    part: Part, reading: Reading, settings: SplitSettings, event_name: str
) -> list[_BatchScan]:
    """Return each batch's row count, output schema and a sample of its sorted hashes or times."""
    holdout, scans = Holdout(settings.by, seed=settings.seed), []
    for batch in _batches(part, reading):
        positions = np.sort(holdout.positions(*_keys_and_times(batch)))
        rows = len(positions)
        sample = positions[np.linspace(0, rows - 1, min(rows, _SAMPLED_POSITIONS)).astype(int)]
        schema = _as_table(batch, settings, event_name).schema
        scans.append(_BatchScan(rows, schema, sample, batch.left_out, [*batch.warnings]))
    return scans


def _as_table(batch: Batch, settings: SplitSettings, event_name: str) -> pa.Table:
    """Convert a batch to the output columns: user, item, and any rating, timestamp, kind of event
    and weight. The last two keep their names, so that the same flags read the output."""
    columns = {"user": batch.first.values(), "item": batch.second.values(), "rating": batch.numbers}
    if (times := batch.times) is not None:
        is_read = np.isfinite(times)
        times = np.where(is_read, times, 0)
        seconds = times if (times % 1).any() else times.astype(np.int64)
        columns["timestamp"] = pa.array(seconds, mask=~is_read)
    columns[event_name] = batch.kinds and batch.kinds.values()
    columns[settings.weight_column or "weight"] = batch.weights
    return pa.table({name: column for name, column in columns.items() if column is not None})


def _common_schema(schemas: list[pa.Schema]) -> pa.Schema:
    """Merge the batches' schemas. Where they differ, integers give way to text or to floats."""
    kinds: dict[str, pa.DataType] = {}
    for column in (column for schema in schemas for column in schema):
        if kinds.get(column.name, pa.int64()) == pa.int64():
            kinds[column.name] = column.type
    return pa.schema(kinds)


def _write(part: Part, reading: Reading, plan: _SplitPlan, number: int) -> Array:
    """Write part `number` to the training and test Parquet files, and return both row counts."""
    counts = np.zeros(len(_SETS), int)
    batches = (batch for batch in _batches(part, reading) if len(batch.first.codes))
    for index, batch in enumerate(batches):
        rows, is_test = (
            _as_table(batch, plan.settings, plan.event_name),
            plan.test.contains(*_keys_and_times(batch)),
        )
        rows = rows.cast(pa.schema([plan.schema.field(name) for name in rows.column_names]))
        # Joining an empty table adds, as nulls, the columns that this batch lacks.
        rows = pa.concat_tables([plan.schema.empty_table(), rows], promote_options="default")
        for at, (name, chosen) in enumerate(zip(_SETS, (~is_test, is_test), strict=True)):
            file = plan.out / f"{name}.parquet"
            file = file if plan.is_one_file else file / f"part-{number:05}-{index:05}.parquet"
            with file.writing() as written:
                pq.write_table(rows.filter(chosen), written)
            counts[at] += chosen.sum()
    return counts
