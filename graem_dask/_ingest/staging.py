"""The first pass over a table: each batch goes to scratch, coded against its own small dictionary.

Files are parsed only here, so every fault in them shows before anything is written for good.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._kernels.jit import Records, Vector
from graem_dask._store.location import Location
from graem_dask._tables.batches import Batch, read_part
from graem_dask._tables.ids import same_type
from graem_dask._tables.kinds import EDGES, Reading
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import Table
from graem_dask._tables.times import Seconds

ROW, COLUMN, VALUE = range(3)  # the fields of a record; VALUE holds a float32's bits
FIELDS = 3  # until repeats are settled, two more may hold a float64 time


@dataclass(frozen=True)
class Staged:
    """One batch in scratch."""

    folder: Location
    square: bool  # a graph's rows and columns share one dictionary
    fields: int
    entries: int

    def records(self) -> Records:
        return parse_records((self.folder / "records").read(), self.fields)

    def dictionary(self, axis: int) -> pa.Table:
        """The columns `id` and `count`, for the codes in the field ROW or COLUMN."""
        data = (self.folder / f"ids-{ROW if self.square else axis}").read()
        return pa.ipc.open_stream(data).read_all()


@dataclass
class StagedPart:
    batches: list[Staged] = field(default_factory=list)
    rows: Counter[str] = field(default_factory=Counter)  # how many were read, and left out why
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class StagedTable:
    table: Table
    batches: list[Staged]
    rows: Counter[str]
    facts: dict[str, Any] = field(default_factory=dict)  # what else its account says

    @property
    def usable(self) -> int:
        return 2 * self.rows["read"] - self.rows.total()

    def count_repeats(self, used: int) -> None:
        self.rows["repeated"] = self.usable - used

    def account(self) -> dict[str, Any]:
        columns = self.table.columns
        return {
            "source": str(self.table.source),
            "columns": {"id": columns["id"]} if self.table.reading.is_features else columns,
            "rows": self.rows["read"],
            "used": self.usable,
            "left_out": {why: n for why, n in self.rows.items() if n and why != "read"},
        } | self.facts


def stage_part(part: Part, reading: Reading, folder: Location) -> StagedPart:
    return stage_batches(read_part(part, reading), reading.kind == EDGES, folder)


def stage_batches(batches: Iterable[Batch], square: bool, folder: Location) -> StagedPart:
    result = StagedPart()
    for number, batch in enumerate(batches):
        batch = batch.without(~batch.is_complete(), "incomplete")
        result.warnings += batch.warnings
        result.rows.update(batch.left_out, read=len(batch.first.codes) + batch.left_out.total())
        records, dictionaries = _records(batch), [batch.first.ids, batch.second.ids]
        if square:
            records, dictionaries = _edges(records, batch, result.rows)
        if len(records):
            staged = Staged(folder / str(number), square, records.shape[1], len(records))
            save_records(staged.folder / "records", records)
            for axis, ids in enumerate(dictionaries):
                counts = np.bincount(records[:, axis], minlength=len(ids))
                _save_table(staged.folder / f"ids-{axis}", pa.table({"id": ids, "count": counts}))
            result.batches.append(staged)
    return result


def _edges(records: Records, batch: Batch, rows: Counter[str]) -> tuple[Records, list[pa.Array]]:
    """Return each usable edge in both directions."""
    shared = pc.dictionary_encode(pa.concat_arrays(same_type([batch.first.ids, batch.second.ids])))
    codes = shared.indices.to_numpy()
    records[:, ROW] = codes[records[:, ROW]]
    records[:, COLUMN] = codes[records[:, COLUMN] + len(batch.first.ids)]
    records = _without(records, records[:, ROW] == records[:, COLUMN], "self_loops", rows)
    records = _without(records, values_of(records) < 0, "negative", rows)
    records = _without(records, values_of(records) == 0, "weightless", rows)
    both = np.concatenate([records, records[:, [COLUMN, ROW, VALUE]]])
    return np.ascontiguousarray(both), [shared.dictionary]


def _records(batch: Batch) -> Records:
    values = np.ones(len(batch.first.codes), np.float32) if batch.numbers is None else batch.numbers
    times = () if batch.times is None else batch.times.view(np.int32).reshape(-1, 2).T
    return np.stack([batch.first.codes, batch.second.codes, values.view(np.int32), *times], axis=1)


def _without(records: Records, unwanted: np.ndarray, why: str, rows: Counter[str]) -> Records:
    if not unwanted.any():
        return records
    rows[why] += int(unwanted.sum())
    return records[~unwanted]


def values_of(records: Records) -> Vector:
    return records.view(np.float32)[:, VALUE]


def times_of(records: Records) -> Seconds:
    return np.ascontiguousarray(records[:, FIELDS:]).view(np.float64)[:, 0]


def save_records(file: Location, records: Records) -> None:
    file.write(records.reshape(-1).view(np.uint8).data, durable=False)


def parse_records(data: bytes, fields: int) -> Records:
    return np.frombuffer(data, np.int32).reshape(-1, fields)


def _save_table(file: Location, table: pa.Table) -> None:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    file.write(memoryview(sink.getvalue()), durable=False)
