"""Leaves one record of each pair."""

from typing import Literal, NamedTuple

import numpy as np

from graem_dask._ingest.records import Records, fields_of, take, without_times
from graem_dask._kernels.jit import Offsets

RepeatRule = Literal["latest", "mean", "error", "largest", "sum"]


class Repeats(NamedTuple):
    example: tuple[int, int] | None = None  # a repeated pair's row and column
    undecided: int = 0  # pairs whose ratings differ, and whose times cannot be read


def without_repeats(records: Records, rule: RepeatRule) -> tuple[Records, Repeats]:
    """The records of a pair must be adjacent, and in file order. Their times are dropped."""
    rows, columns, values = records["row"], records["column"], records["value"]
    repeats = (rows[1:] == rows[:-1]) & (columns[1:] == columns[:-1])
    if not repeats.any():
        return without_times(records), Repeats()
    example = int(rows[repeats.argmax()]), int(columns[repeats.argmax()])
    firsts = np.flatnonzero(np.append(True, ~repeats))
    if rule in ("latest", "error"):
        latest, undecided = _latest(records, firsts)
        return without_times(take(records, latest)), Repeats(example, undecided)
    settled = without_times(take(records, firsts))
    if rule == "largest":
        settled["value"] = np.maximum.reduceat(values, firsts)
    else:
        _pool(records, firsts, settled, rule)
    return settled, Repeats(example)


def _latest(records: Records, firsts: Offsets) -> tuple[Offsets, int]:
    """Each pair's latest record; and for how many pairs that matters, but cannot be told."""
    counts = np.diff(firsts, append=len(records))
    if "time" not in fields_of(records.dtype):
        return firsts + counts - 1, 0
    times, values = records["time"], records["value"]
    latest = np.maximum.reduceat(times, firsts)  # NaN if one is, and then the last row wins
    is_latest = ~(times < np.repeat(latest, counts))
    differ = np.maximum.reduceat(values, firsts) > np.minimum.reduceat(values, firsts)
    chosen = np.maximum.reduceat(np.arange(len(times)) * is_latest, firsts)
    return chosen, int((differ & np.isnan(latest)).sum())


def _pool(records: Records, firsts: Offsets, settled: Records, rule: RepeatRule) -> None:
    """A mean is weighted, and has the mean weight. A sum has its heaviest row's weight, beside
    which the others count for less: so old plays never make a new one count for less."""
    counts, is_weighted = np.diff(firsts, append=len(records)), "weight" in fields_of(records.dtype)
    weights = records["weight"].astype(np.float64) if is_weighted else np.ones(len(records))
    sums = np.add.reduceat(weights * records["value"], firsts)
    divisors = (np.add if rule == "mean" else np.maximum).reduceat(weights, firsts)
    settled["value"] = np.minimum(sums / divisors, np.finfo(np.float32).max)
    if is_weighted:
        settled["weight"] = divisors / counts if rule == "mean" else divisors
