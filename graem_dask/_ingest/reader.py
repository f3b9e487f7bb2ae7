"""The one reader of users' tables: ratings, pairs and edges, in any supported format."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from graem_dask._errors import InputError
from graem_dask._ingest.columns import TableKind
from graem_dask._ingest.delimited import plan_delimited
from graem_dask._ingest.ids import UNKNOWN, IdColumn, encode_ids
from graem_dask._ingest.numbers import parse_numbers
from graem_dask._ingest.parquet import plan_parquet
from graem_dask._ingest.parts import CannotSplitError, FilePlan, Part
from graem_dask._ingest.sources import list_files
from graem_dask._kernels.jit import Vector
from graem_dask._store.location import Location, StorageError

T = TypeVar("T")


@dataclass(frozen=True)
class Table:
    source: Location
    kind: TableKind
    parts: list[Part]
    columns: dict[str, str]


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
    columns = next((plan.columns for plan in plans if plan.columns), {})
    return Table(source, kind, [part for plan in plans for part in plan.parts], columns)


def over_parts(table: Table, work: Callable[[list[Part]], T]) -> T:
    """Run `work` on the table's parts; again on whole files, if a cut proves unsafe."""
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
        return FilePlan([], {})
    if file.name.lower().endswith((".parquet", ".parq", ".pq")) or file.read(0, 4) == b"PAR1":
        return plan_parquet(file, kind)
    return plan_delimited(file, kind, split)
