"""What each file format gives the reader: a preview of its first rows, and parts to read."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from graem_dask._store.location import Location

# The kinds of line in a text file that hold no row. `left_out` counts them too.
OTHER_LINES = "header", "title", "comment", "blank", "continued"

Positions = dict[str, int]  # a role's name -> its column in the file
Place = Callable[[int], str]  # a row's index -> its file and line, for messages; may be slow


@dataclass(frozen=True)
class RawBatch:
    """Consecutive rows of a file, as Arrow columns whose ids and numbers are not yet parsed."""

    columns: dict[str, pa.Array]  # by role, as the file has them
    place: Place
    warnings: Sequence[str] = ()
    left_out: Counter[str] = field(default_factory=Counter)  # counts of dropped rows, by reason

    def at_rows(self, rows: NDArray[np.intp], why: str = "", count: int = 0) -> "RawBatch":
        """Return a batch of the given rows, which may repeat, keeping their line numbers.

        `count` more rows are recorded as dropped, for the reason `why`.
        """
        columns = {role: column.take(rows) for role, column in self.columns.items()}
        left_out = self.left_out + Counter({why: count})

        def place(row: int) -> str:
            return self.place(int(rows[row]) if len(rows) else 0)

        return RawBatch(columns, place, self.warnings, left_out)


class Part(Protocol):
    """A piece of a file that one task can read by itself."""

    def batches(self) -> Iterator[RawBatch]: ...


class PartPlanner(Protocol):
    """Plans the parts that read the columns at `positions`; just one part unless `split`."""

    def __call__(self, positions: Positions, has_header: bool, split: bool) -> list[Part]: ...


@dataclass(frozen=True)
class FilePreview:
    """A file's first rows as text, from which its columns are chosen, and a way to read it all."""

    file: Location
    rows: list[list[str]]  # the first few as text, the header among them
    has_header: bool  # for text, a guess that `cut` can overrule
    cut: PartPlanner  # plans the parts, once the columns are chosen
    is_typed: bool = False  # Parquet or JSON, whose columns always have names
    is_header_a_guess: bool = False  # only the first line's words suggest `has_header`

    @property
    def width(self) -> int:
        return len(self.rows[0])

    @property
    def header(self) -> list[str] | None:
        return self.rows[0] if self.has_header else None

    def has_row_numbers(self) -> bool:
        """Whether the first column looks like the unnamed row numbers that pandas or R writes.

        It could also hold integer ids, so the caller must decide.
        """
        if not re.fullmatch(r"|index|unnamed: 0", self.rows[0][0].lower()):
            return False
        return self.width > 2 and all(row[0].isdecimal() for row in self.rows[1:] if row)

    def column(self, at: int) -> list[str]:
        """Return the previewed values of column `at`, without the header."""
        return [row[at] for row in self.rows[self.has_header :] if at < len(row)]


class CannotSplitError(Exception):
    """A cut between two parts of a text file may have fallen inside a quoted field."""


class EscapesError(Exception):
    """Backslashes escape quotes in a text file whose first lines did not show it."""
