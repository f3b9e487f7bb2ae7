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
from graem_dask._tables.parts import FilePreview, Part, Positions, RawBatch

PART_ROWS = 2**21  # of up to four columns
_BATCH_BYTES, _ROWS_OF_TEXT_AT_ONCE = 2**24, 2**13
_SAMPLE_ROWS = 200
_PANDAS_INDEX, _DASK_INDEX = "__index_level_0__", "__null_dask_index__"


class _RangeIndex(NamedTuple):
    """A pandas RangeIndex, which Parquet holds in its metadata and not as a column."""

    name: str
    start: int
    step: int

    def added_to(self, batch: pa.RecordBatch, first: int) -> pa.RecordBatch:
        """Prepend the index as a column to a batch that begins at row `first` of the file."""
        ids = self.start + self.step * np.arange(first, first + len(batch))
        return batch.add_column(0, self.name, pa.array(ids))


@dataclass(frozen=True)
class ParquetPart:
    """Some row groups of a Parquet file, which one task reads."""

    file: Location
    columns: dict[str, str]
    row_groups: list[int]
    first_row: int
    index: _RangeIndex | None

    def batches(self) -> Iterator[RawBatch]:
        first, index_name = self.first_row, self.index and self.index.name
        names = [name for name in self.columns.values() if name != index_name]
        rows = max(1, 4 * PART_ROWS // max(4, len(names)))
        with _parquet_file(self.file) as parquet:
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


def open_parquet(file: Location, with_sample: bool) -> FilePreview | None:
    """Preview a Parquet file's column names, and its first rows if `with_sample`; None if empty.

    A sample costs a row group, so it is read only on request.
    """
    with _parquet_file(file) as parquet:
        sizes = [parquet.metadata.row_group(n).num_rows for n in range(parquet.num_row_groups)]
        if not sum(sizes):
            return None
        names = _column_names(parquet.schema_arrow, index_first=with_sample)
        sample = next(parquet.iter_batches(_SAMPLE_ROWS, columns=names)) if with_sample else None
        index, values = None, []
        if sample:
            if index := _range_index(parquet.schema_arrow, sum(sizes)):
                sample, names = index.added_to(sample, 0), [index.name, *names]
            values = pa.table([*map(_printable, sample.columns)], sample.column_names).to_pylist()
    rows = [["" if row[name] is None else str(row[name]) for name in names] for row in values]

    def cut(positions: Positions, has_header: bool, split: bool) -> list[Part]:
        """Group the row groups into parts of at least PART_ROWS rows; one part unless `split`."""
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
    return FilePreview(file, [header, *rows], True, cut, is_typed=True)


def _printable(column: pa.Array) -> pa.Array:
    """Cast a column to text if it holds times, since Python's times have no nanoseconds."""
    return column.cast(pa.string()) if pa.types.is_temporal(column.type) else column


def _column_names(schema: pa.Schema, index_first: bool) -> list[str]:
    """Return the columns' names, with pandas's index first if `index_first`, and else without an
    unnamed index.

    pandas stores its index last. In a matrix or in features, it holds the ids.
    """
    names = [name for name in schema.names if name != _DASK_INDEX]
    if not index_first:
        return [name for name in names if name != _PANDAS_INDEX]
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return sorted(names, key=lambda name: name not in index)


def _range_index(schema: pa.Schema, rows: int) -> _RangeIndex | None:
    """Return the RangeIndex in pandas's metadata, if there is one and it has `rows` entries."""
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        name = isinstance(index, dict) and (index["name"] or _PANDAS_INDEX)
        if not name or name in schema.names:
            continue
        if len(range(index["start"], index["stop"], index["step"])) == rows:
            return _RangeIndex(name, index["start"], index["step"])
    return None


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
            f"{file} cannot be read as Parquet ({error}); check that it is whole, or name it for "
            "its format"
        ) from None
