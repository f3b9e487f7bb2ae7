"""Delimited text, read in blocks of whole records. A big plain file is cut into several parts."""

import codecs
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from graem_dask._errors import InputError
from graem_dask._ingest.columns import Positions, TableKind, by_name, by_position
from graem_dask._ingest.dialect import Dialect, find_layout
from graem_dask._ingest.parts import CannotSplitError, FilePlan, Part, RawBatch
from graem_dask._ingest.textfile import SAMPLE_BYTES, TextFile, probe
from graem_dask._store.location import Location

PART_BYTES = 2**25
LONGEST_LINE = 2**24
_UNCLOSED = "a quote opens here and does not close"
_TOTALS = re.compile(rb'\n"?(grand |sub)?(totals?|sum)"?[\t ,;|][^\n]*\s*\Z', re.IGNORECASE)


@dataclass(frozen=True)
class TextPart:
    """The records that begin in bytes [start, stop) of a file."""

    text: TextFile
    dialect: Dialect
    width: int
    positions: Positions
    start: int
    stop: int | None = None  # None: the part is alone, and runs to the end
    starts_mid_line: bool = False

    def batches(self) -> Iterator[RawBatch]:
        for offset, block in self._blocks():
            if (tidy := self.dialect.tidied(block)).strip():
                yield self._batch(tidy, offset)

    def _batch(self, tidy: bytes, offset: int) -> RawBatch:
        warnings: list[str] = []
        table, place = self._parse(tidy, offset, warnings), partial(self._place, tidy, offset)
        columns = {role: table[str(at)].combine_chunks() for role, at in self.positions.items()}
        if self.dialect.quotes and b'"' in tidy and len(table) < tidy.rstrip().count(b"\n") + 1:
            if (stray := self.dialect.stray_quote(tidy)) is not None:
                line = self._line(offset, tidy.count(b"\n", 0, stray))
                raise InputError(f"{line}: {_UNCLOSED}; mend or remove the line")
            for role, column in columns.items():
                if (row := pc.index(pc.match_substring(column, "\n"), True).as_py()) >= 0:
                    warnings.append(f"{place(row)}: the {role} spans lines; check its quotes")
        if (total := _TOTALS.search(tidy[-999:])) and tidy.count(total[0][:5]) == 1:
            last = place(len(table) - 1)
            warnings.append(f"{last} is read as a row; if it holds totals, remove it")
        return RawBatch(columns, place, warnings)

    def _blocks(self) -> Iterator[tuple[int, bytes]]:
        offset = self.start - self.starts_mid_line
        with self.text.open(offset) as stream:
            if self.starts_mid_line:
                offset += len(self._rest_of_line(stream, offset))
            while block := stream.read(
                PART_BYTES if self.stop is None else max(self.stop - offset, 0)
            ):
                if not block.endswith(b"\n"):
                    block += self._rest_of_line(stream, offset + len(block))
                if self._may_end_inside_quotes(block):
                    if self.stop is not None:
                        raise CannotSplitError
                    block += _rest_of_quoted_field(stream)
                yield offset, block
                offset += len(block)

    def _rest_of_line(self, stream: IO[bytes], offset: int) -> bytes:
        rest = stream.readline(LONGEST_LINE)
        if len(rest) >= LONGEST_LINE:
            raise InputError(
                f"{self._line(offset)}: it is longer than {LONGEST_LINE:,} bytes, which is the "
                "limit; check the file's line breaks"
            )
        return rest

    def _may_end_inside_quotes(self, block: bytes) -> bool:
        return self.dialect.quotes and b'"' in block and block.count(b'"') % 2 == 1

    def _parse(self, tidy: bytes, offset: int, warnings: list[str]) -> pa.Table:
        if self._may_end_inside_quotes(tidy):  # Arrow would take all that follows for one field
            self._check_widths(tidy, offset)
        names = [str(position) for position in range(self.width)]
        wanted = [str(position) for position in self.positions.values()]
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(tidy),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(tidy) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.dialect.separator,
                    quote_char=self.dialect.quotes and '"',
                    newlines_in_values=True,
                    invalid_row_handler=lambda row: "error" if row.text.strip() else "skip",
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
                ),
            )
        except pa.ArrowInvalid as error:
            if (recoded := self._from_windows_1252(tidy, offset)) is not None:
                warnings.append(f"{self.text.file} is not UTF-8, so it is read as Windows-1252")
                return self._parse(recoded, offset, warnings)
            self._check_widths(tidy, offset)
            raise InputError(
                f"{self.text.file} cannot be read as delimited text: {error}"
            ) from None

    def _from_windows_1252(self, tidy: bytes, offset: int) -> bytes | None:
        """Return None for text that is UTF-8 already."""
        try:
            tidy.decode()
        except UnicodeDecodeError as error:
            sound = tidy.decode(errors="ignore")
            broken = len(tidy) - len(sound.encode())
            accented = len(sound) - len(sound.encode("ascii", "ignore"))
            if accented < broken and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", tidy):
                return tidy.decode("cp1252").encode()
            place = self._line(offset, tidy.count(b"\n", 0, error.start))
            raise InputError(
                f"{place}: the byte {tidy[error.start]:#x} is not UTF-8; save the file as UTF-8"
            ) from None
        return None

    def _check_widths(self, tidy: bytes, offset: int) -> None:
        for lines, fields in self.dialect.records(tidy):
            if len(fields) != self.width:
                fault = f"it has {len(fields)} field(s), where the file began with {self.width}"
                cause = fault if fields else _UNCLOSED
                raise InputError(f"{self._line(offset, lines)}: {cause}; mend or remove the line")

    def _place(self, tidy: bytes, offset: int, row: int) -> str:
        lines, _ = next(itertools.islice(self.dialect.records(tidy), row, None), (row, None))
        return self._line(offset, lines)

    def _line(self, offset: int, lines_after: int = 0) -> str:
        return f"{self.text.file}, line {self.text.line_at(offset) + lines_after}"


