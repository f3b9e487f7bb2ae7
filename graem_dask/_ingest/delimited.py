"""Delimited text: finds a file's dialect, and reads it in blocks of whole records."""

import codecs
import csv
import io
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import IO

import pyarrow as pa
import pyarrow.csv

from graem_dask._errors import InputError
from graem_dask._ingest.columns import Positions, TableKind, by_name, by_position
from graem_dask._ingest.parts import CannotSplitError, FilePlan, Part, RawBatch
from graem_dask._store.location import Location

PART_BYTES = 2**25
_SAMPLE_BYTES = 2**16
_DELIMITERS = "\t;|,"


@dataclass(frozen=True)
class TextPart:
    """The records of a file that begin in bytes [start, stop)."""

    file: Location
    delimiter: str
    width: int
    positions: Positions
    start: int
    stop: int
    first: bool = True
    alone: bool = True

    def batches(self) -> Iterator[RawBatch]:
        with self.file.open() as stream:
            for offset, block in self._blocks(stream):
                table = self._parse(block, offset)
                columns = {
                    role: table[str(at)].combine_chunks() for role, at in self.positions.items()
                }
                yield RawBatch(columns, partial(self._place, block, offset))

    def _blocks(self, stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
        if self.first:
            stream.seek(self.start)
        else:
            stream.seek(self.start - 1)
            stream.readline()
        while (offset := stream.tell()) < self.stop:
            block = stream.read(min(PART_BYTES, self.stop - offset))
            if not block:
                raise InputError(f"{self.file} shrank while it was read; run again")
            if not block.endswith(b"\n"):
                block += stream.readline()
            if b'"' in block and block.count(b'"') % 2:
                if not self.alone:
                    raise CannotSplitError
                block += _rest_of_quoted_field(stream)
            yield offset, block

    def _parse(self, block: bytes, offset: int) -> pa.Table:
        names = [str(position) for position in range(self.width)]
        wanted = [str(position) for position in self.positions.values()]
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(block) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=True,
                    invalid_row_handler=_skip_if_blank,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
                ),
            )
        except pa.ArrowInvalid as error:
            raise InputError(self._diagnose(block, offset) or f"{self.file}: {error}") from None

    def _diagnose(self, block: bytes, offset: int) -> str | None:
        try:
            block.decode()
        except UnicodeDecodeError as error:
            line = self._line_at(offset + error.start)
            return f"{self.file}, line {line}: this is not UTF-8 text; save the file as UTF-8"
        for lines, fields in _records(block.decode(), self.delimiter):
            if len(fields) != self.width:
                return (
                    f"{self.file}, line {self._line_at(offset) + lines}: it has {len(fields)} "
                    f"field(s), where the file began with {self.width}; mend or remove the line"
                )
        return None

    def _place(self, block: bytes, offset: int, row: int) -> str:
        records = _records(block.decode(errors="replace"), self.delimiter)
        lines, _ = next(itertools.islice(records, row, None), (row, None))
        return f"{self.file}, line {self._line_at(offset) + lines}"

    def _line_at(self, offset: int) -> int:
        with self.file.open() as stream:
            sizes = (min(PART_BYTES, offset - at) for at in range(0, offset, PART_BYTES))
            return 1 + sum(stream.read(size).count(b"\n") for size in sizes)


def plan_delimited(file: Location, kind: TableKind, split: bool) -> FilePlan:
    size = file.size()
    head = file.read(0, _SAMPLE_BYTES) if size else b""
    if b"\0" in head:
        raise InputError(f"{file} is not plain UTF-8 text; save it as CSV in UTF-8, or as Parquet")
    text = head.removeprefix(codecs.BOM_UTF8).decode(errors="surrogateescape")
    delimiter = _find_delimiter(text)
    sample = list(itertools.islice(_records(text, delimiter), 50))
    if not sample:
        return FilePlan([], {})
    first = [field.strip() for field in sample[0][1]]
    start = len(head) - len(head.removeprefix(codecs.BOM_UTF8))
    if _is_header(first, [fields for _, fields in sample[1:]], kind):
        positions = by_name(kind, first, file)
        columns = {
            role: first[at].encode(errors="replace").decode() for role, at in positions.items()
        }
        if len(sample) == 1:
            return FilePlan([], columns)
        skipped = itertools.islice(io.StringIO(text, newline=""), sample[1][0])
        start += len("".join(skipped).encode(errors="surrogateescape"))
    else:
        positions = by_position(kind, len(first), file)
        columns = {role: f"column {at + 1}" for role, at in positions.items()}

    whole = TextPart(file, delimiter, len(first), positions, start, size)
    if not split or size <= PART_BYTES:
        return FilePlan([whole], columns)
    cuts = [*range(start, size, PART_BYTES), size]
    parts: list[Part] = [
        replace(whole, start=low, stop=high, first=low == start, alone=False)
        for low, high in itertools.pairwise(cuts)
    ]
    return FilePlan(parts, columns)


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each record that is not blank, with the number of lines before it."""
    reader, lines = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter), 0
    try:
        for fields in reader:
            if len(fields) > 1 or "".join(fields).strip():
                yield lines, fields
            lines = reader.line_num
    except csv.Error:  # a quote that never closes
        yield lines, [""]


def _find_delimiter(text: str) -> str:
    """The delimiter that splits the most of the first records as it splits the very first."""

    def agreement(delimiter: str) -> int:
        widths = [len(fields) for _, fields in itertools.islice(_records(text, delimiter), 50)]
        return widths.count(widths[0]) if widths and widths[0] > 1 else 0

    return max(_DELIMITERS, key=agreement)


def _is_header(first: list[str], rest: list[list[str]], kind: TableKind) -> bool:
    if any(map(kind.knows, first)):
        return True
    if any(map(_is_number, first[: len(kind.roles)])):
        return False
    columns = list(zip(*rest, strict=False))[: len(kind.roles)]
    return any(all(map(_is_number, column)) for column in columns)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _rest_of_quoted_field(stream: IO[bytes]) -> bytes:
    lines = []
    while line := stream.readline():
        lines.append(line)
        if line.count(b'"') % 2:
            break
    return b"".join(lines)


def _skip_if_blank(row: pyarrow.csv.InvalidRow) -> str:
    return "error" if row.text.strip() else "skip"
