"""The first pass over a table: each batch goes to scratch, coded against its own small dictionary.

Files are parsed only here, so every fault in them shows before anything is written for good.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._ids.arrays import (
    IdColumn,
    canonical,
    has_decimals,
    same_type,
    whole_floats_as_integers,
)
from graem_dask._ingest.codes import sample_values
from graem_dask._ingest.records import Axis, Records, RecordType, fields_of, make_records, take
from graem_dask._ingest.time_decay import TimeDecay
from graem_dask._ingest.times import TimeCounts, TimeOptions
from graem_dask._kernels.jit import Offsets
from graem_dask._settings.data import OTHER_KINDS
from graem_dask._store.location import Location
from graem_dask._tables.batches import Batch, read_part
from graem_dask._tables.events import MOST_KINDS
from graem_dask._tables.kinds import EDGES, EVENTS, RATINGS, Reading, TableKind
from graem_dask._tables.messages import for_summary
from graem_dask._tables.parts import OTHER_LINES, Part
from graem_dask._tables.reader import Table
from graem_dask._timeline import Timeline

_SAMPLED_IDS = 64
_MOST_WARNINGS = 5  # of one table's rows
_NO_TIMES = TimeOptions()


class IdSample(NamedTuple):
    """An evenly spaced sample of the ids that a batch uses, for choosing shard boundaries."""

    ids: pa.Array
    distinct: int  # the number of distinct ids in the batch

    @property
    def is_text(self) -> bool:
        return bool(self.ids.type != pa.int64())


@dataclass(frozen=True)
class StagedBatch:
    """One parsed batch in scratch storage: its records, and the id dictionaries for their codes."""

    folder: Location
    is_graph: bool  # a graph's rows and columns share one dictionary
    record_type: RecordType
    entries: int
    samples: dict[Axis, IdSample]
    file: int | None = None  # a number for its records, if they are to be kept

    def sample(self, axis: Axis) -> IdSample:
        """Return the sample of the batch's row ids or column ids. A graph has one for both."""
        return self.samples["row" if self.is_graph else axis]

    def records(self) -> Records:
        """Read the batch's records back from scratch. Their rows and columns are local codes."""
        records = np.frombuffer((self.folder / "records").read(), self.record_type)
        if self.file is None:
            return records
        fields = {name: records[name] for name in fields_of(self.record_type)}
        return make_records(**fields, file=np.array(self.file))

    def write_dictionary(self, axis: Axis, ids: pa.Array, counts: Offsets) -> None:
        """Write the ids that the codes of `axis` index, with their counts, and take a sample."""
        table = to_bytes(pa.table({"id": ids, "count": counts}))
        (self.folder / f"{axis}-ids").write(table, durable=False)
        used = canonical(ids.filter(counts > 0))
        picks = np.linspace(0, len(used) - 1, _SAMPLED_IDS if len(used) else 0).astype(int)
        self.samples[axis] = IdSample(used.take(picks), len(used))

    def dictionary(self, axis: Axis) -> pa.Table:
        """Read the table of `id` and `count` that the codes in the records' `axis` field index."""
        return from_bytes((self.folder / f"{'row' if self.is_graph else axis}-ids").read())


class IdSpelling(Enum):
    """How a batch's column of ids was written, where that decides whether they are integers."""

    WHOLE_FLOATS = auto()  # all were like "7.0", and were read as integers
    DECIMALS = auto()  # some have a decimal point, and were kept as text


