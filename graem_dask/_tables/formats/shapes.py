"""Tells a header from a data row, by comparing it with the pattern of each column's values."""

import re
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto

from graem_dask._tables.formats.dialect import TextRecord
from graem_dask._tables.numbers import is_empty, is_number

_MOSTLY = 0.9
_MOST_COLUMNS, _MOST_ROWS = 20, 50
_NUMBER, _WORD, _PROSE = "0", "", " "


class Likeness(Enum):
    """How far a line resembles the data rows below it."""

    ROW = auto()  # it fits every column that has a pattern, such as a number or `user12`
    NO_ROW = auto()  # two or more columns have a pattern, and it fits none
    ODD = auto()  # it misses some pattern, or has prose in a column of single words
    UNKNOWN = auto()  # the columns are plain words, and so is it


@dataclass(frozen=True)
class ColumnShapes:
    """For each column, the pattern that most values share (such as `user0`), or else None."""

    columns: list[str | None]

    @staticmethod
    def of(records: list[TextRecord]) -> "ColumnShapes":
        """Infer the patterns from the later half of the records, since the first may be titles."""
        rows = [record.fields[:_MOST_COLUMNS] for record in records[len(records) // 2 :]]
        ((width, _),) = Counter(map(len, rows)).most_common(1) or [(0, 0)]
        columns = zip(*[row for row in rows if len(row) == width][:_MOST_ROWS], strict=True)
        return ColumnShapes([*map(_usual_shape, columns)])

    def likeness(self, fields: list[str]) -> Likeness:
        """Classify a line by how many of its non-empty fields fit their columns' patterns."""
        aligned = zip(self.columns, fields, strict=False)
        pairs = [(usual, _shape(field)) for usual, field in aligned if not is_empty(field)]
        alike = [usual == shape for usual, shape in pairs if usual and usual != _PROSE]
        if not alike:
            return Likeness.ODD if (_WORD, _PROSE) in pairs else Likeness.UNKNOWN
        if all(alike):
            return Likeness.ROW
        return Likeness.ODD if any(alike) or len(alike) < 2 else Likeness.NO_ROW


def _usual_shape(values: tuple[str, ...]) -> str | None:
    """Return the pattern of at least 90% of the non-empty values, or None if there is none."""
    shapes = Counter(_shape(value) for value in values if not is_empty(value))
    ((usual, count),) = shapes.most_common(1) or [(_WORD, -1)]
    return usual if count >= _MOSTLY * shapes.total() else None


def _shape(value: str) -> str:
    """Return a value's pattern: a number, prose (it has a space), a word with no digits, or else
    its text with each run of digits as 0, so that `user12` gives `user0`.
    """
    if is_number(value := value.strip()[:100]):
        return _NUMBER
    if " " in value:
        return _PROSE
    shape = re.sub("[0-9]+", _NUMBER, value)
    return shape if _NUMBER in shape else _WORD
