"""Delimited text, read in blocks of whole records."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from graem_dask._errors import InputError
from graem_dask._settings.data import ReadSettings
from graem_dask._tables.faults import refuse_or_warn
from graem_dask._tables.formats.dialect import Dialect
from graem_dask._tables.formats.header import find_layout
from graem_dask._tables.formats.lines import Lines, cut_lines, other_lines, recode
from graem_dask._tables.formats.repeated_headers import without_headers
from graem_dask._tables.formats.textfile import Head, TextFile
from graem_dask._tables.kinds import Reading
from graem_dask._tables.parts import FilePreview, Part, Positions, RawBatch

_UNCLOSED = "a quote opens here and does not close; mend or remove the line"
_TOTALS = re.compile(
    rb'\n"?(grand |sub)?(totals?|sum|(?-i:All))"?[\t ,;|][^\n]*\s*\Z', re.IGNORECASE
)


@dataclass(frozen=True)
class TextPart:
    """A byte range of a CSV or other delimited file, which one task parses with Arrow."""

    lines: Lines
    dialect: Dialect
    width: int
    positions: Positions
    settings: ReadSettings
    header: list[str] | None
    lines_above: Counter[str]  # the lines above the first row, by kind; empty in later parts

    def batches(self) -> Iterator[RawBatch]:
        """Yield a batch for each block of lines, counting comments, blanks and repeated headers."""
        above = self.lines_above
        for offset, block in self.lines.blocks(self.dialect):
            tidy = self.dialect.normalise(block)
            batch = self._read_block(tidy if tidy and not tidy.isspace() else b"\n", offset)
            records = len(next(iter(batch.columns.values()))) + batch.left_out.total()
            batch = replace(
                batch, left_out=batch.left_out + above + other_lines(block, tidy, records)
            )
            yield without_headers(batch, self._header_names()) if self.header else batch
            above = Counter()

    def _header_names(self) -> dict[str, str]:
        """Return the header's name for the column of each role."""
        return {role: (self.header or [])[at].strip() for role, at in self.positions.items()}

    def _read_block(self, tidy: bytes, offset: int) -> RawBatch:
        """Parse one normalised block, which begins at byte `offset`, into text columns by role.

        Refuses a stray quote. Warns of an id or number that spans lines, and of a last row of
        totals.
        """
        warnings: list[str] = []
        try:
            table, uneven = self._parse(tidy, offset, skip=False)
        except pa.ArrowInvalid:
            table, uneven, tidy = self._parse_with_recovery(tidy, offset, warnings)
        place = partial(self._place, tidy, offset)
        columns = {role: table[str(at)].combine_chunks() for role, at in self.positions.items()}
        if self.dialect.quotes and b'"' in tidy and len(table) < tidy.rstrip().count(b"\n") + 1:
            if (stray := self.dialect.stray_quote(tidy)) is not None:
                line = self.lines.name(offset, tidy.count(b"\n", 0, stray))
                raise InputError(f"{line}: {_UNCLOSED}")
            for role, column in itertools.islice(columns.items(), 1 if "id" in columns else 3):
                if (row := pc.index(pc.match_substring(column, "\n"), True).as_py()) >= 0:
                    warnings.append(f"{place(row)}: the {role} spans lines; check its quotes")
        total = _TOTALS.search(tidy[-999:])
        if total and len(table) and tidy.count(total[0][:5]) == 1:
            last = place(len(table) - 1)
            warnings.append(f"{last} is read as a row; if it holds totals, remove it")
        return RawBatch(columns, place, warnings, Counter(bad=uneven))

    def _parse_with_recovery(
        self, tidy: bytes, offset: int, warnings: list[str]
    ) -> tuple[pa.Table, int, bytes]:
        """Retry a block that Arrow refused: recode it as UTF-8, and then skip or refuse ragged
        rows.

        Returns the table, the number of rows skipped, and the recoded block.
        """
        tidy = self.lines.as_utf8(tidy, offset, self.settings.encoding, warnings)
        try:
            return *self._parse(tidy, offset, skip=False), tidy
        except pa.ArrowInvalid:
            warnings += self._check_widths(tidy, offset)
        try:
            return *self._parse(tidy, offset, self.settings.skips), tidy
        except pa.ArrowInvalid as error:
            file = self.lines.text.file
            raise InputError(f"{file} cannot be read as delimited text: {error}") from None

    def _parse(self, tidy: bytes, offset: int, skip: bool) -> tuple[pa.Table, int]:
        """Parse the wanted columns as text with Arrow. Returns them, and the count of skipped rows.

        A row with the wrong number of fields is skipped if `skip`, and else raises ArrowInvalid.
        """
        if self.dialect.has_open_quote(tidy):  # Arrow would take the rest for one field
            self._check_widths(tidy, offset)
        uneven: list[None] = []

        def on_uneven(row: Any) -> str:
            if row.text.strip():
                uneven.append(None)
            return "error" if uneven and not skip else "skip"

        names = [str(position) for position in range(self.width)]
        wanted = [str(position) for position in self.positions.values()]
        table = pyarrow.csv.read_csv(
            pa.BufferReader(tidy),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(tidy) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.dialect.separator,
                quote_char=self.dialect.quotes and '"',
                escape_char=self.dialect.escapes and "\\",
                newlines_in_values=True,
                invalid_row_handler=on_uneven if tidy.isascii() or _is_utf8(tidy) else None,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
            ),
        )
        return table, len(uneven)

    def _check_widths(self, tidy: bytes, offset: int) -> list[str]:
        """Refuse an unclosed quote, or a row with the wrong number of fields, naming its line.

        If bad rows are skipped, return a warning about the first such row instead.
        """
        warnings: list[str] = []
        for lines, fields in self.dialect.records(tidy):
            if not fields:
                raise InputError(f"{self.lines.name(offset, lines)}: {_UNCLOSED}")
            if len(fields) != self.width and not warnings:
                fault = f"it has {len(fields)} field(s), where the file began with {self.width}"
                place = self.lines.name(offset, lines)
                refuse_or_warn(f"{place}: {fault}", self.settings.skips, warnings)
        return warnings

    def _place(self, tidy: bytes, offset: int, row: int) -> str:
        """Return the file and line number of a block's parsed row, for a message."""
        even = (record for record in self.dialect.records(tidy) if len(record.fields) == self.width)
        lines, _ = next(itertools.islice(even, row, None), (row, None))
        return self.lines.name(offset, lines)


