"""Text with a line for each user: `user item item ...`."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from graem_dask._errors import InputError
from graem_dask._kernels.jit import Offsets
from graem_dask._tables.formats.dialect import SPACES, Dialect, delimiters_for
from graem_dask._tables.formats.lines import Lines, cut_lines, other_lines
from graem_dask._tables.formats.textfile import Head, TextFile
from graem_dask._tables.kinds import EDGES, EVENTS, PAIRS, Reading
from graem_dask._tables.numbers import is_fraction
from graem_dask._tables.parts import Part, RawBatch

_MOST_OF_ONE_WIDTH = 0.9  # of the lines; with more, it is a table with some broken rows


@dataclass(frozen=True)
class ListsPart:
    """A byte range of a file of adjacency lists, each line being `user item item ...`."""

    lines: Lines
    dialect: Dialect
    encoding: str | None
    roles: tuple[str, str]

    def batches(self) -> Iterator[RawBatch]:
        """Yield batches with one row for each (first id, later id) pair on a line."""
        for offset, block in self.lines.blocks(self.dialect):
            warnings: list[str] = []
            utf8 = self.lines.as_utf8(block, offset, self.encoding, warnings)
            tidy = self.dialect.normalise(utf8)
            users, lists, line_numbers = [], [], []
            for lines_before, fields in self.dialect.records(tidy):
                if not fields:
                    place = self.lines.name(offset, lines_before)
                    raise InputError(f"{place}: a quote opens here and does not close; mend it")
                users.append(fields[0])
                lists.append([item for item in fields[1:] if item.strip()] or [""])
                line_numbers.append(lines_before)
            if users:
                owners = np.repeat(np.arange(len(users)), list(map(len, lists)))
                items = pa.array(itertools.chain.from_iterable(lists), pa.string())
                place_of = partial(self._place, offset, np.array(line_numbers)[owners])
                columns = dict(zip(self.roles, (pa.array(users).take(owners), items), strict=True))
                yield RawBatch(columns, place_of, warnings, other_lines(block, tidy, len(users)))

    def _place(self, offset: int, line_numbers: Offsets, row: int) -> str:
        return self.lines.name(offset, int(line_numbers[row]))


def plan_lists(text: TextFile, head: Head, reading: Reading, split: bool) -> list[Part] | None:
    """Plan the parts of a file of `user item item ...` lines; None for any other layout.

    Events and pairs can be detected as such from the first lines. Edges need the layout to be
    given.
    """
    settings, may_be_lists = reading.settings, reading.kind in (EVENTS, PAIRS)
    is_given = reading.layout == "lists"
    has_columns = {*reading.chosen.values()} - {"none"} if is_given else reading.chosen
    if has_columns or not (is_given or (may_be_lists and not reading.layout)):
        return None
    delimiters = delimiters_for(head.data, settings.delimiter)
    dialects = (Dialect(mark, escapes=reading.escapes) for mark in delimiters)
    samples = {dialect: _sample_rows(dialect, head.data) for dialect in dialects}
    dialect = max(samples, key=lambda dialect: sum(map(len, samples[dialect])))
    if is_given and any(_has_lists_in_a_field(rows, d, reading) for d, rows in samples.items()):
        return None
    if not (is_given or _are_lists(samples[dialect], [*samples.values()], reading)):
        return None
    start = head.start
    if settings.header == "yes":
        start += len(head.data.splitlines(keepends=True)[0])
    roles = reading.kind.roles[0].name, reading.kind.roles[1].name
    ranges = cut_lines(text, start, split)
    return [ListsPart(lines, dialect, settings.encoding, roles) for lines in ranges]


def _has_lists_in_a_field(rows: list[list[str]], dialect: Dialect, reading: Reading) -> bool:
    """Whether lists are one column of a table: it has two, or a header that names two."""
    is_pairs = {*map(len, rows)} == {2}
    if reading.kind == EDGES or not _is_table(rows) or dialect.delimiter == SPACES:
        return is_pairs and reading.kind == EDGES
    known = len({*filter(reading.knows, rows[0])})
    return known >= 2 - is_pairs or (is_pairs and dialect.delimiter != "\t")


def _sample_rows(dialect: Dialect, head: bytes) -> list[list[str]]:
    """Return the fields of the first records, except one with an unclosed quote."""
    return [record.fields for record in dialect.sample(head) if record.fields]


def _are_lists(
    rows: list[list[str]], by_delimiter: list[list[list[str]]], reading: Reading
) -> bool:
    """Whether the first rows look like a list of items for each user, and not like a table.

    They must vary in length, begin with distinct ids, and have no fractions or header.
    `by_delimiter` holds the same lines as each candidate delimiter splits them.
    """
    fields, widths = [field for row in rows for field in row], set(map(len, rows))
    if len(widths) < 3 and max(widths, default=0) < 5:
        return False
    if len({row[0] for row in rows}) < len(rows) or any(map(is_fraction, fields)):
        return False
    if all(field.isdecimal() for field in fields):
        return not _is_table(rows)
    has_header = any(reading.knows(field) for row in rows[:5] for field in row[:3])
    return not has_header and not any(map(_is_table, by_delimiter))


def _is_table(rows: list[list[str]]) -> bool:
    """Whether nearly all the rows have the same number of fields, and more than one."""
    ((width, count),) = Counter(map(len, rows)).most_common(1) or [(0, 0)]
    return width > 1 and count > _MOST_OF_ONE_WIDTH * len(rows)
