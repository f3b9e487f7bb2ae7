"""Parquet files, read a few row groups to a task."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from graem_dask._errors import InputError
from graem_dask._store.location import Location
from graem_dask._tables.parts import Opened, Part, Positions, RawBatch

PART_ROWS = 2**21  # of up to four columns
_BATCH_BYTES, _ROWS_OF_TEXT_AT_ONCE = 2**24, 2**13
_SAMPLE_ROWS = 200
_PANDAS_INDEX, _DASK_INDEX = "__index_level_0__", "__null_dask_index__"


class _RangeIndex(NamedTuple):
    """pandas stores evenly spaced ids only as a note."""

    name: str
    start: int
    step: int

    def added_to(self, batch: pa.RecordBatch, first: int) -> pa.RecordBatch:
        ids = self.start + self.step * np.arange(first, first + len(batch))
        return batch.add_column(0, self.name, pa.array(ids))


@dataclass(frozen=True)
class ParquetPart:
    file: Location
    columns: dict[str, str]
    row_groups: list[int]
    first_row: int
    index: _RangeIndex | None

    def batches(self) -> Iterator[RawBatch]:
        first, names = (
            self.first_row,
            [n for n in self.columns.values() if n != (self.index and self.index.name)],
        )
        rows = max(1, 4 * PART_ROWS // max(4, len(names)))
        with _opened(self.file) as parquet:
            for batch in _bounded_batches(parquet, rows, self.row_groups, names):
                batch.validate(full=True)  # Arrow does not check that text is UTF-8
                batch = self.index.added_to(batch, first) if self.index else batch
                columns = {role: batch.column(name) for role, name in self.columns.items()}
                yield RawBatch(columns, partial(self._place, first))
                first += len(batch)

    def _place(self, first: int, row: int) -> str:
        return f"{self.file}, row {first + row + 1}"


def _bounded_batches(
    parquet: pq.ParquetFile, rows: int, row_groups: list[int], names: list[str]
) -> Iterator[pa.RecordBatch]:
    """Text may expand a thousandfold as it is decoded, so its batches are cut by their bytes."""
    kinds = {field.name: field.type for field in parquet.schema_arrow}
    texts = [name for name in names if str(kinds[name]).endswith(("string", "binary", "view"))]
    step = min(rows, _ROWS_OF_TEXT_AT_ONCE) if texts else rows
    pending, size = [], 0
    for batch in parquet.iter_batches(step, row_groups, names, use_threads=False):
        pending.append(batch)
        size += sum(batch[name].nbytes for name in texts)
        if size >= _BATCH_BYTES or step * len(pending) >= rows:
            yield _emptied(pending)
            size = 0
    if pending:
        yield _emptied(pending)


def _emptied(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    whole = pa.concat_batches(batches) if len(batches) > 1 else batches[0]
    batches.clear()
    return whole


def open_parquet(file: Location, with_sample: bool) -> Opened | None:
    """A sample costs a row group, so it is read only on request."""
    with _opened(file) as parquet:
        sizes = [parquet.metadata.row_group(n).num_rows for n in range(parquet.num_row_groups)]
        if not sum(sizes):
            return None
        names = _names(parquet.schema_arrow, index_first=with_sample)
        sample = next(parquet.iter_batches(_SAMPLE_ROWS, columns=names)) if with_sample else None
        index = _range_index(parquet.schema_arrow, sum(sizes)) if sample else None
        if sample and index:
            sample, names = index.added_to(sample, 0), [index.name, *names]
        values = (
            pa.table([*map(_printable, sample.columns)], sample.column_names).to_pylist()
            if sample
            else []
        )
    rows = [["" if row[name] is None else str(row[name]) for name in names] for row in values]

    def cut(positions: Positions, has_header: bool, split: bool) -> list[Part]:
        columns = {role: names[at] for role, at in positions.items()}
        parts: list[Part] = []
        groups, first, seen = [], 0, 0
        for group, size in enumerate(sizes):
            groups.append(group)
            seen += size
            if (split and seen - first >= PART_ROWS) or group == len(sizes) - 1:
                parts.append(ParquetPart(file, columns, groups, first, index))
                groups, first = [], seen
        return parts

    header = ["" if name == _PANDAS_INDEX else name for name in names]
    return Opened(file, [header, *rows], True, cut, is_typed=True)


def _printable(column: pa.Array) -> pa.Array:
    """Python's own times have no nanoseconds."""
    return column.cast(pa.string()) if pa.types.is_temporal(column.type) else column


def _names(schema: pa.Schema, index_first: bool) -> list[str]:
    """pandas stores its index last. In a matrix or in features, it holds the ids."""
    names = [name for name in schema.names if name != _DASK_INDEX]
    if not index_first:
        return [name for name in names if name != _PANDAS_INDEX]
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return sorted(names, key=lambda name: name not in index)


def _range_index(schema: pa.Schema, rows: int) -> _RangeIndex | None:
    for note in (schema.pandas_metadata or {}).get("index_columns", []):
        name = isinstance(note, dict) and (note["name"] or _PANDAS_INDEX)
        if (
            name
            and name not in schema.names
            and len(range(note["start"], note["stop"], note["step"])) == rows
        ):
            return _RangeIndex(name, note["start"], note["step"])
    return None


@contextmanager
def _opened(file: Location) -> Iterator[pq.ParquetFile]:
    try:
        with file.open() as stream:
            # In nanoseconds, times would end in 2262.
            yield pq.ParquetFile(stream, coerce_int96_timestamp_unit="us")
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(
            f"{file} cannot be read as Parquet ({error}); check that it is whole, or name it for "
            "its format"
        ) from None
