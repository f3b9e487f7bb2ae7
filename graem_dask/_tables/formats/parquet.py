"""Parquet files, read a few row groups to a task."""

from collections import Counter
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
from graem_dask._tables.lakehouse.snapshot import TableFile
from graem_dask._tables.parts import FilePreview, Part, Positions, RawBatch

PART_ROWS = 2**21  # of up to four columns
_BATCH_BYTES, _ROWS_OF_TEXT_AT_ONCE = 2**24, 2**13
_SAMPLE_ROWS = 200
_RANGE = "start", "stop", "step"
_PANDAS_INDEX, _DASK_INDEX = "__index_level_0__", "__null_dask_index__"


class _Stored(NamedTuple):
    """A column that the file holds under this name."""

    name: str

    def of(self, batch: pa.RecordBatch, first: int) -> pa.Array:
        return batch.column(self.name)


class _Constant(NamedTuple):
    """A lakehouse table's column that the file lacks, such as the key of its partition."""

    value: str | None

    def of(self, batch: pa.RecordBatch, first: int) -> pa.Array:
        return pa.repeat(pa.scalar(self.value, pa.string()), len(batch))


class _RangeIndex(NamedTuple):
    """A pandas RangeIndex, which Parquet holds in its metadata and not as a column."""

    start: int
    step: int

    def of(self, batch: pa.RecordBatch, first: int) -> pa.Array:
        """Return the index of a batch that begins at row `first` of the file."""
        return pa.array(self.start + self.step * np.arange(first, first + len(batch)))


_Columns = dict[str, _Stored | _Constant | _RangeIndex]


