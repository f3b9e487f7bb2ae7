"""Finds how a text file is laid out: its delimiter, its header, and where the rows begin."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace

from graem_dask._tables.formats.dialect import SPACES, Dialect, TextRecord, delimiters_for
from graem_dask._tables.formats.shapes import ColumnShapes, Likeness
from graem_dask._tables.kinds import EDGES, Reading
from graem_dask._tables.numbers import is_empty, is_number, is_number_or_empty
from graem_dask._tables.profile import Holds, Profile

_MOST_TITLE_RECORDS = 30
_NO_DELIMITER = "\x1e"


@dataclass(frozen=True)
class Layout:
    """A text file's detected dialect and header, with its first records."""

    dialect: Dialect
    records: list[TextRecord]  # from the header on, which is made as wide as the rows
    has_header: bool
    is_guess: bool = False  # only the first line's words suggest `has_header`


def find_layout(head: bytes, reading: Reading, delimiter: str | None) -> Layout | None:
    """Detect the delimiter, comments, title lines and header from a text file's first bytes.

    Returns None for a file that is blank.
    """
    if reading.is_list:
        return _id_list_layout(head, reading)
    choices = (
        Dialect(mark, escapes=reading.escapes).refined_by(head, reading.kind == EDGES)
        for mark in delimiters_for(head, delimiter)
    )
    dialect = max(choices, key=lambda dialect: _dialect_score(dialect, head, reading))
    records = dialect.sample(head)
    leading = [fields[0] for _, fields in records[1:] if fields and fields[0][:1] not in "#%"]
    if leading and all(map(is_number, leading[len(leading) // 2 :])):
        dialect = replace(dialect, comment=r"[#%][^\n]*")
        records = dialect.sample(head)
    if not records:
        return None
    given = reading.settings.header
    header = None if given == "no" else _named_header(dialect, head, reading)
    if header is None:
        records = _without_titles(records)
        if given == "no" or not (given or _looks_like_header(records, reading)):
            is_guess = not given and _is_uncertain(records[0], records[1:], False)
            return Layout(dialect, records, False, is_guess)
        header = records[0]
    rows = [record for record in records if record.lines_before > header.lines_before]
    names = _align_header(rows, header.fields, any(map(reading.knows, header.fields)))
    is_guess = not given and _is_uncertain(header, rows, True)
    return Layout(dialect, [header._replace(fields=names), *rows], True, is_guess)


def _id_list_layout(head: bytes, reading: Reading) -> Layout | None:
    """Detect the layout of an id list, or return None if it is blank.

    An id may hold spaces, so a line is one id unless a delimiter splits every line alike.
    """
    for delimiter in (*(d for d in delimiters_for(head) if d != SPACES), _NO_DELIMITER):
        dialect = Dialect(delimiter, escapes=reading.escapes)
        records = dialect.sample(head)
        widths = {len(record.fields) for record in records}
        if records and (delimiter == _NO_DELIMITER or (len(widths) == 1 and min(widths) > 1)):
            return Layout(dialect, records, any(map(reading.knows, records[0].fields)))
    return None


def _align_header(rows: list[TextRecord], names: list[str], are_known: bool) -> list[str]:
    """Return the header's `names`, with a blank added or removed to match the rows' width.

    `are_known` says that some are usual column names.
    """
    widths = {len(row.fields) for row in rows}
    if widths == {len(names) + 1}:
        # Either the rows begin with R's row names, or they end in a delimiter.
        filled = (all if are_known else any)(row.fields[-1].strip() for row in rows)
        return ["", *names] if filled else [*names, ""]
    return names[:-1] if widths == {len(names) - 1} and not names[-1].strip() else names


def _usual_width(records: list[TextRecord]) -> tuple[int, int]:
    """The most frequent number of fields, and how many records have it."""
    widths = Counter(len(record.fields) for record in records)
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _dialect_score(dialect: Dialect, head: bytes, reading: Reading) -> tuple[bool, bool, int, int]:
    """Score how well a dialect parses the first lines, as a tuple of which the greatest wins.

    In order: NetworkX attributes, a recognised header, the count of rows of equal width, that
    width.
    """
    width, count = _usual_width(dialect.sample(head))
    named = _named_header(dialect, head, reading) is not None
    # In features, a pipe also joins a field's values, and can do so evenly by chance.
    is_inner = dialect.delimiter == SPACES or (reading.is_features and dialect.delimiter == "|")
    return dialect.has_attributes, named, count * (width > 1), width * (not is_inner)


def _named_header(dialect: Dialect, head: bytes, reading: Reading) -> TextRecord | None:
    """Return the first record with enough of the usual column names, even in a comment; or None.

    Values can be such names too, so the search stops at a line that could be a data row.
    """
    records = dialect.sample(head)
    (width, _), shapes = _usual_width(records), ColumnShapes.of(records[1:])
    plain, uncommented = head, re.sub(rb"(?m)^[#%]+ *", b"", head)
    for text in (plain, uncommented):
        # Prose can hold such words, so it must also be as wide as the rows.
        may_be_prose = text is not plain or dialect.delimiter == SPACES
        for record in dialect.sample(text)[:_MOST_TITLE_RECORDS]:
            fields, likeness = record.fields, shapes.likeness(record.fields)
            known, is_full = sum(map(reading.knows, fields[:1000])), len(fields) == width
            is_named = known >= 2 and (len(fields) in (width, known) or not may_be_prose)
            if reading.is_features and known and width > 1:
                is_named |= abs(len(fields) - width) <= 1 - may_be_prose
            if is_named and not (is_full and likeness == Likeness.ROW and not _is_numbered(fields)):
                return record
            is_row = is_full and likeness in (Likeness.ROW, Likeness.UNKNOWN)
            is_row &= sum(bool(field.strip()) for field in fields) > 1
            has_numbers = sum(map(is_number, fields)) >= (1 if reading.is_features else 2)
            if (is_row and record in records) or has_numbers:
                break
    return None


def _is_numbered(fields: list[str]) -> bool:
    """Whether the fields after the first are distinct whole numbers, as in `item,0,1,2`."""
    names = [field.strip() for field in fields[1:]]
    return len(set(names)) == len(names) > 1 and all(map(str.isdecimal, names))


def _without_titles(records: list[TextRecord]) -> list[TextRecord]:
    """Drop leading title lines: those with no number, and an unusual width or only one value.

    A header in R's style, which is one field short, is kept.
    """
    width, _ = _usual_width(records)

    def is_title(record: TextRecord) -> bool:
        filled = [field for field in record.fields if field.strip()]
        is_odd = len(filled) < 2 or len(record.fields) != width
        return is_odd and not any(map(is_number, filled))

    rows = list(itertools.dropwhile(is_title, records)) or records
    above = records[: len(records) - len(rows)][-1:]
    return above + rows if above and _is_r_style_header(above[0], rows) else rows


def _is_r_style_header(record: TextRecord, rows: list[TextRecord]) -> bool:
    """Whether `record` is a header as R writes it: one field short, with no name for the row
    labels.
    """
    labels = {row.fields[0] for row in rows if len(row.fields) == len(record.fields) + 1}
    is_numbered = labels == {str(number + 1) for number in range(len(rows))} and len(rows) > 2
    has_numeric_cells = all(is_number_or_empty(field) for row in rows for field in row.fields[1:])
    is_matrix = has_numeric_cells and not all(is_number(f) for row in rows for f in row.fields)
    has_names = len(record.fields) >= 3 and all(record.fields)
    return has_names and len(labels) == len(rows) and (is_numbered or is_matrix)


def _looks_like_header(records: list[TextRecord], reading: Reading) -> bool:
    """Guess whether the first record is a header, by how it differs from the rows below it.

    The main sign is a word above a column of numbers.
    """
    first, *rest = (record.fields[: None if reading.is_features else 3] for record in records)
    is_uneven = len(records[0].fields) != len(records[-1].fields)
    if is_uneven and _is_r_style_header(records[0], records[1:]):
        return True
    if reading.kind.name == "pairs":
        first = first[:2]
    likeness = ColumnShapes.of(records[1:]).likeness(first)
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
    if _names_numbers_or_times(records):
        return True
    recurs = any(name in column for name, column in zip(first, columns, strict=False))
    return not recurs and (reading.is_features or any(map(reading.knows, first)))


def _names_numbers_or_times(records: list[TextRecord]) -> bool:
    """Whether the first record has a word above some column of numbers or times, and shares no
    value with the rows below."""
    first, *rows = ([field.strip() for field in record.fields[:100]] for record in records)
    columns = [Profile(0, name, [*values]) for name, *values in zip(first, *rows, strict=False)]
    own = (Profile(0, None, [name]).holds for name in first)
    if any(c.name in c.counts for c in columns) or {*own} - {Holds.IDS, Holds.LISTS, Holds.NOTHING}:
        return False
    return any(not is_empty(c.name) and (c.is_numeric or c.holds == Holds.TIMES) for c in columns)


def _is_uncertain(first: TextRecord, rows: list[TextRecord], is_header: bool) -> bool:
    """Whether the columns' patterns fail to confirm the guess `is_header` about the first line."""
    likeness = ColumnShapes.of(rows).likeness(first.fields)
    if is_header:
        return likeness not in (Likeness.NO_ROW, Likeness.ODD)
    return not any(map(is_number, first.fields[:1])) and likeness != Likeness.ROW
