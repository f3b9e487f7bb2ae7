"""Finds how a text file is laid out: its delimiter, comments, header, and where the rows begin."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from graem_dask._ingest.columns import TableKind
from graem_dask._ingest.numbers import EMPTY_WORDS

SPACES = " "
_DELIMITERS = ("\t", "::", ";", "|", ",", SPACES)  # of two that fit alike, the first is taken
_FOR_TWO_COLONS = "\x1f"
_LOOSE_SPACING = (b"  ", b"\t", b"\n ", b" \n", b" \r")
_SAMPLE_RECORDS, _MOST_TITLE_RECORDS = 200, 30


class Record(NamedTuple):
    lines_before: int
    fields: list[str]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    # An id such as #python must not pass for a comment, unless the ids are numbers.
    comment: str = r"[#%](?:[ \t][^\n]*|[#%][^\n]*|\r?$)"

    @property
    def separator(self) -> str:
        """The one character that separates fields after `tidied`."""
        return _FOR_TWO_COLONS if self.delimiter == "::" else self.delimiter

    @property
    def quotes(self) -> bool:
        return self.delimiter != "::"

    def tidied(self, block: bytes) -> bytes:
        """Blank out comments, and leave one character between fields. Lines keep their numbers."""
        if b"#" in block or b"%" in block:
            block = self._outside_quotes(f"^{self.comment}", b"", block)
        if self.delimiter == "::":
            return block.replace(b"::", _FOR_TWO_COLONS.encode())
        if self.delimiter == SPACES and any(gap in b"\n%b\n" % block for gap in _LOOSE_SPACING):
            block = self._outside_quotes(r"^[ \t]+|[ \t]+(?=\r?$)", b"", block)
            return self._outside_quotes(r"[ \t]{2,}|\t", b" ", block)
        return block

    def records(self, tidy: bytes) -> Iterator[Record]:
        """Yield the records that are not blank. One with an unclosed quote has no fields."""
        lines = io.StringIO(tidy.decode(errors="replace") + "\n\n", newline="")
        quoting: Any = csv.QUOTE_MINIMAL if self.quotes else csv.QUOTE_NONE
        reader, before = csv.reader(lines, delimiter=self.separator, quoting=quoting), 0
        end = len(lines.getvalue())
        try:
            for fields in reader:
                if len(fields) > 1 or "".join(fields).strip():
                    yield Record(before, fields if lines.tell() < end else [])
                before = reader.line_num
        except csv.Error:
            yield Record(before, [])

    def stray_quote(self, tidy: bytes) -> int | None:
        """The offset of a quote that takes in line breaks and then closes in mid-field."""
        ends = rf"\r\n{re.escape(self.separator)}"
        fields = re.finditer(rf'(?<![^{ends}])"(?:[^"]++|"")*+"([^{ends}]?)'.encode(), tidy)
        return next((field.start() for field in fields if field[1] and b"\n" in field[0]), None)

    def _outside_quotes(self, pattern: str, new: bytes, block: bytes) -> bytes:
        replacement: bytes | Callable[[re.Match[bytes]], bytes] = new
        if self.quotes and b'"' in block:
            pattern = rf'{pattern}|((?<![^\s{re.escape(self.delimiter)}])(?:"[^"]*")+)'
            replacement = lambda match: match[1] or new  # noqa: E731
        return re.sub(pattern.encode(), replacement, block, flags=re.MULTILINE)


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    header: list[str] | None
    width: int
    lines_before_rows: int | None  # None if there are no rows


def find_layout(head: bytes, kind: TableKind) -> Layout | None:
    """Return None for a file that is blank."""
    dialect = max(map(Dialect, _DELIMITERS), key=lambda dialect: _fit(dialect, head, kind))
    records = _sample(dialect, dialect.tidied(head))
    leading = [fields[0] for _, fields in records[1:] if fields and fields[0][:1] not in "#%"]
    if leading and all(map(is_number, leading[len(leading) // 2 :])):
        dialect = replace(dialect, comment=r"[#%][^\n]*")
        records = _sample(dialect, dialect.tidied(head))
    if not records:
        return None
    header = _named_header(dialect, head, kind)
    if header is None:
        records = _without_titles(records)
        header = records[0] if _reads_as_header(records, kind) else None
    if header is None:
        return Layout(dialect, None, len(records[0].fields), records[0].lines_before)
    names = [name.strip() for name in header.fields]
    rows = [record for record in records if record.lines_before > header.lines_before]
    if rows and all(len(row.fields) == len(names) + 1 for row in rows):
        # Either the rows end in a delimiter, or they begin with R's row names.
        names = ["", *names] if all(row.fields[-1].strip() for row in rows) else [*names, ""]
    return Layout(dialect, names, len(names), rows[0].lines_before if rows else None)


def _sample(dialect: Dialect, tidy: bytes) -> list[Record]:
    return list(itertools.islice(dialect.records(tidy), _SAMPLE_RECORDS))


def _usual_width(records: list[Record]) -> tuple[int, int]:
    """The most frequent number of fields, and how many records have it."""
    widths = Counter(len(record.fields) for record in records)
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _fit(dialect: Dialect, head: bytes, kind: TableKind) -> tuple[bool, int, int]:
    width, count = _usual_width(_sample(dialect, dialect.tidied(head)))
    named = _named_header(dialect, head, kind) is not None
    return named, count * (width > 1), width * (dialect.delimiter != SPACES)


def _named_header(dialect: Dialect, head: bytes, kind: TableKind) -> Record | None:
    """The first record with two of the usual column names, though it be written as a comment."""
    width, _ = _usual_width(_sample(dialect, dialect.tidied(head)))
    plain, uncommented = head, re.sub(rb"(?m)^[#%]+ *", b"", head)
    for text in (plain, uncommented):
        for record in _sample(dialect, dialect.tidied(text))[:_MOST_TITLE_RECORDS]:
            # Prose can hold two such words, so it must also be as wide as the rows.
            known = sum(map(kind.knows, record.fields))
            may_be_prose = text is not plain or dialect.delimiter == SPACES
            if known >= 2 and (len(record.fields) in (width, known) or not may_be_prose):
                return record
            if sum(map(is_number, record.fields)) >= 2:
                break
    return None


def _without_titles(records: list[Record]) -> list[Record]:
    width, _ = _usual_width(records)

    def is_title(record: Record) -> bool:
        filled = [field for field in record.fields if field.strip()]
        is_odd = len(filled) < 2 or len(record.fields) != width
        return is_odd and not any(map(is_number, filled))

    return list(itertools.dropwhile(is_title, records)) or records


def _reads_as_header(records: list[Record], kind: TableKind) -> bool:
    first, *rest = (record.fields[: len(kind.roles)] for record in records)
    numeric = [all(map(_is_number_or_empty, column)) for column in zip(*rest, strict=False)]
    if any(map(is_number, first)):
        # A matrix's header, or the one that pandas gives an array: then the names are refused.
        corner = first[0].strip()
        return any(numeric[:1]) and (kind.knows(corner) or [corner, *first[1:2]] == ["", "0"])
    named = (
        holds_numbers and not _is_number_or_empty(name)
        for name, holds_numbers in zip(first, numeric, strict=False)
    )
    return any(map(kind.knows, first)) or any(named)


def _is_number_or_empty(text: str) -> bool:
    return is_number(text) or text.strip().lower() in EMPTY_WORDS


def is_number(text: str) -> bool:
    return (
        re.fullmatch(r"\s*[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?\s*", text)
        is not None
    )
