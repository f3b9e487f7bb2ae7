"""Turns a part's raw columns into exact ids and numbers."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN, IdColumn
from graem_dask._kernels.jit import Vector
from graem_dask._settings.data import ReadSettings
from graem_dask._tables.events import DISLIKE, NEGATIVE, encode_kinds, weigh_kinds
from graem_dask._tables.faults import Faults
from graem_dask._tables.formats.field_lists import explode_lists
from graem_dask._tables.id_columns import encode_ids
from graem_dask._tables.kinds import EVENTS, PAIRS, RATINGS, Reading, TableKind
from graem_dask._tables.numbers import matches_missing_code, parse_numbers, present
from graem_dask._tables.parts import Part, RawBatch
from graem_dask._tables.times import parse_times
from graem_dask._timeline import Seconds

NO_NUMBER = "no_number"  # a reason to leave a row out. Summaries count it as "incomplete"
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
    kinds: IdColumn | None = None  # of the events
    kind_weights: Vector | None = None  # of each row, if any were given
    # Taken from the flags and not the rows, so that all batches get weights or none does.
    has_unequal_kinds: bool = False
    kind_counts: Counter[str] = field(default_factory=Counter)  # including dropped rows

    def complete(self, kind: TableKind) -> "Batch":
        """Drop incomplete rows, and events of a kind whose weight is 0."""
        batch = self if self.kind_weights is None else self.without(self.kind_weights == 0, "kind")
        batch = batch.without(~_has_both_ids(batch.first, batch.second), "incomplete")
        if batch.numbers is None:
            return batch
        return batch.without(np.isnan(batch.numbers), NO_NUMBER if kind == EVENTS else "incomplete")

    def usable(self, kind: TableKind, with_dislikes: bool = False) -> "Batch":
        """Drop the rows that count for nothing, and weight events by their kinds. Dislikes are
        dropped too, or else get the negative numbers that `events_and_dislikes` takes."""
        batch = self.complete(kind)
        if kind == EVENTS and batch.numbers is not None:
            batch = replace(batch, numbers=np.where(batch.numbers < 0, NEGATIVE, batch.numbers))
        if (by_kind := batch.kind_weights) is not None:
            numbers = np.where(by_kind < 0, DISLIKE, 1 if batch.numbers is None else batch.numbers)
            weights = batch.weights
            if batch.has_unequal_kinds:
                weights = abs(by_kind) * (1 if weights is None else weights)
            batch = replace(batch, numbers=numbers, weights=weights, kind_weights=None)
        if kind == EVENTS and batch.numbers is not None:
            batch = batch.without(batch.numbers == 0, "no_event")
        if kind == EVENTS and batch.numbers is not None and not with_dislikes:
            batch = batch.without(batch.numbers < 0, "disliked")
        return batch if batch.weights is None else batch.without(batch.weights == 0, "weightless")

    def without(self, unwanted: NDArray[np.bool_] | None, why: str) -> "Batch":
        """Drop the rows in the mask `unwanted`, and count them under the reason `why`."""
        if unwanted is None or not unwanted.any():
            return self
        kept, rows = ~unwanted, dict[str, Any]()
        for name, value in vars(self).items():
            if isinstance(value, IdColumn):
                rows[name] = IdColumn(value.codes[kept], value.ids)
            elif isinstance(value, np.ndarray):
                rows[name] = value[kept]
        return replace(self, **rows, left_out=self.left_out + Counter({why: int(unwanted.sum())}))


def _has_both_ids(first: IdColumn, second: IdColumn) -> NDArray[np.bool_]:
    return (first.codes != UNKNOWN) & (second.codes != UNKNOWN)


def read_part(part: Part, reading: Reading) -> Iterator[Batch]:
    """Yield a part's rows as parsed batches. A list of ids becomes a row for each."""
    listed = reading.kind.roles[1].name
    for raw in part.batches():
        yield _parse_batch(raw if reading.kind == RATINGS else explode_lists(raw, listed), reading)


def _parse_batch(raw: RawBatch, reading: Reading) -> Batch:
    """Parse a raw batch's ids, numbers, times and weights.

    Drops and counts rows with a placeholder, skipped bad rows, and edges not marked as kept.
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
    has_ids = _has_both_ids(*ids)  # other rows are left out anyway
    is_placeholder = None
    if settings.missing_id and reading.kind != PAIRS:  # a prediction is owed for every pair
        ids, had_ids = [column.without(settings.missing_id) for column in ids], has_ids
        has_ids = _has_both_ids(*ids)
        is_placeholder = had_ids & ~has_ids
    if reading.needs_times:
        _check_times(columns.get("time"), times, has_ids, faults, reading.needs_times)
    if "weight" in others[1:] and "weight" in columns:
        weights = _row_weights(columns["weight"], has_ids, faults, settings.decimal)
    warnings = [*raw.warnings, *faults.warnings]
    batch = Batch(ids[0], ids[1], numbers, times, warnings, +raw.left_out, weights)
    if "event" in columns:
        batch = _with_kinds(batch, encode_kinds(columns["event"], faults), settings)
    is_dropped = None
    if "kept" in columns:
        is_dropped = np.asarray(pc.is_in(pc.utf8_lower(present(columns["kept"])), _FALSE))
    is_left = np.ones(len(has_ids), bool)
    for why, rows in {
        "bad": faults.rows,
        "missing_id": is_placeholder,
        "not_kept": is_dropped,
    }.items():
        if rows is not None:
            batch, is_left = batch.without(rows[is_left], why), is_left & ~rows
    return batch


def _with_kinds(batch: Batch, kinds: IdColumn, settings: ReadSettings) -> Batch:
    """Add the events' kinds. If the user has asked for them, an event with no count is one event,
    since often only purchases have a quantity."""
    weights, counts = weigh_kinds(kinds, settings.kind_weights)
    if settings.has_kinds and batch.numbers is not None:
        batch = replace(batch, numbers=np.nan_to_num(batch.numbers, nan=1))
    are_unequal = any(0 < weight != 1 for weight in settings.kind_weights.values())
    return replace(
        batch, kinds=kinds, kind_weights=weights, has_unequal_kinds=are_unequal, kind_counts=counts
    )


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