@dataclass(frozen=True)
class ParquetPart:
    """Some row groups of a Parquet file, which one task reads."""

    file: Location
    columns: _Columns  # by role
    row_groups: list[int]
    first_row: int

    def batches(self) -> Iterator[RawBatch]:
        first, names = self.first_row, _stored_names(self.columns)
        rows = max(1, 4 * PART_ROWS // max(4, len(names)))
        with _parquet_file(self.file) as parquet:
            for batch in _bounded_batches(parquet, rows, self.row_groups, names):
                batch.validate(full=True)  # Arrow does not check that text is UTF-8
                columns = {role: column.of(batch, first) for role, column in self.columns.items()}
                yield RawBatch(columns, partial(self._place, first))
                first += len(batch)

    def _place(self, first: int, row: int) -> str:
        return f"{self.file}, row {first + row + 1}"


def _stored_names(columns: _Columns) -> list[str]:
    return [column.name for column in columns.values() if isinstance(column, _Stored)]


def _bounded_batches(
    parquet: pq.ParquetFile, rows: int, row_groups: list[int], names: list[str]
) -> Iterator[pa.RecordBatch]:
    """Yield the columns `names` in batches of about `rows` rows, or fewer if their text is large.

    Text may expand a thousandfold as it is decoded, so it is read in small steps and measured.
    """
    kinds = {field.name: field.type for field in parquet.schema_arrow}
    texts = [name for name in names if str(kinds[name]).endswith(("string", "binary", "view"))]
    step = min(rows, _ROWS_OF_TEXT_AT_ONCE) if texts else rows
    pending, size = [], 0
    for batch in parquet.iter_batches(step, row_groups, names, use_threads=False):
        pending.append(batch)
        size += sum(batch[name].nbytes for name in texts)
        if size >= _BATCH_BYTES or step * len(pending) >= rows:
            yield _concat_and_clear(pending)
            size = 0
    if pending:
        yield _concat_and_clear(pending)


def _concat_and_clear(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    """Concatenate the batches, and clear the list so that their memory can be freed."""
    whole = pa.concat_batches(batches) if len(batches) > 1 else batches[0]
    batches.clear()
    return whole


def open_parquet(file: Location, with_sample: bool, with_index: bool) -> FilePreview | None:
    """Preview a Parquet file's column names, and its first rows if `with_sample`; None if empty.

    A sample costs a row group, so it is read only on request.
    """
    with _parquet_file(file) as parquet:
        sizes = [parquet.metadata.row_group(n).num_rows for n in range(parquet.num_row_groups)]
        if not sum(sizes):
            return None
        if isinstance(file, TableFile):
            by_name = _table_columns(file, parquet.schema_arrow)
        else:
            by_name = _own_columns(parquet.schema_arrow, sum(sizes), with_index)
        names, texts = [*by_name], []
        if with_sample:
            sample = next(parquet.iter_batches(_SAMPLE_ROWS, columns=_stored_names(by_name)))
            texts = [_printable(column.of(sample, 0)).to_pylist() for column in by_name.values()]
    rows = [
        ["" if value is None else str(value) for value in row] for row in zip(*texts, strict=True)
    ]

    def cut(positions: Positions, has_header: bool, split: bool) -> list[Part]:
        """Group the row groups into parts of at least PART_ROWS rows; one part unless `split`."""
        columns = {role: by_name[names[at]] for role, at in positions.items()}
        parts: list[Part] = []
        groups, first, seen = [], 0, 0
        for group, size in enumerate(sizes):
            groups.append(group)
            seen += size
            if (split and seen - first >= PART_ROWS) or group == len(sizes) - 1:
                parts.append(ParquetPart(file, columns, groups, first))
                groups, first = [], seen
        return parts

    header = ["" if name == _PANDAS_INDEX else name for name in names]
    return FilePreview(file, [header, *rows], True, cut, is_typed=True)


def _printable(column: pa.Array) -> pa.Array:
    """Cast a column to text if it holds times, since Python's times have no nanoseconds."""
    return column.cast(pa.string()) if pa.types.is_temporal(column.type) else column


def _own_columns(schema: pa.Schema, rows: int, with_index: bool) -> _Columns:
    """Return a file's columns by name: with pandas's index first, or else without an unnamed index.

    pandas stores its index last. In a matrix or in features, it holds the ids.
    """
    names = [name for name in schema.names if name != _DASK_INDEX]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise pa.ArrowInvalid(f"it has two columns called {repeated[0]!r}")
    if not with_index:
        return {name: _Stored(name) for name in names if name != _PANDAS_INDEX}
    indexes, columns = (schema.pandas_metadata or {}).get("index_columns", []), _Columns()
    for index in indexes:
        name = isinstance(index, dict) and (index["name"] or _PANDAS_INDEX)
        if name and name not in names and len(range(*map(index.get, _RANGE))) == rows:
            columns[name] = _RangeIndex(index["start"], index["step"])
    return columns | {name: _Stored(name) for name in sorted(names, key=lambda n: n not in indexes)}


def _table_columns(file: TableFile, schema: pa.Schema) -> _Columns:
    """Return the columns of a lakehouse table, each as this file of it has it."""
    ids = ((field.metadata or {}).get(b"PARQUET:field_id") for field in schema)
    by_id = {int(id_): name for id_, name in zip(ids, schema.names, strict=True) if id_}
    by_name, columns = {name.lower(): name for name in schema.names}, _Columns()
    for name, aliases, field_id, constant in file.columns:
        found = [by_name.get(alias.lower()) for alias in aliases]
        stored = by_id.get(field_id) if by_id and field_id else next(filter(None, found), None)
        columns[name] = _Stored(stored) if stored else _Constant(constant)
    if not _stored_names(columns):
        raise InputError(f"{file} has none of its table's columns; export the table as Parquet")
    return columns


@contextmanager
def _parquet_file(file: Location) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file, and turn errors in reading it into an InputError."""
    try:
        with file.open() as stream:
            # In nanoseconds, times would end in 2262.
            yield pq.ParquetFile(stream, coerce_int96_timestamp_unit="us")
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(
            f"{file} cannot be read as Parquet ({error}); check that it is whole, or change its "
            "extension if it is not Parquet"
        ) from None
