"""Writes a result table as CSV or Parquet, a batch at a time. A failure leaves the old file."""

import gzip
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from graem_dask._errors import InputError
from graem_dask._store.location import Location

_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet")


@dataclass(frozen=True)
class TableOutput:
    file: Location

    def __post_init__(self) -> None:
        if not self.file.name.lower().endswith(_ENDINGS):
            raise InputError(
                f"{self.file}: the name gives no format; end it in {', '.join(_ENDINGS)}"
            )
        if self.file.exists() and not self.file.is_file():
            raise InputError(f"{self.file} is a folder; give --out a file")

    def write(self, schema: pa.Schema, batches: Iterable[pa.Table]) -> None:
        zipped = self.file.name.lower().endswith(".gz")
        with (
            self.file.writing() as file,
            gzip.GzipFile("", "wb", 4, file) if zipped else nullcontext(file) as stream,
            self._writer(stream, schema) as writer,
        ):
            for batch in batches:
                writer.write_table(batch.cast(schema))

    def _writer(self, stream: IO[bytes] | gzip.GzipFile, schema: pa.Schema) -> Any:
        name = self.file.name.lower().removesuffix(".gz")
        if name.endswith(".parquet"):
            return pq.ParquetWriter(stream, schema)
        delimiter = "\t" if name.endswith(".tsv") else ","
        # Arrow quotes all text, which suits ids but not the header.
        stream.write(f"{delimiter.join(schema.names)}\n".encode())
        options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
        return pyarrow.csv.CSVWriter(stream, schema, write_options=options)
