"""Turns a part's raw columns into exact ids and numbers."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from graem_dask._kernels.jit import Vector
from graem_dask._tables.faults import Faults
from graem_dask._tables.ids import UNKNOWN, IdColumn, encode_ids
from graem_dask._tables.kinds import Reading
from graem_dask._tables.numbers import parse_numbers, present
from graem_dask._tables.parts import Part, RawBatch
from graem_dask._tables.times import Seconds, parse_times

_FALSE = pa.array(["false", "f", "0", "0.0", "no"])


@dataclass(frozen=True)
class Batch:
    first: IdColumn  # the user, or an edge's source
    second: IdColumn
    numbers: Vector | None = None  # NaN where empty
    times: Seconds | None = None
    warnings: Sequence[str] = ()
    left_out: Counter[str] = field(default_factory=Counter)  # rows that it lacks, by cause

    def is_complete(self) -> NDArray[np.bool_]:
        complete = (self.first.codes != UNKNOWN) & (self.second.codes != UNKNOWN)
        return complete if self.numbers is None else complete & ~np.isnan(self.numbers)

    def without(self, unwanted: NDArray[np.bool_] | None, why: str) -> "Batch":
        if unwanted is None or not unwanted.any():
            return self
        kept = ~unwanted
        return replace(
            self,
            first=IdColumn(self.first.codes[kept], self.first.ids),
            second=IdColumn(self.second.codes[kept], self.second.ids),
            numbers=None if self.numbers is None else self.numbers[kept],
            times=None if self.times is None else self.times[kept],
            left_out=self.left_out + Counter({why: int(unwanted.sum())}),
        )


def read_part(part: Part, reading: Reading) -> Iterator[Batch]:
    for raw in part.batches():
        yield _typed(raw, reading)


def _typed(raw: RawBatch, reading: Reading) -> Batch:
    first, second, *others = (role.name for role in reading.kind.roles)
    columns, settings = raw.columns, reading.settings
    faults, numbers, times = Faults(raw.place, settings.skips), None, None
    if others and others[0] in columns:
        numbers = parse_numbers(columns[others[0]], others[0], faults, settings.decimal)
    if "time" in columns:
        times = parse_times(columns["time"], settings.time_format)
    ids = [encode_ids(columns[role], role, faults) for role in (first, second)]
    batch = Batch(ids[0], ids[1], numbers, times, [*raw.warnings, *faults.warnings], +raw.left_out)
    batch = batch.without(faults.rows, "bad")
    if "kept" not in columns:
        return batch
    is_dropped = pc.is_in(pc.utf8_lower(present(columns["kept"])), _FALSE)
    dropped = is_dropped.to_numpy(zero_copy_only=False)
    return batch.without(dropped if faults.rows is None else dropped[~faults.rows], "not_kept")