def plan_delimited(file: Location, kind: TableKind, split: bool) -> FilePlan:
    text, head = probe(file)
    sample = head.removeprefix(codecs.BOM_UTF8)
    if sample.startswith(b"%%MatrixMarket"):
        raise InputError(f"{file} is a Matrix Market file; save it as CSV or Parquet")
    mark = len(head) - len(sample)
    if len(head) == SAMPLE_BYTES:
        sample = sample[: sample.rfind(b"\n") + 1] or sample
    layout = find_layout(sample, kind)
    if layout is None:
        if len(head) == SAMPLE_BYTES:
            raise InputError(
                f"{file} has no row in its first {SAMPLE_BYTES:,} bytes; trim its start"
            )
        return FilePlan([])
    if layout.header:
        matching = by_name(kind, layout.header, file)
    else:
        matching = by_position(kind, layout.width, file)
    if layout.lines_before_rows is None and len(head) < SAMPLE_BYTES:
        return FilePlan([], matching)

    start = mark + sum(map(len, sample.splitlines(keepends=True)[: layout.lines_before_rows]))
    whole = TextPart(text, layout.dialect, layout.width, matching.positions, start)
    if not (split and text.is_seekable and text.size > PART_BYTES):
        return FilePlan([whole], matching)
    parts: list[Part] = [
        replace(whole, start=cut, stop=cut + PART_BYTES, starts_mid_line=cut > start)
        for cut in range(start, text.size, PART_BYTES)
    ]
    return FilePlan(parts, matching)


def _rest_of_quoted_field(stream: IO[bytes]) -> bytes:
    rest = bytearray()
    while len(rest) < LONGEST_LINE and (line := stream.readline(LONGEST_LINE)):
        rest += line
        if line.count(b'"') % 2:
            break
    return bytes(rest)
