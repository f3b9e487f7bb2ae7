"""The one reader of users' tables: ratings, pairs and edges, in any supported format."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from graem_dask._errors import InputError
from graem_dask._events import Reporter
from graem_dask._ingest.columns import Matching, TableKind
from graem_dask._ingest.delimited import plan_delimited
from graem_dask._ingest.ids import UNKNOWN, IdColumn, encode_ids
from graem_dask._ingest.numbers import parse_numbers
from graem_dask._ingest.parquet import plan_parquet
from graem_dask._ingest.parts import CannotSplitError, FilePlan, Part
from graem_dask._ingest.sources import covers, list_files
from graem_dask._kernels.jit import Vector
from graem_dask._store.location import Location, StorageError

T = TypeVar("T")


@dataclass(frozen=True)
class Table:
    source: Location
    files: list[Location]
    kind: TableKind
    parts: list[Part]
    columns: dict[str, str]
    doubts: Sequence[str]

    def check_apart_from(self, out: Location) -> None:
        """Refuse an output that would replace this table, or be read as a part of it next time."""
        if covers(self.source, out):
            raise InputError(
                f"{out} is, or lies in, the input {self.source}; give --out another place"
            )


@dataclass(frozen=True)
class Batch:
    first: IdColumn  # the user, or an edge's source
    second: IdColumn
    numbers: Vector | None  # NaN where empty
    warnings: Sequence[str]

    def is_complete(self) -> NDArray[np.bool_]:
        complete = (self.first.codes != UNKNOWN) & (self.second.codes != UNKNOWN)
        return complete if self.numbers is None else complete & ~np.isnan(self.numbers)


def open_table(source: Location, kind: TableKind, split: bool = True) -> Table:
    """Find the table's files and columns, and cut it into parts, without reading its rows."""
    try:
        files = list_files(source)
        with ThreadPoolExecutor(16) as pool:  # each file costs a round trip on object storage
            plans = list(pool.map(lambda file: _plan(file, kind, split), files))
    except StorageError as error:
        raise InputError(f"{error}; check the path and your access to it") from None
    matchings = {
        file: plan.matching for file, plan in zip(files, plans, strict=True) if plan.matching
    }
    _check_alike(matchings)
    parts, first = (
        [part for plan in plans for part in plan.parts],
        next(iter(matchings.values()), None),
    )
    return Table(
        source, files, kind, parts, first.names if first else {}, first.doubts if first else ()
    )


def _check_alike(matchings: dict[Location, Matching]) -> None:
    """A part with no header is read by position, which must not contradict the other parts."""
    for file, bare in [item for item in matchings.items() if not item[1].has_header][:1]:
        for other, matching in matchings.items():
            if matching.has_header and matching.positions != bare.positions:
                raise InputError(
                    f"{file} has no header, and {other} has its columns in another order; give "
                    "every part a header"
                )


def over_parts(table: Table, work: Callable[[list[Part]], T], reporter: Reporter) -> T:
    """Run `work` on the table's parts; again on whole files, if a cut proves unsafe."""
    reporter.warn(*table.doubts)
    try:
        return work(table.parts)
    except CannotSplitError:
        return work(open_table(table.source, table.kind, split=False).parts)


def read_part(part: Part, kind: TableKind) -> Iterator[Batch]:
    first, second, *numeric = (role.name for role in kind.roles)
    for raw in part.batches():
        numbers = None
        if numeric and numeric[0] in raw.columns:
            numbers = parse_numbers(raw.columns[numeric[0]], numeric[0], raw.place)
        ids = [encode_ids(raw.columns[role], role, raw.place) for role in (first, second)]
        yield Batch(ids[0], ids[1], numbers, raw.warnings)


def _plan(file: Location, kind: TableKind, split: bool) -> FilePlan:
    if not file.size():
        return FilePlan([])
    if file.name.lower().endswith((".parquet", ".parq", ".pq")) or file.read(0, 4) == b"PAR1":
        return plan_parquet(file, kind)
    return plan_delimited(file, kind, split)
