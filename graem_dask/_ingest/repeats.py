"""Merges duplicate (row, column) pairs, so that each has one record."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._ingest.records import Records, fields_of, take, without_times
from graem_dask._kernels.jit import Indices, Offsets, Vector
from graem_dask._tables.events import events_and_dislikes

RepeatRule = Literal["latest", "mean", "error", "largest", "sum"]
Selection = Literal["events", "dislikes"]  # of a table of events that has both


def selected(
    rows: Indices, columns: Indices, values: Vector, wanted: Selection
) -> NDArray[np.bool_]:
    """Return a mask of the wanted records. Every record of their pairs must be given."""
    return events_and_dislikes(rows, columns, values)[wanted == "dislikes"]


class Repeats(NamedTuple):
    """What was noticed while merging duplicates, for errors and warnings."""

    example: tuple[int, int] | None = None  # a repeated pair's row and column
    undecided: int = 0  # pairs whose ratings differ, and whose times cannot be read


def without_repeats(records: Records, rule: RepeatRule) -> tuple[Records, Repeats]:
    """Merge the records of each (row, column) pair into one by `rule`, and drop their times.

    A pair's records must be adjacent, and in file order. The rule "error" keeps the latest, and
    leaves it to the caller to raise on the example that is returned.
    """
    rows, columns, values = records["row"], records["column"], records["value"]
    repeats = (rows[1:] == rows[:-1]) & (columns[1:] == columns[:-1])
    if not repeats.any():
        return without_times(records), Repeats()
    example = int(rows[repeats.argmax()]), int(columns[repeats.argmax()])
    firsts = np.flatnonzero(np.append(True, ~repeats))
    if rule in ("latest", "error"):
        latest, undecided = _latest(records, firsts)
        return without_times(take(records, latest)), Repeats(example, undecided)
    merged = without_times(take(records, firsts))
    if rule == "largest":
        merged["value"] = np.maximum.reduceat(values, firsts)
    else:
        _aggregate(records, firsts, merged, rule)
    return merged, Repeats(example)


def _latest(records: Records, firsts: Offsets) -> tuple[Offsets, int]:
    """Return the index of each pair's latest record, given where each pair's records start.

    File order breaks ties. Also returns how many pairs have differing values and an unreadable
    time.
    """
    counts = np.diff(firsts, append=len(records))
    if "time" not in fields_of(records.dtype):
        return firsts + counts - 1, 0
    times, values = records["time"], records["value"]
    latest = np.maximum.reduceat(times, firsts)  # NaN if one is, and then the last row wins
    is_latest = ~(times < np.repeat(latest, counts))
    differ = np.maximum.reduceat(values, firsts) > np.minimum.reduceat(values, firsts)
    chosen = np.maximum.reduceat(np.arange(len(times)) * is_latest, firsts)
    return chosen, int((differ & np.isnan(latest)).sum())


def _aggregate(records: Records, firsts: Offsets, merged: Records, rule: RepeatRule) -> None:
    """Write each pair's weighted mean or sum, and its weight, into `merged`.

    A mean is `sum(w * v) / sum(w)`, with the weight `mean(w)`. A sum is `sum(w * v) / max(w)`, with
    the weight `max(w)`, so that old, decayed events never make a new one count for less.
    """
    counts, is_weighted = np.diff(firsts, append=len(records)), "weight" in fields_of(records.dtype)
    weights = records["weight"].astype(np.float64) if is_weighted else np.ones(len(records))
    sums = np.add.reduceat(weights * records["value"], firsts)
    divisors = (np.add if rule == "mean" else np.maximum).reduceat(weights, firsts)
    merged["value"] = np.minimum(sums / divisors, np.finfo(np.float32).max)
    if is_weighted:
        merged["weight"] = divisors / counts if rule == "mean" else divisors
