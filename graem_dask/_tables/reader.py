"""The one reader of users' tables: ratings, pairs, edges and features, in any supported format."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._store.location import Location, reading_input
from graem_dask._tables.columns import ColumnMatch
from graem_dask._tables.formats.detect import FilePlan, plan_file
from graem_dask._tables.kinds import Reading
from graem_dask._tables.parts import CannotSplitError, EscapesError, Part
from graem_dask._tables.sources import Listing, Source, list_files

T = TypeVar("T")
# Gives the columns of a file that was read before, in a plan with no parts.
KnownPlans = Callable[[Location, Reading], FilePlan | None]


@dataclass(frozen=True)
class Table:
    """An input table that is ready to read: its files, its columns, and the parts for tasks."""

    source: Source
    listing: Listing
    reading: Reading
    plans: list[FilePlan]  # one for each file
    columns: dict[str, str]  # a role -> the name of its column
    doubts: Sequence[str]  # warnings about what had to be guessed
    first_index: int | None  # the first id of a sparse matrix, whose ids are its indices
    has_numbers: bool  # it has a numeric column besides ids and times, whether used or not
    first_match: ColumnMatch | None  # the columns found in the first file that is not empty

    @property
    def files(self) -> list[Location]:
        return self.listing.files

    @property
    def parts(self) -> list[Part]:
        return [part for plan in self.plans for part in plan.parts]

    @property
    def example(self) -> dict[str, str] | None:
        """The first row's ids by role, if their columns were chosen by position; else None."""
        return self.first_match.example if self.first_match else None


def open_table(
    given: Source | Location, reading: Reading, known: KnownPlans | None = None
) -> Table:
    """Find the table's files and columns, and cut it into parts, reading only its first rows."""
    with reading_input():
        return _plan_table(source := Source.of(given), list_files(source), reading, True, known)


def replanned(table: Table, files: list[Location] | None = None) -> Table:
    """Return the table, or some of its files, with parts for those that were opened as known."""
    plans = dict(zip(table.files, table.plans, strict=True))

    def known(file: Location, _: Reading) -> FilePlan | None:
        return plans[file] if plans[file].parts else None

    listing = table.listing._replace(files=files or table.files)
    with reading_input():
        return _plan_table(table.source, listing, table.reading, True, known)


def _plan_table(
    source: Source, listing: Listing, reading: Reading, split: bool, known: KnownPlans | None = None
) -> Table:
    """Detect each file's format and columns, check that they agree, and gather their parts."""

    def plan(file: Location) -> FilePlan:
        return (known(file, reading) if known else None) or plan_file(file, reading, split)

    files = listing.files
    with ThreadPoolExecutor(16) as pool:  # each file costs a round trip on object storage
        plans = list(pool.map(plan, files))
    matchings = {f: plan.matching for f, plan in zip(files, plans, strict=True) if plan.matching}
    _check_column_order(matchings)
    columns = {role: name for m in reversed(matchings.values()) for role, name in m.names.items()}
    doubts = [*next((m.doubts for m in matchings.values() if m.doubts), ())]
    doubts += [doubt for snapshot in listing.snapshots for doubt in snapshot.doubts]
    has_numbers = "rating" in columns or any(m.has_spare_numbers for m in matchings.values())
    return Table(
        source,
        listing,
        reading,
        plans,
        columns,
        doubts,
        plans[0].first_index,
        has_numbers,
        next(iter(matchings.values()), None),
    )


def run_on_parts(table: Table, work: Callable[[list[Part]], T], reporter: Reporter) -> T:
    """Warn of what had to be guessed, and return `work(parts)`, as `run_on_table` runs it."""
    reporter.warn(*table.doubts)
    return run_on_table(table, lambda planned: work(planned.parts))


def run_on_table(table: Table, work: Callable[[Table], T]) -> T:
    """Return `work(table)`, planning the parts again and retrying if the first plan was wrong.

    That happens if a cut may lie inside a quoted field, or backslashes turn out to be escapes.
    """
    split = True
    while True:
        try:
            return work(table)
        except CannotSplitError:
            table = _plan_table(table.source, table.listing, table.reading, split := False)
        except EscapesError:
            reading = replace(table.reading, escapes=True)
            table = _plan_table(table.source, table.listing, reading, split)


def _check_column_order(matchings: dict[Location, ColumnMatch]) -> None:
    """Refuse a table if a file with no header, which is read by position, disagrees with the order
    of the columns in a file that has one.
    """
    for file, headerless in [item for item in matchings.items() if not item[1].has_header][:1]:
        for other, matching in matchings.items():
            named, placed = ({**m.positions, "time": 0, "event": 0} for m in (matching, headerless))
            if matching.has_header and named != placed:
                raise InputError(
                    f"{file} has no header, and {other} has its columns in another order; give "
                    "every part a header"
                )
