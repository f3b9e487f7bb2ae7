"""Finds how a text file is laid out: its delimiter, its header, and where the rows begin."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace

from graem_dask._tables.formats.dialect import DELIMITERS, SPACES, Dialect, TextRecord
from graem_dask._tables.formats.shapes import Likeness, Shapes
from graem_dask._tables.kinds import EDGES, Reading
from graem_dask._tables.numbers import is_number, is_number_or_empty

_SAMPLE_RECORDS, _MOST_TITLE_RECORDS = 200, 30
_NO_DELIMITER = "\x1e"


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    records: list[TextRecord]  # from the header on, which is made as wide as the rows
    has_header: bool
    is_guess: bool = False  # nothing but its words says whether the first line is a header


def find_layout(head: bytes, reading: Reading, delimiter: str | None) -> Layout | None:
    """Return None for a file that is blank."""
    if reading.is_list:
        return _list_layout(head, reading)
    choices = (
        Dialect(mark, escapes=reading.escapes).as_shown_by(head, reading.kind == EDGES)
        for mark in ([delimiter] if delimiter else DELIMITERS)
    )
    dialect = max(choices, key=lambda dialect: _fit(dialect, head, reading))
    records = _sample(dialect, head)
    leading = [fields[0] for _, fields in records[1:] if fields and fields[0][:1] not in "#%"]
    if leading and all(map(is_number, leading[len(leading) // 2 :])):
        dialect = replace(dialect, comment=r"[#%][^\n]*")
        records = _sample(dialect, head)
    if not records:
        return None
    told = reading.settings.header
    header = None if told == "no" else _named_header(dialect, head, reading)
    if header is None:
        records = _without_titles(records)
        if told == "no" or not (told or _reads_as_header(records, reading)):
            is_guess = not told and _is_open_to_doubt(records[0], records[1:], False)
            return Layout(dialect, records, False, is_guess)
        header = records[0]
    rows = [record for record in records if record.lines_before > header.lines_before]
    names = _as_wide_as(rows, header.fields, any(map(reading.knows, header.fields)))
    is_guess = not told and _is_open_to_doubt(header, rows, True)
    return Layout(dialect, [header._replace(fields=names), *rows], True, is_guess)


def _list_layout(head: bytes, reading: Reading) -> Layout | None:
    """An id may hold spaces, and even a delimiter unless every line has it alike."""
    for delimiter in (*(d for d in DELIMITERS if d != SPACES), _NO_DELIMITER):
        records = _sample(dialect := Dialect(delimiter, escapes=reading.escapes), head)
        widths = {len(record.fields) for record in records}
        if records and (delimiter == _NO_DELIMITER or (len(widths) == 1 and min(widths) > 1)):
            return Layout(dialect, records, any(map(reading.knows, records[0].fields)))
    return None


def _as_wide_as(rows: list[TextRecord], names: list[str], are_known: bool) -> list[str]:
    widths = {len(row.fields) for row in rows}
    if widths == {len(names) + 1}:
        # Either the rows begin with R's row names, or they end in a delimiter.
        filled = (all if are_known else any)(row.fields[-1].strip() for row in rows)
        return ["", *names] if filled else [*names, ""]
    return names[:-1] if widths == {len(names) - 1} and not names[-1].strip() else names


def _sample(dialect: Dialect, head: bytes) -> list[TextRecord]:
    return list(itertools.islice(dialect.records(dialect.tidied(head)), _SAMPLE_RECORDS))


def _usual_width(records: list[TextRecord]) -> tuple[int, int]:
    """The most frequent number of fields, and how many records have it."""
    widths = Counter(len(record.fields) for record in records)
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _fit(dialect: Dialect, head: bytes, reading: Reading) -> tuple[bool, bool, int, int]:
    width, count = _usual_width(_sample(dialect, head))
    named = _named_header(dialect, head, reading) is not None
    # In features, a pipe also joins a field's values, and can do so evenly by chance.
    is_inner = dialect.delimiter == SPACES or (reading.is_features and dialect.delimiter == "|")
    return dialect.has_attributes, named, count * (width > 1), width * (not is_inner)


def _named_header(dialect: Dialect, head: bytes, reading: Reading) -> TextRecord | None:
    """The first record with enough of the usual column names, though it be written as a comment.
    Values can be such names, so none is looked for below a line that could be a row."""
    records = _sample(dialect, head)
    (width, _), shapes = _usual_width(records), Shapes.of(records[1:])
    plain, uncommented = head, re.sub(rb"(?m)^[#%]+ *", b"", head)
    for text in (plain, uncommented):
        # Prose can hold such words, so it must also be as wide as the rows.
        may_be_prose = text is not plain or dialect.delimiter == SPACES
        for record in _sample(dialect, text)[:_MOST_TITLE_RECORDS]:
            fields, likeness = record.fields, shapes.likeness(record.fields)
            known, is_full = sum(map(reading.knows, fields[:1000])), len(fields) == width
            is_named = known >= 2 and (len(fields) in (width, known) or not may_be_prose)
            if reading.is_features and known and width > 1:
                is_named |= abs(len(fields) - width) <= 1 - may_be_prose
            if is_named and not (is_full and likeness == Likeness.ROW and not _is_numbered(fields)):
                return record
            is_row = is_full and likeness in (Likeness.ROW, Likeness.UNKNOWN)
            is_row &= sum(bool(field.strip()) for field in fields) > 1
            if (is_row and record in records) or sum(
                map(is_number, fields)
            ) >= 2 - reading.is_features:
                break
    return None


def _is_numbered(fields: list[str]) -> bool:
    """Like `item,0,1,2`."""
    names = [field.strip() for field in fields[1:]]
    return len(set(names)) == len(names) > 1 and all(map(str.isdecimal, names))


def _without_titles(records: list[TextRecord]) -> list[TextRecord]:
    width, _ = _usual_width(records)

    def is_title(record: TextRecord) -> bool:
        filled = [field for field in record.fields if field.strip()]
        is_odd = len(filled) < 2 or len(record.fields) != width
        return is_odd and not any(map(is_number, filled))

    rows = list(itertools.dropwhile(is_title, records)) or records
    above = records[: len(records) - len(rows)][-1:]
    return above + rows if above and _lacks_the_corner(above[0], rows) else rows


def _lacks_the_corner(record: TextRecord, rows: list[TextRecord]) -> bool:
    """R writes no name above the row names."""
    labels = {row.fields[0] for row in rows if len(row.fields) == len(record.fields) + 1}
    is_numbered = labels == {str(number + 1) for number in range(len(rows))} and len(rows) > 2
    is_matrix = all(
        is_number_or_empty(field) for row in rows for field in row.fields[1:]
    ) and not all(is_number(field) for row in rows for field in row.fields)
    return (
        len(record.fields) >= 3
        and all(record.fields)
        and len(labels) == len(rows)
        and (is_numbered or is_matrix)
    )


def _reads_as_header(records: list[TextRecord], reading: Reading) -> bool:
    first, *rest = (record.fields[: None if reading.is_features else 3] for record in records)
    if len(records[0].fields) != len(records[-1].fields) and _lacks_the_corner(
        records[0], records[1:]
    ):
        return True
    if reading.kind.name == "pairs":
        first = first[:2]
    likeness = Shapes.of(records[1:]).likeness(first)
    columns = list(zip(*rest, strict=False))[: len(first)]
    numeric = [all(map(is_number_or_empty, column)) for column in columns]
    if any(map(is_number, first)):
        # A matrix's header, or the one that pandas gives an array: then the names are refused.
        corner = first[0].strip()
        is_pandas = [corner, *first[1:2]] == ["", "0"]
        if reading.is_features:
            return not corner or (any(numeric[:1]) and not is_number(corner))
        return any(numeric[:1]) and (reading.knows(corner) or is_pandas)
    named = (
        holds_numbers and not is_number_or_empty(name)
        for name, holds_numbers in zip(first, numeric, strict=False)
    )
    if any(named) or likeness in (Likeness.ROW, Likeness.NO_ROW):
        return likeness != Likeness.ROW
    recurs = any(name in column for name, column in zip(first, columns, strict=False))
    return not recurs and (reading.is_features or any(map(reading.knows, first)))


def _is_open_to_doubt(first: TextRecord, rows: list[TextRecord], is_header: bool) -> bool:
    likeness = Shapes.of(rows).likeness(first.fields)
    if is_header:
        return likeness not in (Likeness.NO_ROW, Likeness.ODD)
    return not any(map(is_number, first.fields[:1])) and likeness != Likeness.ROW
