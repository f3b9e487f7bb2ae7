"""Whether a line parses like the rows below it, by the shapes that each column's values share."""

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
    ROW = auto()  # it has the shape of every column that has one, such as a number or `user12`
    NO_ROW = auto()  # it has that of none of them, and they are several
    ODD = auto()  # it lacks some
    UNKNOWN = auto()  # the columns are plain words, and so is it


@dataclass(frozen=True)
class Shapes:
    columns: list[str | None]

    @staticmethod
    def of(records: list[TextRecord]) -> "Shapes":
        """From the later ones, since the first may be titles."""
        rows = [record.fields[:_MOST_COLUMNS] for record in records[len(records) // 2 :]]
        ((width, _),) = Counter(map(len, rows)).most_common(1) or [(0, 0)]
        columns = zip(*[row for row in rows if len(row) == width][:_MOST_ROWS], strict=True)
        return Shapes([*map(_usual_shape, columns)])

    def likeness(self, fields: list[str]) -> Likeness:
        pairs = [
            (usual, _shape(f))
            for usual, f in zip(self.columns, fields, strict=False)
            if not is_empty(f)
        ]
        alike = [usual == own for usual, own in pairs if usual and usual != _PROSE]
        if not alike:
            return Likeness.ODD if (_WORD, _PROSE) in pairs else Likeness.UNKNOWN
        if all(alike):
            return Likeness.ROW
        return Likeness.ODD if any(alike) or len(alike) < 2 else Likeness.NO_ROW


def _usual_shape(values: tuple[str, ...]) -> str | None:
    shapes = Counter(_shape(value) for value in values if not is_empty(value))
    ((usual, count),) = shapes.most_common(1) or [(_WORD, -1)]
    return usual if count >= _MOSTLY * shapes.total() else None


def _shape(value: str) -> str:
    if is_number(value := value.strip()[:100]):
        return _NUMBER
    if " " in value:
        return _PROSE
    shape = re.sub("[0-9]+", _NUMBER, value)
    return shape if _NUMBER in shape else _WORD
