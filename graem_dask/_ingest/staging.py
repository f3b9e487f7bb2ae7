"""The first pass over a table: each batch goes to scratch, coded against its own small dictionary.

Files are parsed only here, so every fault in them shows before anything is written for good.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._ingest.columns import EDGES, TableKind
from graem_dask._ingest.ids import same_type
from graem_dask._ingest.parts import Part
from graem_dask._ingest.reader import Batch, read_part
from graem_dask._kernels.jit import Records, Vector
from graem_dask._store.location import Location

ROW, COLUMN, VALUE = range(3)  # the fields of a record; VALUE holds a float32's bits
FIELDS = 3


@dataclass(frozen=True)
class Staged:
    """One batch in scratch."""

    folder: Location
    square: bool  # a graph's rows and columns share one dictionary

    def records(self) -> Records:
        return parse_records((self.folder / "records").read())

    def dictionary(self, axis: int) -> pa.Table:
        """The columns `id` and `count`, for the codes in the field ROW or COLUMN."""
        data = (self.folder / f"ids-{ROW if self.square else axis}").read()
        return pa.ipc.open_stream(data).read_all()


@dataclass
class StagedPart:
    batches: list[Staged] = field(default_factory=list)
    rows: Counter[str] = field(default_factory=Counter)  # how many were read, and left out why
    warnings: list[str] = field(default_factory=list)


def stage_part(part: Part, kind: TableKind, folder: Location) -> StagedPart:
    result = StagedPart()
    for number, batch in enumerate(read_part(part, kind)):
        staged = Staged(folder / str(number), square=kind == EDGES)
        result.warnings += batch.warnings
        result.rows["read"] += len(batch.first.codes)
        records, dictionaries = (_edges if staged.square else _ratings)(batch, result.rows)
        if len(records):
            save_records(staged.folder / "records", records)
            for axis, ids in enumerate(dictionaries):
                counts = np.bincount(records[:, axis], minlength=len(ids))
                _save_table(staged.folder / f"ids-{axis}", pa.table({"id": ids, "count": counts}))
            result.batches.append(staged)
    return result


def _ratings(batch: Batch, rows: Counter[str]) -> tuple[Records, list[pa.Array]]:
    return _complete(batch, rows), [batch.first.ids, batch.second.ids]


def _edges(batch: Batch, rows: Counter[str]) -> tuple[Records, list[pa.Array]]:
    """Return each usable edge in both directions."""
    records = _complete(batch, rows)
    shared = pc.dictionary_encode(pa.concat_arrays(same_type([batch.first.ids, batch.second.ids])))
    codes = shared.indices.to_numpy()
    records[:, ROW] = codes[records[:, ROW]]
    records[:, COLUMN] = codes[records[:, COLUMN] + len(batch.first.ids)]
    records = _without(records, records[:, ROW] == records[:, COLUMN], "self_loops", rows)
    records = _without(records, values_of(records) < 0, "negative", rows)
    records = _without(records, values_of(records) == 0, "weightless", rows)
    both = np.concatenate([records, records[:, [COLUMN, ROW, VALUE]]])
    return np.ascontiguousarray(both), [shared.dictionary]


def _complete(batch: Batch, rows: Counter[str]) -> Records:
    values = np.ones(len(batch.first.codes), np.float32) if batch.numbers is None else batch.numbers
    records = np.stack([batch.first.codes, batch.second.codes, values.view(np.int32)], axis=1)
    return _without(records, ~batch.is_complete(), "incomplete", rows)


def _without(records: Records, unwanted: np.ndarray, why: str, rows: Counter[str]) -> Records:
    if not unwanted.any():
        return records
    rows[why] += int(unwanted.sum())
    return records[~unwanted]


def values_of(records: Records) -> Vector:
    return records.view(np.float32)[:, VALUE]


def save_records(file: Location, records: Records) -> None:
    file.write(records.reshape(-1).view(np.uint8).data, durable=False)


def parse_records(data: bytes) -> Records:
    return np.frombuffer(data, np.int32).reshape(-1, FIELDS)


def _save_table(file: Location, table: pa.Table) -> None:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    file.write(memoryview(sink.getvalue()), durable=False)
