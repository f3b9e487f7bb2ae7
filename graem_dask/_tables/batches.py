"""Turns a part's raw columns into exact ids and numbers."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from graem_dask._errors import InputError
from graem_dask._kernels.jit import Vector
from graem_dask._tables.faults import Faults
from graem_dask._tables.formats.field_lists import explode_lists
from graem_dask._tables.ids import UNKNOWN, IdColumn, encode_ids
from graem_dask._tables.kinds import EDGES, EVENTS, Reading, TableKind
from graem_dask._tables.numbers import matches_missing_code, parse_numbers, present
from graem_dask._tables.parts import Part, RawBatch
from graem_dask._tables.times import Seconds, parse_times

_FALSE = pa.array(["false", "f", "0", "0.0", "no"])


@dataclass(frozen=True)
class Batch:
    """Parsed rows of ratings, events, pairs or edges."""

    first: IdColumn  # the user, or an edge's source
    second: IdColumn  # the item, or an edge's target
    numbers: Vector | None = None  # ratings, event counts or edges' weights; NaN where empty
    times: Seconds | None = None
    warnings: Sequence[str] = ()
    left_out: Counter[str] = field(default_factory=Counter)  # counts of dropped rows, by reason
    weights: Vector | None = None  # each rating's or event's sample weight

    def is_complete(self) -> NDArray[np.bool_]:
        """Return a mask of the rows that have both ids, and a number if there is such a column."""
        complete = (self.first.codes != UNKNOWN) & (self.second.codes != UNKNOWN)
        return complete if self.numbers is None else complete & ~np.isnan(self.numbers)

    def usable(self, kind: TableKind) -> "Batch":
        """Drop incomplete rows, events whose count is 0 or less, and rows of weight 0."""
        batch = self.without(~self.is_complete(), "incomplete")
        if kind == EVENTS and batch.numbers is not None:
            batch = batch.without(batch.numbers <= 0, "no_event")
        return batch if batch.weights is None else batch.without(batch.weights == 0, "weightless")

    def without(self, unwanted: NDArray[np.bool_] | None, why: str) -> "Batch":
        """Drop the rows in the mask `unwanted`, and count them under the reason `why`."""
        if unwanted is None or not unwanted.any():
            return self
        kept = ~unwanted
        return replace(
            self,
            first=IdColumn(self.first.codes[kept], self.first.ids),
            second=IdColumn(self.second.codes[kept], self.second.ids),
            numbers=None if self.numbers is None else self.numbers[kept],
            times=None if self.times is None else self.times[kept],
            weights=None if self.weights is None else self.weights[kept],
            left_out=self.left_out + Counter({why: int(unwanted.sum())}),
        )


def read_part(part: Part, reading: Reading) -> Iterator[Batch]:
    """Yield a part's rows as parsed batches. A list of neighbours becomes an edge for each."""
    for raw in part.batches():
        yield _parse_batch(explode_lists(raw, "target") if reading.kind == EDGES else raw, reading)


def _parse_batch(raw: RawBatch, reading: Reading) -> Batch:
    """Parse a raw batch's ids, numbers, times and weights.

    Drops and counts rows with a `--missing` rating, skipped bad rows, and edges not marked as kept.
    """
    first, second, *others = (role.name for role in reading.kind.roles)
    settings = reading.settings
    if "rating" in raw.columns:
        is_missing = matches_missing_code(raw.columns["rating"], settings.missing, settings.decimal)
        if is_missing is not None:
            raw = raw.at_rows(np.flatnonzero(~is_missing), "missing", int(is_missing.sum()))
    columns = raw.columns
    faults, numbers, times = Faults(raw.place, settings.skips), None, None
    if others and others[0] in columns:
        numbers = parse_numbers(columns[others[0]], others[0], faults, settings.decimal)
    if "time" in columns:
        times = parse_times(columns["time"], settings.time_format)
    ids, weights = [encode_ids(columns[role], role, faults) for role in (first, second)], None
    has_ids = np.minimum(ids[0].codes, ids[1].codes) != UNKNOWN  # other rows are left out anyway
    if reading.needs_times:
        _check_times(columns.get("time"), times, has_ids, faults, reading.needs_times)
    if "weight" in others[1:] and "weight" in columns:
        weights = _row_weights(columns["weight"], has_ids, faults, settings.decimal)
    warnings = [*raw.warnings, *faults.warnings]
    batch = Batch(ids[0], ids[1], numbers, times, warnings, +raw.left_out, weights)
    batch = batch.without(faults.rows, "bad")
    if "kept" not in columns:
        return batch
    is_dropped = pc.is_in(pc.utf8_lower(present(columns["kept"])), _FALSE)
    dropped = is_dropped.to_numpy(zero_copy_only=False)
    return batch.without(dropped if faults.rows is None else dropped[~faults.rows], "not_kept")


def _row_weights(
    column: pa.Array, has_ids: NDArray[np.bool_], faults: Faults, decimal: str | None
) -> Vector:
    """Parse sample weights. Negative ones, and missing ones in rows with ids, go to `faults`."""
    weights = parse_numbers(column, "weight", faults, decimal)
    faults.add(weights < 0, lambda row: f"the weight {weights[row]:g} is negative")
    faults.add(np.isnan(weights) & has_ids, lambda row: "the weight is missing, or is NaN")
    return weights


def _check_times(
    column: pa.Array | None,
    times: Seconds | None,
    has_ids: NDArray[np.bool_],
    faults: Faults,
    flag: str,
) -> None:
    """Require a readable time in each row that has ids, since the option `flag` needs one."""
    if column is None or times is None:
        raise InputError(
            f"{faults.place(0)}: {flag} needs a time for each row; name its column with "
            "--time-column"
        )

    def cause(row: int) -> str:
        shown = str(column[row].cast(pa.string()).as_py() or "")[:40]
        return f"{flag} needs a time, and cannot read {shown!r} (--time-format may help)"

    faults.add(~np.isfinite(times) & has_ids, cause)
