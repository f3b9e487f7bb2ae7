"""What each file format gives the reader: parts that tasks can read, in batches of raw columns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import pyarrow as pa

from graem_dask._ingest.columns import Matching


@dataclass(frozen=True)
class RawBatch:
    columns: dict[str, pa.Array]  # by role, as the file has them
    place: Callable[[int], str]  # names a row's file and line; it may be slow
    warnings: Sequence[str] = ()


class Part(Protocol):
    def batches(self) -> Iterator[RawBatch]: ...


@dataclass(frozen=True)
class FilePlan:
    parts: list[Part]
    matching: Matching | None = None  # None for a file that is empty


class CannotSplitError(Exception):
    """A cut between two parts of a text file may have fallen inside a quoted field."""
