"""Turns staged batches into CSR, through outboxes on disk, holding one block in memory at a time.

    batch --route--> by row block --settle--> by column block, no repeats --> CSR by row, by column

Every sort is stable, so a repeated pair's ratings stay in file order.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import each, map_blocks, ranges
from graem_dask._cluster.outboxes import Disk, Outbox
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.sources import Sources
from graem_dask._cluster.sums import fetch_sum
from graem_dask._cluster.writing import Output, csr_outputs, global_offsets, write_blocks
from graem_dask._ingest.nodes import Codes
from graem_dask._ingest.records import (
    Axis,
    Records,
    RecordType,
    common_type,
    copy_into,
    fields_of,
    sorted_by_bucket,
)
from graem_dask._ingest.repeats import RepeatRule, Repeats, without_repeats
from graem_dask._ingest.staging import Staged
from graem_dask._ingest.time_decay import TimeDecay
from graem_dask._kernels.jit import Offsets
from graem_dask._store.arrays import Array, Checksums
from graem_dask._store.dataset import RatingStatistics
from graem_dask._store.location import Location

_DIGIT_BITS = 19  # of a column, sorted at once: a sort has a counter for each value


class Spill(NamedTuple):
    """Records on disk, with a parcel for each block."""

    outbox: Outbox
    record_type: RecordType

    @staticmethod
    def of(disk: Disk, records: Records, offsets: Offsets) -> "Spill":
        data = records.view(np.uint8).data
        return Spill(Outbox.of(disk, data, records.itemsize * offsets), records.dtype)

    def read(self, block: int | None) -> Records:
        return np.frombuffer(self.outbox.read(block), self.record_type)

    def sizes(self) -> Offsets:
        """The records for each block."""
        return np.diff(self.outbox.offsets) // self.record_type.itemsize

    def entries(self) -> int:
        return int(self.sizes().sum())

    def remove(self) -> None:
        self.outbox.remove()


class Findings(NamedTuple):
    """Of one row block."""

    statistics: RatingStatistics | None  # None for an empty block
    repeats: Repeats
    record_type: RecordType


class Settled(NamedTuple):
    """A table with no repeats."""

    spills: list[Ref[Spill]]  # one for each row block, by column block
    findings: list[Findings]
    row_bounds: list[int]
    column_bounds: list[int]

    @property
    def statistics(self) -> list[RatingStatistics]:
        return [block.statistics for block in self.findings if block.statistics]


def route(
    batch: Staged,
    rows: Codes,
    columns: Codes,
    bounds: list[int],
    ageing: TimeDecay | None,
    disk: Disk,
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
    return Spill.of(disk, records, offsets)


def settle(
    routed: Sources[Spill],
    block: int,
    rows: range,
    column_bounds: list[int],
    rule: RepeatRule,
    disk: Disk,
) -> tuple[Spill, Findings]:
    """Sort a row block by column and then row, and keep one record of each pair."""
    records, _ = _sorted_by(_joined(routed.ask_all(Spill.read, block)), "row", rows)
    for shift in range(0, (last := column_bounds[-1] - 1).bit_length(), _DIGIT_BITS):
        digits = records["column"] >> shift & (2**_DIGIT_BITS - 1)
        records, _ = sorted_by_bucket(records, digits, min(last >> shift, 2**_DIGIT_BITS - 1) + 1)
    records, repeats = without_repeats(records, rule)
    offsets = np.searchsorted(records["column"], np.array(column_bounds, np.int32))
    return Spill.of(disk, records, offsets), Findings(_statistics(records), repeats, records.dtype)


def spill_of(settled: tuple[Spill, Findings]) -> Spill:
    return settled[0]


def findings_of(settled: tuple[Spill, Findings]) -> Findings:
    return settled[1]


def write_csr(
    runner: Runner, root: Location, name: str, settled: Settled, axis: Axis
) -> list[Ref[Checksums]]:
    """Describe the writing of settled records as CSR along `axis`, a block to a task."""
    source: Spill | Sources[Spill]
    if axis == "row":
        bounds, source = settled.row_bounds, each(settled.spills)
        entries = [block.statistics.count if block.statistics else 0 for block in settled.findings]
    else:
        bounds, source = settled.column_bounds, result_of(runner.offered(settled.spills))
        sizes = map_blocks(runner, len(settled.spills), Spill.sizes, each(settled.spills))
        entries = fetch_sum(runner, sizes).tolist()
    outputs = csr_outputs(name, bounds, entries)
    kind = common_type([block.record_type for block in settled.findings if block.statistics])
    if "weight" in fields_of(kind):
        outputs.append(Output(f"{name}/weights", np.float32, entries))
    place = each(range(len(entries))), each(ranges(bounds)), each([*accumulate(entries, initial=0)])
    return write_blocks(runner, root, outputs, _as_csr, source, kind, axis, *place)


def pooled(parts: list[RatingStatistics]) -> RatingStatistics:
    count, total = sum(part.count for part in parts), sum(part.total_weight for part in parts)
    mean = sum(part.total_weight * part.mean for part in parts) / total
    squares = sum(part.total_weight * (part.std**2 + (part.mean - mean) ** 2) for part in parts)
    lowest, highest = min(part.lowest for part in parts), max(part.highest for part in parts)
    weight = None if parts[0].weight is None else total
    return RatingStatistics(count, mean, (squares / total) ** 0.5, lowest, highest, weight)


def _as_csr(
    source: Spill | Sources[Spill],
    kind: RecordType,
    axis: Axis,
    block: int,
    rows: range,
    first_entry: int,
) -> list[Array]:
    parts = [source.read(None)] if isinstance(source, Spill) else source.ask_all(Spill.read, block)
    records, indptr = _sorted_by(_joined(parts, kind), axis, rows)
    indices = records["column" if axis == "row" else "row"]
    numbers = (records[name] for name in ("value", "weight") if name in fields_of(kind))
    return [global_offsets(indptr, rows.start, first_entry), indices, *numbers]


def _joined(parts: list[Records], kind: RecordType | None = None) -> Records:
    """It empties `parts`, so that a block is not in memory twice."""
    kind = kind or common_type([part.dtype for part in parts if len(part)])
    records = np.empty(stop := sum(map(len, parts)), kind)
    while parts:
        if len(part := parts.pop()):
            copy_into(records[stop - len(part) : stop], part)
            stop -= len(part)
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
