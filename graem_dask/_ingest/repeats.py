"""Leaves one record of each pair."""

from typing import Literal, NamedTuple

import numpy as np

from graem_dask._ingest.staging import COLUMN, FIELDS, ROW, VALUE, times_of, values_of
from graem_dask._kernels.jit import Records

Rule = Literal["latest", "mean", "error", "largest"]


class Repeats(NamedTuple):
    example: tuple[int, int] | None = None  # a repeated pair's row and column
    undecided: int = 0  # pairs whose ratings differ, and whose times cannot be read


def without_repeats(records: Records, rule: Rule) -> tuple[Records, Repeats]:
    """The records of a pair must be adjacent, and in file order. Their times are dropped."""
    repeats = (records[1:, ROW] == records[:-1, ROW]) & (
        records[1:, COLUMN] == records[:-1, COLUMN]
    )
    if not repeats.any():
        return np.ascontiguousarray(records[:, :FIELDS]), Repeats()
    row, column = records[repeats.argmax(), :VALUE].tolist()
    firsts, values = np.flatnonzero(np.append(True, ~repeats)), values_of(records)
    counts, undecided = np.diff(firsts, append=len(records)), 0
    if rule == "largest":
        kept = np.maximum.reduceat(values, firsts)
    elif rule == "mean":
        kept = (np.add.reduceat(values, firsts, dtype=np.float64) / counts).astype(np.float32)
    elif records.shape[1] == FIELDS:
        kept = values[firsts + counts - 1]
    else:
        times = times_of(records)
        latest = np.maximum.reduceat(times, firsts)  # NaN if one is, and then the last row wins
        is_latest = ~(times < np.repeat(latest, counts))
        kept = values[np.maximum.reduceat(np.arange(len(times)) * is_latest, firsts)]
        differ = np.maximum.reduceat(values, firsts) > np.minimum.reduceat(values, firsts)
        undecided = int((differ & np.isnan(latest)).sum())
    settled = np.ascontiguousarray(records[firsts, :FIELDS])
    settled[:, VALUE] = kept.view(np.int32)
    return settled, Repeats((row, column), undecided)
