"""Turns staged batches into CSR, through outboxes on disk, holding one block in memory at a time.

    batch --route--> by row block --deduplicate--> by column block --> CSR by row, by column

Every sort is stable, so a repeated pair's ratings stay in file order.
"""

from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from graem_dask._cluster.blocks import each, map_blocks, ranges
from graem_dask._cluster.outboxes import Disk, Outbox
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.sources import Sources
from graem_dask._cluster.sums import fetch_sum
from graem_dask._cluster.writing import Output, csr_outputs, global_offsets, write_blocks
from graem_dask._ingest.nodes import CodeMap
from graem_dask._ingest.records import (
    OPTIONAL_FIELDS,
    Axis,
    Records,
    RecordType,
    common_type,
    copy_into,
    fields_of,
    sorted_by_bucket,
    take,
)
from graem_dask._ingest.repeats import RepeatRule, Repeats, Selection, selected, without_repeats
from graem_dask._ingest.staging import StagedBatch
from graem_dask._ingest.time_decay import TimeDecay
from graem_dask._kernels.jit import Offsets, Vector
from graem_dask._store.arrays import Array, Checksums
from graem_dask._store.dataset import RatingStatistics
from graem_dask._store.location import Location

_DIGIT_BITS = 19  # bits of the column in each radix sort pass, which has a counter for each value


class Spill(NamedTuple):
    """Records on a worker's disk, grouped into one parcel for each destination block."""

    outbox: Outbox
    record_type: RecordType

    @staticmethod
    def of(disk: Disk, records: Records, offsets: Offsets) -> "Spill":
        """Write records that are sorted by block. `offsets` says where each block starts."""
        data = records.view(np.uint8).data
        return Spill(Outbox.of(disk, data, records.itemsize * offsets), records.dtype)

    def read(self, block: int | None) -> Records:
        """Read the records for one block, or all of them if `block` is None."""
        return np.frombuffer(self.outbox.read(block), self.record_type)

    def sizes(self) -> Offsets:
        """Return the number of records for each block."""
        return np.diff(self.outbox.offsets) // self.record_type.itemsize

    def entries(self) -> int:
        """Return the total number of records."""
        return int(self.sizes().sum())

    def remove(self) -> None:
        self.outbox.remove()


class BlockReport(NamedTuple):
    """What deduplicating one row block found: its values' statistics, and its duplicates."""

    entries: int
    statistics: RatingStatistics | None  # None for an empty block
    repeats: Repeats
    record_type: RecordType
    unselected: int = 0  # rows


class Sorted(Protocol):
    """A table of ratings or edges on the workers, in blocks of rows, and ready to be written."""

    @property
    def reports(self) -> list[BlockReport]: ...

    def write_csr(
        self, runner: Runner, root: Location, name: str, axis: Axis
    ) -> list[Ref[Checksums]]:
        """Describe the tasks, one for each block, that write the table as CSR along `axis`."""

    def release(self, runner: Runner) -> None:
        """Free what the table holds on the workers."""


class Deduplicated(NamedTuple):
    """A table of ratings or edges on the workers' disks, its repeats merged if a rule was given."""

    spills: list[Ref[Spill]]  # one for each row block, by column block
    reports: list[BlockReport]
    row_bounds: list[int]
    column_bounds: list[int]

    def write_csr(
        self, runner: Runner, root: Location, name: str, axis: Axis
    ) -> list[Ref[Checksums]]:
        source: Spill | Sources[Spill]
        if axis == "row":
            bounds, source = self.row_bounds, each(self.spills)
            entries = [block.entries for block in self.reports]
        else:
            bounds, source = self.column_bounds, result_of(runner.offered(self.spills))
            sizes = map_blocks(runner, len(self.spills), Spill.sizes, each(self.spills))
            entries = fetch_sum(runner, sizes).tolist()
        dtype = common_type([block.record_type for block in self.reports if block.entries])
        per_block = (
            each(range(len(entries))),
            each(ranges(bounds)),
            each([*accumulate(entries, initial=0)]),
        )
        outputs = outputs_for(name, bounds, entries, dtype)
        return write_blocks(runner, root, outputs, _as_csr, source, dtype, axis, *per_block)

    def release(self, runner: Runner) -> None:
        remove_spills(runner, self.spills)


def remove_spills(runner: Runner, spills: list[Ref[Spill]]) -> None:
    """Delete the spills' files from the workers' disks."""
    runner.fetch(map_blocks(runner, len(spills), Spill.remove, each(spills)))


def outputs_for(
    name: str, bounds: list[int], entries: list[int], dtype: RecordType
) -> list[Output]:
    """Return the arrays of a CSR matrix of such records: three, and one for each other field."""
    optional = (field for field in OPTIONAL_FIELDS if field in fields_of(dtype))
    others = [Output(f"{name}/{field}s", dtype[field], entries) for field in optional]
    return csr_outputs(name, bounds, entries) + others