@dataclass
class StagedPart:
    """The batches that one task staged, with the counts and warnings from reading them."""

    batches: list[StagedBatch] = field(default_factory=list)
    rows: Counter[str] = field(default_factory=Counter)  # how many were read, and left out why
    warnings: list[str] = field(default_factory=list)
    times: list[TimeCounts] = field(default_factory=list)  # if they are to be counted
    values: Counter[float] = field(default_factory=Counter)  # the extreme ratings of a sample
    spelling: set[tuple[Axis, IdSpelling]] = field(default_factory=set)
    kinds: Counter[str] = field(default_factory=Counter)  # the rows of each kind of event
    has_dislikes: bool = False

    @staticmethod
    def joined(parts: list["StagedPart"]) -> "StagedPart":
        """Put consecutive parts together, keeping only the first few warnings."""
        whole = StagedPart()
        for part in parts:
            whole.batches += part.batches
            whole.rows += part.rows
            whole.warnings = [*dict.fromkeys(whole.warnings + part.warnings)][:_MOST_WARNINGS]
            whole.times += part.times
            whole.values += part.values
            whole.spelling |= part.spelling
            whole.kinds += part.kinds
            whole.has_dislikes |= part.has_dislikes
        return whole


@dataclass(frozen=True)
class StagedTable:
    """All staged batches of one input table, with counts of the rows read and left out."""

    table: Table
    batches: list[StagedBatch]
    rows: Counter[str]
    facts: dict[str, Any] = field(default_factory=dict)  # further keys for `account`
    decay: TimeDecay | None = None
    timeline: Timeline | None = None
    spelling: set[tuple[Axis, IdSpelling]] = field(default_factory=set)
    files_read: int | None = None  # if not all
    has_dislikes: bool = False

    @property
    def usable(self) -> int:
        """The number of rows that were read and not left out for any reason."""
        # The total is "read" plus every count of rows left out.
        return 2 * self.rows["read"] - self.rows.total()

    def count_repeats(self, used: int) -> None:
        """Record how many rows were duplicates, given that `used` remain after merging them."""
        self.rows["repeated"] = self.usable - used

    def account(self) -> dict[str, Any]:
        """Return the JSON report on this table: its columns, and the rows used and left out."""
        columns, files = self.table.columns, len(self.table.files)
        others = {kind: self.rows[kind] for kind in OTHER_LINES if self.rows[kind]}
        return {
            "source": str(self.table.source),
            "columns": {"id": columns["id"]} if self.table.reading.is_features else columns,
            "files": files,
            "files_read": files if self.files_read is None else self.files_read,
            "rows": self.rows["read"] - sum(others.values()),
            "used": self.usable,
            "left_out": for_summary(
                {why: n for why, n in self.rows.items() if why not in ("read", *others)}
            ),
            "other_lines": others,
            "example": self.table.example,
            "snapshots": [snapshot.identity for snapshot in self.table.listing.snapshots],
        } | self.facts


def kinds_account(counts: Counter[str], reading: Reading) -> dict[str, Any]:
    """Return the summary's rows and weight of each kind of event, the commonest first."""
    weights = reading.settings.kind_weights
    other, common = weights.get(OTHER_KINDS, 1), sorted(counts, key=lambda k: (-counts[k], k))
    kinds = {k: {"rows": counts[k], "weight": weights.get(k, other)} for k in common[:MOST_KINDS]}
    return {"kinds": kinds} if kinds else {}


def stage_part(
    part: Part,
    reading: Reading,
    folder: Location,
    times: TimeOptions,
    as_text: Collection[Axis],
) -> StagedPart:
    """Parse one part of an input table, and write its batches to scratch under `folder`."""
    staged = stage_batches(read_part(part, reading), reading.kind, folder, as_text, times)
    pa.default_memory_pool().release_unused()  # NumPy, which does the rest, cannot reuse it
    return staged