def _count_leading_lines(lines: list[bytes], first_record: int) -> Counter[str]:
    """Count the lines above the first data row by kind: comment, blank, title or header."""

    def kind(number: int, line: bytes) -> str:
        if number != first_record and line[:1] in b"#%":
            return "comment"
        return "blank" if line.isspace() else "title" if number < first_record else "header"

    return Counter(itertools.starmap(kind, enumerate(lines)))


def _is_utf8(block: bytes) -> bool:
    """Whether the block is valid UTF-8. If not, Arrow must be given no handler for invalid rows,
    since it prints a traceback when it cannot decode one.
    """
    try:
        block.decode()
    except UnicodeDecodeError:
        return False
    return True


def open_delimited(text: TextFile, head: Head, reading: Reading) -> FilePreview | None:
    """Detect a text file's delimiter and header, and preview its rows. None if it is blank."""
    settings = reading.settings
    delimiter = "," if text.sheet else settings.delimiter
    layout = find_layout(recode(head.data, settings.encoding) or head.data, reading, delimiter)
    if layout is None:
        if not head.is_all:
            size = head.start + len(head.data)
            raise InputError(f"{text.file} has no row in its first {size:,} bytes; trim its start")
        return None
    records, lines = layout.records, head.data.splitlines(keepends=True)

    def cut(positions: Positions, has_header: bool, split: bool) -> list[Part]:
        """Plan the parts that read the columns at `positions`, from the first data row on."""
        rows = records[has_header:]
        if head.is_all and not rows:
            return []
        skipped = lines[: rows[0].lines_before] if rows else lines
        start = head.start + sum(map(len, skipped))
        header = records[0].fields if has_header else None
        shape = layout.dialect, len(records[0].fields), positions, settings, header
        above = _count_leading_lines(skipped, records[0].lines_before)
        return [
            TextPart(line_range, *shape, Counter() if line_range.starts_mid_line else above)
            for line_range in cut_lines(text, start, split)
        ]

    rows = [[field.strip() for field in record.fields] for record in records]
    return FilePreview(text.file, rows, layout.has_header, cut, is_header_a_guess=layout.is_guess)
