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

from graem_dask._ingest.codes import sample_values
from graem_dask._ingest.records import Axis, Records, RecordType, make_records, save_records, take
from graem_dask._ingest.time_decay import TimeCounts, TimeDecay
from graem_dask._store.location import Location
from graem_dask._tables.batches import Batch, read_part
from graem_dask._tables.ids import (
    IdColumn,
    canonical,
    has_decimals,
    same_type,
    whole_floats_as_integers,
)
from graem_dask._tables.kinds import EDGES, RATINGS, Reading, TableKind
from graem_dask._tables.parts import OTHER_LINES, Part
from graem_dask._tables.reader import Table

_SAMPLE = 64


class IdSample(NamedTuple):
    """Of the ids that a batch uses."""

    ids: pa.Array
    distinct: int  # how many it uses


@dataclass(frozen=True)
class Staged:
    """One batch in scratch."""

    folder: Location
    square: bool  # a graph's rows and columns share one dictionary
    record_type: RecordType
    entries: int
    samples: dict[Axis, IdSample]

    def sample(self, axis: Axis) -> IdSample:
        return self.samples["row" if self.square else axis]

    def records(self) -> Records:
        return np.frombuffer((self.folder / "records").read(), self.record_type)

    def dictionary(self, axis: Axis) -> pa.Table:
        """The columns `id` and `count`, for the codes in that field of the records."""
        return from_bytes((self.folder / f"{'row' if self.square else axis}-ids").read())


class Spelling(Enum):
    """Of a batch's column of ids."""

    WHOLE_FLOATS = auto()  # all were like "7.0", and were read as integers
    DECIMALS = auto()  # some have a decimal point, and were kept as text


@dataclass
class StagedPart:
    batches: list[Staged] = field(default_factory=list)
    rows: Counter[str] = field(default_factory=Counter)  # how many were read, and left out why
    warnings: list[str] = field(default_factory=list)
    times: list[TimeCounts] = field(default_factory=list)  # under a half-life
    values: Counter[float] = field(default_factory=Counter)  # the extreme ratings of a sample
    spelling: set[tuple[Axis, Spelling]] = field(default_factory=set)


@dataclass(frozen=True)
class StagedTable:
    table: Table
    batches: list[Staged]
    rows: Counter[str]
    facts: dict[str, Any] = field(default_factory=dict)  # what else its account says
    ageing: TimeDecay | None = None
    spelling: set[tuple[Axis, Spelling]] = field(default_factory=set)

    @property
    def usable(self) -> int:
        return 2 * self.rows["read"] - self.rows.total()

    def count_repeats(self, used: int) -> None:
        self.rows["repeated"] = self.usable - used

    def account(self) -> dict[str, Any]:
        columns = self.table.columns
        others = {kind: self.rows[kind] for kind in OTHER_LINES if self.rows[kind]}
        return {
            "source": str(self.table.source),
            "columns": {"id": columns["id"]} if self.table.reading.is_features else columns,
            "rows": self.rows["read"] - sum(others.values()),
            "used": self.usable,
            "left_out": {
                why: n for why, n in self.rows.items() if n and why not in ("read", *others)
            },
            "other_lines": others,
            "example": self.table.example,
            "snapshots": self.table.listing.snapshots,
        } | self.facts


def stage_part(
    part: Part,
    reading: Reading,
    folder: Location,
    half_life: float | None,
    as_text: Collection[Axis],
) -> StagedPart:
    staged = stage_batches(read_part(part, reading), reading.kind, folder, as_text, half_life)
    pa.default_memory_pool().release_unused()  # NumPy, which does the rest, cannot reuse it
    return staged


def stage_batches(
    batches: Iterable[Batch],
    kind: TableKind,
    folder: Location,
    as_text: Collection[Axis],
    half_life: float | None = None,
) -> StagedPart:
    """`as_text` names the columns in which an id such as "7.0" is not to be read as 7."""
    result, square = StagedPart(), kind == EDGES
    for number, batch in enumerate(batches):
        batch = batch.usable(kind)
        first = _with_integers(batch.first, "row", as_text, result.spelling)
        second = _with_integers(batch.second, "column", as_text, result.spelling)
        batch = replace(batch, first=first, second=second)
        result.warnings += batch.warnings
        result.rows.update(batch.left_out, read=len(batch.first.codes) + batch.left_out.total())
        if kind == RATINGS and batch.numbers is not None:
            result.values += sample_values(batch.numbers)
        if half_life and batch.times is not None:
            result.times.append(TimeCounts.of(batch.times, half_life))
        records = _records(batch, is_aged=bool(half_life))
        dictionaries: dict[Axis, pa.Array] = {"row": batch.first.ids, "column": batch.second.ids}
        if square:
            records, shared_ids = _edges(records, batch, result.rows)
            dictionaries = {"row": shared_ids}
        if len(records):
            staged = Staged(folder / str(number), square, records.dtype, len(records), {})
            save_records(staged.folder / "records", records)
            for axis, ids in dictionaries.items():
                counts = np.bincount(records[axis], minlength=len(ids))
                table = to_bytes(pa.table({"id": ids, "count": counts}))
                (staged.folder / f"{axis}-ids").write(table, durable=False)
                used = canonical(ids.filter(counts > 0))
                picks = np.linspace(0, len(used) - 1, _SAMPLE).astype(int)
                staged.samples[axis] = IdSample(used.take(picks), len(used))
            result.batches.append(staged)
    return result


def _with_integers(
    column: IdColumn, axis: Axis, as_text: Collection[Axis], spelling: set[tuple[Axis, Spelling]]
) -> IdColumn:
    ids = column.ids if axis in as_text else whole_floats_as_integers(column.ids)
    if ids is not column.ids:
        spelling.add((axis, Spelling.WHOLE_FLOATS))
    elif has_decimals(ids):
        spelling.add((axis, Spelling.DECIMALS))
    return IdColumn(column.codes, ids)


def _edges(records: Records, batch: Batch, rows: Counter[str]) -> tuple[Records, pa.Array]:
    """Return each usable edge in both directions, and the one dictionary of both ends."""
    shared = pc.dictionary_encode(pa.concat_arrays(same_type([batch.first.ids, batch.second.ids])))
    codes = shared.indices.to_numpy()
    records["row"] = codes[records["row"]]
    records["column"] = codes[records["column"] + len(batch.first.ids)]
    records = _without(records, records["row"] == records["column"], "self_loops", rows)
    records = _without(records, records["value"] < 0, "negative", rows)
    records = _without(records, records["value"] == 0, "weightless", rows)
    ends = records["row"], records["column"]
    both = make_records(
        row=np.concatenate(ends),
        column=np.concatenate(ends[::-1]),
        value=np.tile(records["value"], 2),
    )
    return both, shared.dictionary


def _records(batch: Batch, is_aged: bool) -> Records:
    ones = np.ones(len(batch.first.codes), np.float32)
    return make_records(
        row=batch.first.codes,
        column=batch.second.codes,
        value=ones if batch.numbers is None else batch.numbers,
        weight=ones if is_aged and batch.weights is None else batch.weights,
        time=batch.times,
    )


def _without(records: Records, unwanted: np.ndarray, why: str, rows: Counter[str]) -> Records:
    if not unwanted.any():
        return records
    rows[why] += int(unwanted.sum())
    return take(records, ~unwanted)


def to_bytes(table: pa.Table) -> memoryview:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return memoryview(sink.getvalue())


def from_bytes(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()