def route(
    batch: StagedBatch,
    rows: CodeMap,
    columns: CodeMap,
    bounds: list[int],
    decay: TimeDecay | None,
    disk: Disk,
) -> Spill:
    """Map a batch's codes to global rows and columns, and spill its records by row block.

    With `decay`, each record's weight is also multiplied by its time decay factor.
    """
    row_of = rows.nodes()
    column_of = row_of if batch.is_graph else columns.nodes()
    block_of = (np.searchsorted(bounds, row_of, side="right") - 1).astype(np.int32)
    records = batch.records()
    records, offsets = sorted_by_bucket(records, block_of[records["row"]], len(bounds) - 1)
    records["row"] = row_of[records["row"]]
    records["column"] = column_of[records["column"]]
    if decay:
        records["weight"] = decay.applied(records["weight"], records["time"])
    return Spill.of(disk, records, offsets)


def deduplicate(
    routed: Sources[Spill],
    block: int,
    rows: range,
    column_bounds: list[int],
    rule: RepeatRule | None,
    only: Selection | None,
    disk: Disk,
) -> tuple[Spill, BlockReport]:
    """Gather one row block, sort it by column and then row, and merge duplicate pairs by `rule`.

    With no rule, every record stays, with its time. Returns the records, spilled by column block,
    and a report on them.
    """
    records, _ = _sorted_by(_concatenate(routed.ask_all(Spill.read, block)), "row", rows)
    count = len(records)
    if only:
        records = take(records, selected(records["row"], records["column"], records["value"], only))
    unselected = count - len(records)
    for shift in range(0, (last := column_bounds[-1] - 1).bit_length(), _DIGIT_BITS):
        digits = records["column"] >> shift & (2**_DIGIT_BITS - 1)
        records, _ = sorted_by_bucket(records, digits, min(last >> shift, 2**_DIGIT_BITS - 1) + 1)
    records, repeats = without_repeats(records, rule) if rule else (records, Repeats())
    offsets = np.searchsorted(records["column"], np.array(column_bounds, np.int32))
    weights = records["weight"] if "weight" in fields_of(records.dtype) else None
    statistics = value_statistics(records["value"], weights)
    report = BlockReport(len(records), statistics, repeats, records.dtype, unselected)
    return Spill.of(disk, records, offsets), report


def spill_of(result: tuple[Spill, BlockReport]) -> Spill:
    """Pick the spill out of `deduplicate`'s result, so that it can stay on its worker."""
    return result[0]


def report_of(result: tuple[Spill, BlockReport]) -> BlockReport:
    """Pick the report out of `deduplicate`'s result, so that the client can fetch it alone."""
    return result[1]


def pooled_statistics(reports: list[BlockReport]) -> RatingStatistics:
    """Combine the blocks' counts, weighted means, standard deviations and ranges into one."""
    parts = [block.statistics for block in reports if block.statistics]
    count, total = sum(part.count for part in parts), sum(part.total_weight for part in parts)
    mean = sum(part.total_weight * part.mean for part in parts) / total
    squares = sum(part.total_weight * (part.std**2 + (part.mean - mean) ** 2) for part in parts)
    lowest, highest = min(part.lowest for part in parts), max(part.highest for part in parts)
    weight = None if parts[0].weight is None else total
    return RatingStatistics(count, mean, (squares / total) ** 0.5, lowest, highest, weight)


def _as_csr(
    source: Spill | Sources[Spill],
    dtype: RecordType,
    axis: Axis,
    block: int,
    rows: range,
    first_entry: int,
) -> list[Array]:
    """Gather one block's records, and return its CSR arrays, and any weights and times.

    The offsets count from the start of the whole matrix, where the block begins at `first_entry`.
    """
    parts = [source.read(None)] if isinstance(source, Spill) else source.ask_all(Spill.read, block)
    records, indptr = _sorted_by(_concatenate(parts, dtype), axis, rows)
    indices = records["column" if axis == "row" else "row"]
    numbers = (records[name] for name in ("value", *OPTIONAL_FIELDS) if name in fields_of(dtype))
    return [global_offsets(indptr, rows.start, first_entry), indices, *numbers]


def _concatenate(parts: list[Records], dtype: RecordType | None = None) -> Records:
    """Join record arrays in order, emptying `parts` so that a block is not in memory twice."""
    dtype = dtype or common_type([part.dtype for part in parts if len(part)])
    records = np.empty(stop := sum(map(len, parts)), dtype)
    while parts:
        if len(part := parts.pop()):
            copy_into(records[stop - len(part) : stop], part)
            stop -= len(part)
    return records


def _sorted_by(records: Records, axis: Axis, span: range) -> tuple[Records, Offsets]:
    """Stably sort records by their `axis` field, which lies in `span`. Also return the indptr."""
    return sorted_by_bucket(records, records[axis] - np.int32(span.start), len(span))


def value_statistics(values: Vector, weights: Vector | None) -> RatingStatistics | None:
    """Return the values' count, weighted mean and deviation, and range; None if there are none."""
    if not len(values):
        return None
    deviations = values.astype(np.float64)
    lowest, highest = float(deviations.min()), float(deviations.max())
    shares = None if weights is None else weights.astype(np.float64)
    deviations -= (mean := np.average(deviations, weights=shares))
    std = np.sqrt(np.average(np.square(deviations, out=deviations), weights=shares))
    total = None if shares is None else float(shares.sum())
    return RatingStatistics(len(values), float(mean), float(std), lowest, highest, total)
