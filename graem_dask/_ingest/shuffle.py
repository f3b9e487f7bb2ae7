"""Turns staged batches into CSR, through scratch, holding one block in memory at a time.

    batch --route--> by row block --settle--> by column block, no repeats --> CSR by row, by column

Every sort is stable, so a repeated pair's ratings stay in file order.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from graem_dask._cluster.blocks import each, ranges
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.writing import Output, csr_outputs, global_offsets, write_blocks
from graem_dask._ingest.ageing import Ageing
from graem_dask._ingest.nodes import Codes
from graem_dask._ingest.records import (
    Axis,
    Records,
    RecordType,
    common_type,
    copy_into,
    fields_of,
    save_records,
    sorted_by_bucket,
)
from graem_dask._ingest.repeats import RepeatRule, Repeats, without_repeats
from graem_dask._ingest.staging import Staged
from graem_dask._kernels.jit import Offsets
from graem_dask._store.arrays import Array, Checksums
from graem_dask._store.dataset import RatingStatistics
from graem_dask._store.location import Location

_DIGIT_BITS = 19  # of a column, sorted at once: a sort has a counter for each value


@dataclass(frozen=True)
class Slice:
    """Records [start, stop) of a file in scratch."""

    file: Location
    start: int
    stop: int
    record_type: RecordType

    def __len__(self) -> int:
        return self.stop - self.start

    def read(self) -> Records:
        size = self.record_type.itemsize
        return np.frombuffer(self.file.read(size * self.start, size * self.stop), self.record_type)


@dataclass(frozen=True)
class Spill:
    """A file of records that are sorted by block."""

    file: Location
    offsets: Offsets
    record_type: RecordType

    def block(self, block: int) -> Slice:
        return Slice(
            self.file, int(self.offsets[block]), int(self.offsets[block + 1]), self.record_type
        )

    def whole(self) -> Slice:
        return Slice(self.file, 0, int(self.offsets[-1]), self.record_type)


@dataclass(frozen=True)
class Settled:
    spill: Spill
    statistics: RatingStatistics | None  # None for an empty block
    repeats: Repeats


def slices_by_block(spills: list[Spill], blocks: int) -> list[list[Slice]]:
    return [[piece for spill in spills if len(piece := spill.block(b))] for b in range(blocks)]


def route(
    batch: Staged,
    rows: Codes,
    columns: Codes,
    bounds: list[int],
    ageing: Ageing | None,
    file: Location,
) -> Spill:
    """Give a batch's records their final row and column, and sort them by row block."""
    row_of = rows.nodes()
    column_of = row_of if batch.square else columns.nodes()
    block_of = (np.searchsorted(bounds, row_of, side="right") - 1).astype(np.int32)
    records = batch.records()
    records, offsets = sorted_by_bucket(records, block_of[records["row"]], len(bounds) - 1)
    records["row"] = row_of[records["row"]]
    records["column"] = column_of[records["column"]]
    if ageing:
        aged = records["weight"] * ageing.factors(records["time"])
        records["weight"] = np.maximum(aged, np.finfo(np.float32).tiny)
    save_records(file, records)
    return Spill(file, offsets, batch.record_type)


def settle(
    slices: list[Slice], rows: range, column_bounds: list[int], rule: RepeatRule, file: Location
) -> Settled:
    """Sort a row block by column and then row, and keep one record of each pair."""
    kind = common_type([piece.record_type for piece in slices])
    records, _ = _sorted_by(_read(slices, kind), "row", rows)
    for shift in range(0, (last := column_bounds[-1] - 1).bit_length(), _DIGIT_BITS):
        digits = records["column"] >> shift & (2**_DIGIT_BITS - 1)
        records, _ = sorted_by_bucket(records, digits, min(last >> shift, 2**_DIGIT_BITS - 1) + 1)
    records, repeats = without_repeats(records, rule)
    save_records(file, records)
    offsets = np.searchsorted(records["column"], np.array(column_bounds, np.int32))
    return Settled(Spill(file, offsets, records.dtype), _statistics(records), repeats)


def write_csr(
    runner: Runner,
    root: Location,
    name: str,
    slices: list[list[Slice]],
    axis: Axis,
    bounds: list[int],
) -> list[Ref[Checksums]]:
    """Describe the writing of settled records as CSR along `axis`, a block to a task."""
    entries = [sum(map(len, block)) for block in slices]
    firsts = list(accumulate(entries, initial=0))
    outputs = csr_outputs(name, bounds, entries)
    kind = common_type([piece.record_type for block in slices for piece in block])
    if "weight" in fields_of(kind):
        outputs.append(Output(f"{name}/weights", np.float32, entries))
    return write_blocks(
        runner, root, outputs, _as_csr, each(slices), kind, axis, each(ranges(bounds)), each(firsts)
    )


def pooled(parts: list[RatingStatistics]) -> RatingStatistics:
    count, total = sum(part.count for part in parts), sum(part.total_weight for part in parts)
    mean = sum(part.total_weight * part.mean for part in parts) / total
    squares = sum(part.total_weight * (part.std**2 + (part.mean - mean) ** 2) for part in parts)
    lowest, highest = min(part.lowest for part in parts), max(part.highest for part in parts)
    weight = None if parts[0].weight is None else total
    return RatingStatistics(count, mean, (squares / total) ** 0.5, lowest, highest, weight)


def _as_csr(
    slices: list[Slice], kind: RecordType, axis: Axis, rows: range, first_entry: int
) -> list[Array]:
    records, indptr = _sorted_by(_read(slices, kind), axis, rows)
    indices = records["column" if axis == "row" else "row"]
    numbers = (records[name] for name in ("value", "weight") if name in fields_of(kind))
    return [global_offsets(indptr, rows.start, first_entry), indices, *numbers]


def _read(slices: list[Slice], kind: RecordType) -> Records:
    records = np.empty(sum(map(len, slices)), kind)
    first = 0
    for piece in filter(len, slices):
        copy_into(records[first : first + len(piece)], piece.read())
        first += len(piece)
    return records


def _sorted_by(records: Records, axis: Axis, span: range) -> tuple[Records, Offsets]:
    return sorted_by_bucket(records, records[axis] - np.int32(span.start), len(span))


def _statistics(records: Records) -> RatingStatistics | None:
    if not len(records):
        return None
    values = records["value"].astype(np.float64)
    weights = records["weight"].astype(np.float64) if "weight" in fields_of(records.dtype) else None
    mean = np.average(values, weights=weights)
    std = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    total = None if weights is None else float(weights.sum())
    lowest, highest = float(values.min()), float(values.max())
    return RatingStatistics(len(values), float(mean), float(std), lowest, highest, total)
