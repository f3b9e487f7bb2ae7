"""Writes a result table as CSV or Parquet, a batch at a time. A failure leaves the old file."""

import gzip
import math
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import IO, Any, Protocol

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._settings.commands import OutputSettings
from graem_dask._store.location import Location
from graem_dask._tables.sources import Paths, Source, check_apart

VERSION_KEY = "model_version"
LABEL = "_label"  # the suffix of the name of a column of labels
_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet")
_FORMULA = r"^[=+\-@\t\r]"
_NUMBER = r"^-[0-9]+(\.[0-9]+)?$"


class Sink(Protocol):
    """Where a result table is written, a batch at a time."""

    def write(self, schema: pa.Schema, batches: Iterable[pa.Table]) -> None: ...


class MemorySink:
    """A sink that gathers the result table in memory, and refuses one with too many rows."""

    table: pa.Table

    def __init__(self, most_rows: float = math.inf) -> None:
        self._max_rows = most_rows

    def write(self, schema: pa.Schema, batches: Iterable[pa.Table]) -> None:
        tables, rows = [schema.empty_table()], 0
        for batch in batches:
            if (rows := rows + len(batch)) > self._max_rows:
                raise InputError(f"over {self._max_rows:,} rows are too many to print; give --out")
            tables.append(batch.cast(schema))
        self.table = pa.concat_tables(tables)


@dataclass(frozen=True)
class TableOutput:
    """A sink that writes a CSV, TSV or Parquet file, as the file's suffix says."""

    file: Location
    spreadsheet_safe: bool = False
    reporter: Reporter = field(default_factory=Reporter)
    version: str | None = None  # of the model
    is_durable: bool = False

    @staticmethod
    def of(settings: OutputSettings, version: str, reporter: Reporter) -> "TableOutput":
        return TableOutput(Location.of(settings.out), settings.spreadsheet_safe, reporter, version)

    @property
    def is_text(self) -> bool:
        return not self.file.name.lower().endswith(".parquet")

    def __post_init__(self) -> None:
        if not self.file.name.lower().endswith(_ENDINGS):
            raise InputError(
                f"{self.file}: the name gives no format; end it in {', '.join(_ENDINGS)}"
            )
        if self.file.exists() and not self.file.is_file():
            raise InputError(f"{self.file} is a folder; give --out a file")

    def check_apart_from(self, *inputs: Paths | None) -> None:
        """Raise an InputError if the output file overlaps any of these inputs."""
        for source in filter(None, inputs):
            check_apart(Source.of(source), self.file)

    def write(self, schema: pa.Schema, batches: Iterable[pa.Table]) -> None:
        """Write the batches to the file. Warn if it is text, and has unescaped ids that a
        spreadsheet would run as formulas."""
        zipped = self.file.name.lower().endswith(".gz")
        with (
            self.file.writing(self.is_durable) as file,
            gzip.GzipFile("", "wb", 4, file) if zipped else nullcontext(file) as stream,
            self._writer(stream, schema) as writer,
        ):
            examples: list[str] = []
            for batch in (batch.cast(schema) for batch in batches):
                writer.write_table(
                    self._escape_formulas(batch, examples) if self.is_text else batch
                )
        if examples and not self.spreadsheet_safe:
            self.reporter.warn(
                f"{self.file} holds ids such as {examples[0][:40]!r}, which a spreadsheet would "
                "run as formulas; --spreadsheet-safe writes them as text"
            )

    def _escape_formulas(self, batch: pa.Table, examples: list[str]) -> pa.Table:
        """Return the batch with an apostrophe before text that a spreadsheet would run as a
        formula: always in labels, and in ids only if `spreadsheet_safe`. The first such id is
        appended to `examples`, for a warning."""
        for at, column in enumerate(batch.columns):
            if column.type == pa.large_string():
                distinct = pc.unique(column)
                is_formula = pc.match_substring_regex(distinct, _FORMULA)
                is_number = pc.match_substring_regex(distinct, _NUMBER)
                formulas = distinct.filter(pc.and_not(is_formula, is_number))
                # A label is only for people to read, so escaping it breaks no later join.
                is_label = batch.field(at).name.endswith(LABEL)
                examples += formulas[: 0 if examples or is_label else 1].to_pylist()
                if len(formulas) and (self.spreadsheet_safe or is_label):
                    quoted = pc.utf8_replace_slice(column, 0, 0, "'")
                    safe = pc.if_else(pc.is_in(column, formulas), quoted, column)
                    batch = batch.set_column(at, batch.field(at), safe)
        return batch

    def _writer(self, stream: IO[bytes] | gzip.GzipFile, schema: pa.Schema) -> Any:
        """Open an Arrow writer on the stream: for Parquet, with the model's version as metadata;
        for CSV or TSV, with the header already written."""
        name = self.file.name.lower().removesuffix(".gz")
        if not self.is_text:
            metadata = {VERSION_KEY: self.version} if self.version else {}
            return pq.ParquetWriter(stream, schema.with_metadata(metadata))
        delimiter = "\t" if name.endswith(".tsv") else ","
        # Arrow quotes all text, which suits ids but not the header.
        stream.write(f"{delimiter.join(schema.names)}\n".encode())
        options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
        return pyarrow.csv.CSVWriter(stream, schema, write_options=options)
