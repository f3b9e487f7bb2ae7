"""Parquet files, read a few row groups to a task."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from graem_dask._errors import InputError
from graem_dask._ingest.columns import TableKind, by_name
from graem_dask._ingest.parts import FilePlan, Part, RawBatch
from graem_dask._store.location import Location

PART_ROWS = 2**21


@dataclass(frozen=True)
class ParquetPart:
    file: Location
    columns: dict[str, str]
    row_groups: list[int]
    first_row: int

    def batches(self) -> Iterator[RawBatch]:
        first, names = self.first_row, list(self.columns.values())
        with _opened(self.file) as parquet:
            for batch in parquet.iter_batches(PART_ROWS, self.row_groups, names, use_threads=False):
                columns = {role: batch.column(name) for role, name in self.columns.items()}
                yield RawBatch(columns, partial(self._place, first))
                first += len(batch)

    def _place(self, first: int, row: int) -> str:
        return f"{self.file}, row {first + row + 1}"


def plan_parquet(file: Location, kind: TableKind) -> FilePlan:
    with _opened(file) as parquet:
        names = [name for name in parquet.schema_arrow.names if name != "__index_level_0__"]
        sizes = [parquet.metadata.row_group(n).num_rows for n in range(parquet.num_row_groups)]
    if not sum(sizes):
        return FilePlan([])
    matching = by_name(kind, names, file)
    parts: list[Part] = []
    groups, first, seen = [], 0, 0
    for group, size in enumerate(sizes):
        groups.append(group)
        seen += size
        if seen - first >= PART_ROWS or group == len(sizes) - 1:
            parts.append(ParquetPart(file, matching.names, groups, first))
            groups, first = [], seen
    return FilePlan(parts, matching)


@contextmanager
def _opened(file: Location) -> Iterator[pq.ParquetFile]:
    try:
        with file.open() as stream:
            yield pq.ParquetFile(stream)
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(
            f"{file} cannot be read as Parquet ({error}); check that it is whole, or name it for "
            "its format"
        ) from None
