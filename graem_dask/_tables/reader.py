"""The one reader of users' tables: ratings, pairs, edges and features, in any supported format."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._store.location import Location, reading_input
from graem_dask._tables.columns import Matching
from graem_dask._tables.formats.detect import plan_file
from graem_dask._tables.kinds import Reading
from graem_dask._tables.parts import CannotSplitError, EscapesError, Part
from graem_dask._tables.sources import Listing, Source, list_files

T = TypeVar("T")


@dataclass(frozen=True)
class Table:
    source: Source
    listing: Listing
    reading: Reading
    parts: list[Part]
    columns: dict[str, str]
    doubts: Sequence[str]
    first_index: int | None  # where the ids are row and column numbers
    has_numbers: bool  # beside its ids and times, whether they are used or not
    first_line: Matching | None  # of its first file that is not empty

    @property
    def files(self) -> list[Location]:
        return self.listing.files

    @property
    def example(self) -> dict[str, str] | None:
        """The first row's ids, if their columns went by position."""
        return self.first_line.example if self.first_line else None


def open_table(given: Source | Location, reading: Reading) -> Table:
    """Find the table's files and columns, and cut it into parts, reading only its first rows."""
    with reading_input():
        return _planned(source := Source.of(given), list_files(source), reading, split=True)


def _planned(source: Source, listing: Listing, reading: Reading, split: bool) -> Table:
    files = listing.files
    with ThreadPoolExecutor(16) as pool:  # each file costs a round trip on object storage
        plans = list(pool.map(lambda file: plan_file(file, reading, split), files))
    matchings = {f: plan.matching for f, plan in zip(files, plans, strict=True) if plan.matching}
    _check_alike(matchings)
    columns = {role: name for m in reversed(matchings.values()) for role, name in m.names.items()}
    doubts = [*next((m.doubts for m in matchings.values() if m.doubts), ())]
    parts = [part for plan in plans for part in plan.parts]
    has_numbers = "rating" in columns or any(m.has_spare_numbers for m in matchings.values())
    return Table(
        source,
        listing,
        reading,
        parts,
        columns,
        doubts,
        plans[0].first_index,
        has_numbers,
        next(iter(matchings.values()), None),
    )


def over_parts(table: Table, work: Callable[[list[Part]], T], reporter: Reporter) -> T:
    """Run `work` on the table's parts; and again, if its first lines prove to have misled."""
    reporter.warn(*table.doubts)
    split = True
    while True:
        try:
            return work(table.parts)
        except CannotSplitError:
            table = _planned(table.source, table.listing, table.reading, split := False)
        except EscapesError:
            table = _planned(
                table.source, table.listing, replace(table.reading, escapes=True), split
            )


def _check_alike(matchings: dict[Location, Matching]) -> None:
    """A part with no header is read by position, which must not contradict the other parts."""
    for file, bare in [item for item in matchings.items() if not item[1].has_header][:1]:
        for other, matching in matchings.items():
            named, placed = ({**m.positions, "time": 0} for m in (matching, bare))
            if matching.has_header and named != placed:
                raise InputError(
                    f"{file} has no header, and {other} has its columns in another order; give "
                    "every part a header"
                )