def stage_batches(
    batches: Iterable[Batch],
    kind: TableKind,
    folder: Location,
    as_text: Collection[Axis],
    times: TimeOptions = _NO_TIMES,
) -> StagedPart:
    """Write each batch's usable rows and id dictionaries to scratch, and gather statistics.

    A graph's edges are written in both directions. `as_text` names the columns in which an id such
    as "7.0" is not to be read as 7.
    """
    result, is_graph = StagedPart(), kind == EDGES
    for number, batch in enumerate(batches):
        batch = batch.usable(kind, with_dislikes=True)
        if times.since is not None and batch.times is not None:
            batch = batch.without(batch.times < times.since, "before_window")
        first = _integer_ids(batch.first, "row", as_text, result.spelling)
        second = _integer_ids(batch.second, "column", as_text, result.spelling)
        batch = replace(batch, first=first, second=second)
        result.warnings += batch.warnings
        result.rows.update(batch.left_out, read=len(batch.first.codes) + batch.left_out.total())
        if kind == RATINGS and batch.numbers is not None:
            result.values += sample_values(batch.numbers)
        if kind == EVENTS and batch.numbers is not None:
            result.has_dislikes |= bool((batch.numbers < 0).any())
        result.kinds += batch.kind_counts
        if times.are_counted and batch.times is not None:
            result.times.append(TimeCounts.of(batch.times, times.half_life))
        records = _records(batch, has_decay=bool(times.half_life))
        dictionaries: dict[Axis, pa.Array] = {"row": batch.first.ids, "column": batch.second.ids}
        if is_graph:
            records, shared_ids = _symmetric_edges(records, batch, result.rows)
            dictionaries = {"row": shared_ids}
        if len(records):
            staged = StagedBatch(folder / str(number), is_graph, records.dtype, len(records), {})
            (staged.folder / "records").write(records.view(np.uint8).data, durable=False)
            for axis, ids in dictionaries.items():
                staged.write_dictionary(axis, ids, np.bincount(records[axis], minlength=len(ids)))
            result.batches.append(staged)
    return result


def _integer_ids(
    column: IdColumn, axis: Axis, as_text: Collection[Axis], spelling: set[tuple[Axis, IdSpelling]]
) -> IdColumn:
    """Turn ids such as "7.0" into integers, if all are like that and `axis` is not in `as_text`.

    Adds to `spelling` whether it did so, or found ids with decimals that stay text.
    """
    ids = column.ids if axis in as_text else whole_floats_as_integers(column.ids)
    if ids is not column.ids:
        spelling.add((axis, IdSpelling.WHOLE_FLOATS))
    elif has_decimals(ids):
        spelling.add((axis, IdSpelling.DECIMALS))
    return IdColumn(column.codes, ids)


def _symmetric_edges(
    records: Records, batch: Batch, rows: Counter[str]
) -> tuple[Records, pa.Array]:
    """Return each usable edge in both directions, and one id dictionary for both ends.

    Self-loops and edges of zero or negative weight are dropped, and counted in `rows`.
    """
    shared = pc.dictionary_encode(pa.concat_arrays(same_type([batch.first.ids, batch.second.ids])))
    codes = shared.indices.to_numpy()
    records["row"] = codes[records["row"]]
    records["column"] = codes[records["column"] + len(batch.first.ids)]
    records = _drop_rows(records, records["row"] == records["column"], "self_loops", rows)
    records = _drop_rows(records, records["value"] < 0, "negative", rows)
    records = _drop_rows(records, records["value"] == 0, "weightless", rows)
    ends = records["row"], records["column"]
    both = make_records(
        row=np.concatenate(ends),
        column=np.concatenate(ends[::-1]),
        value=np.tile(records["value"], 2),
    )
    return both, shared.dictionary


def _records(batch: Batch, has_decay: bool) -> Records:
    """Pack a batch into records. Values default to 1, and so do weights under time decay."""
    ones = np.ones(len(batch.first.codes), np.float32)
    return make_records(
        row=batch.first.codes,
        column=batch.second.codes,
        value=ones if batch.numbers is None else batch.numbers,
        weight=ones if has_decay and batch.weights is None else batch.weights,
        time=batch.times,
    )


def _drop_rows(records: Records, unwanted: np.ndarray, why: str, rows: Counter[str]) -> Records:
    """Return the records that are not `unwanted`, and count the dropped ones in `rows[why]`."""
    if not unwanted.any():
        return records
    rows[why] += int(unwanted.sum())
    return take(records, ~unwanted)


def to_bytes(table: pa.Table) -> memoryview:
    """Serialise an Arrow table as an IPC stream."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return memoryview(sink.getvalue())


def from_bytes(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()
