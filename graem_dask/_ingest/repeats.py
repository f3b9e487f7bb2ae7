"""Leaves one record of each pair."""

from typing import Literal, NamedTuple

import numpy as np

from graem_dask._ingest.records import Records, fields_of, take, without_times

RepeatRule = Literal["latest", "mean", "error", "largest"]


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
    counts, undecided = np.diff(firsts, append=len(records)), 0
    if rule == "largest":
        kept = np.maximum.reduceat(values, firsts)
    elif rule == "mean":
        kept = np.add.reduceat(values, firsts, dtype=np.float64) / counts
    elif "time" not in fields_of(records.dtype):
        kept = values[firsts + counts - 1]
    else:
        times = records["time"]
        latest = np.maximum.reduceat(times, firsts)  # NaN if one is, and then the last row wins
        is_latest = ~(times < np.repeat(latest, counts))
        kept = values[np.maximum.reduceat(np.arange(len(times)) * is_latest, firsts)]
        differ = np.maximum.reduceat(values, firsts) > np.minimum.reduceat(values, firsts)
        undecided = int((differ & np.isnan(latest)).sum())
    settled = without_times(take(records, firsts))
    settled["value"] = kept
    return settled, Repeats(example, undecided)
