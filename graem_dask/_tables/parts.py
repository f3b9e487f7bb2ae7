"""What each file format gives the reader: a look at its start, and parts that tasks can read."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from graem_dask._store.location import Location

# Lines of a text file that are no rows. They are counted beside the rows that are left out.
OTHER_LINES = "header", "title", "comment", "blank", "continued"

Positions = dict[str, int]  # a role's name -> its column in the file
Place = Callable[[int], str]  # names a row's file and line; it may be slow


@dataclass(frozen=True)
class RawBatch:
    columns: dict[str, pa.Array]  # by role, as the file has them
    place: Place
    warnings: Sequence[str] = ()
    left_out: Counter[str] = field(default_factory=Counter)  # rows that it lacks, by cause

    def at_rows(self, rows: NDArray[np.intp], why: str = "", count: int = 0) -> "RawBatch":
        """These rows, in place of its own. `count` more were left out, for the cause `why`."""
        columns = {role: column.take(rows) for role, column in self.columns.items()}
        left_out = self.left_out + Counter({why: count})
        return RawBatch(
            columns,
            lambda row: self.place(int(rows[row]) if len(rows) else 0),
            self.warnings,
            left_out,
        )


class Part(Protocol):
    def batches(self) -> Iterator[RawBatch]: ...


class Cutter(Protocol):
    def __call__(self, positions: Positions, has_header: bool, split: bool) -> list[Part]: ...


@dataclass(frozen=True)
class Opened:
    file: Location
    rows: list[list[str]]  # the first few as text, the header among them
    has_header: bool  # for text, a guess that `cut` can overrule
    cut: Cutter
    is_typed: bool = False
    is_header_a_guess: bool = False  # nothing but its words says whether the first line is one

    @property
    def width(self) -> int:
        return len(self.rows[0])

    @property
    def header(self) -> list[str] | None:
        return self.rows[0] if self.has_header else None

    def counts_rows(self) -> bool:
        """The first column is the row number that pandas or R writes, or else ids just like it."""
        has_no_name = re.fullmatch(r"|index|unnamed: 0", self.rows[0][0].lower())
        return (
            bool(has_no_name)
            and self.width > 2
            and all(row[0].isdecimal() for row in self.rows[1:] if row)
        )

    def column(self, at: int) -> list[str]:
        return [row[at] for row in self.rows[self.has_header :] if at < len(row)]


class CannotSplitError(Exception):
    """A cut between two parts of a text file may have fallen inside a quoted field."""


class EscapesError(Exception):
    """Backslashes escape quotes in a text file whose first lines did not show it."""
