"""Turns staged batches into CSR, through scratch, holding one block in memory at a time.

    batch --route--> by row block --settle--> by column block, no repeats --> CSR by row, by column

Every sort is stable, so a repeated pair's ratings stay in file order.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from graem_dask._cluster.blocks import each, ranges
from graem_dask._cluster.runner import Ref, Runner
from graem_dask._cluster.writing import csr_outputs, global_offsets, write_blocks
from graem_dask._ingest.nodes import Nodes
from graem_dask._ingest.records import (
    Axis,
    Records,
    RecordType,
    common_type,
    copy_into,
    save_records,
    sorted_by_bucket,
)
from graem_dask._ingest.repeats import RepeatRule, Repeats, without_repeats
from graem_dask._ingest.staging import Staged
from graem_dask._kernels.jit import Offsets
from graem_dask._store.arrays import Array, Checksums
from graem_dask._store.dataset import RatingStatistics
from graem_dask._store.location import Location
from graem_dask._tables.ids import find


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


def route(batch: Staged, rows: Nodes, columns: Nodes, bounds: list[int], file: Location) -> Spill:
    """Give a batch's records their final row and column, and sort them by row block."""
    row_of = find(batch.dictionary("row")["id"].combine_chunks(), rows.ids)
    column_of = find(batch.dictionary("column")["id"].combine_chunks(), columns.ids)
    block_of = (np.searchsorted(bounds, row_of, side="right") - 1).astype(np.int32)
    records = batch.records()
    records, offsets = sorted_by_bucket(records, block_of[records["row"]], len(bounds) - 1)
    records["row"] = row_of[records["row"]]
    records["column"] = column_of[records["column"]]
    save_records(file, records)
    return Spill(file, offsets, batch.record_type)


def settle(
    slices: list[Slice], rows: range, column_bounds: list[int], rule: RepeatRule, file: Location
) -> Settled:
    """Sort a row block by column and then row, and keep one record of each pair."""
    records, _ = _sorted_by(_read(slices), "row", rows)
    records, _ = _sorted_by(records, "column", range(column_bounds[-1]))
    records, repeats = without_repeats(records, rule)
    save_records(file, records)
    offsets = np.searchsorted(records["column"], np.array(column_bounds, np.int32))
    return Settled(Spill(file, offsets, records.dtype), _statistics(records["value"]), repeats)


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
    return write_blocks(
        runner, root, outputs, _as_csr, each(slices), axis, each(ranges(bounds)), each(firsts)
    )


def pooled(parts: list[RatingStatistics]) -> RatingStatistics:
    count = sum(part.count for part in parts)
    mean = sum(part.count * part.mean for part in parts) / count
    variance = sum(part.count * (part.std**2 + (part.mean - mean) ** 2) for part in parts) / count
    lowest, highest = min(part.lowest for part in parts), max(part.highest for part in parts)
    return RatingStatistics(count, mean, variance**0.5, lowest, highest)


def _as_csr(slices: list[Slice], axis: Axis, rows: range, first_entry: int) -> list[Array]:
    records, indptr = _sorted_by(_read(slices), axis, rows)
    indices = records["column" if axis == "row" else "row"]
    return [global_offsets(indptr, rows.start, first_entry), indices, records["value"]]


def _read(slices: list[Slice]) -> Records:
    records = np.empty(sum(map(len, slices)), common_type([piece.record_type for piece in slices]))
    first = 0
    for piece in filter(len, slices):
        copy_into(records[first : first + len(piece)], piece.read())
        first += len(piece)
    return records


def _sorted_by(records: Records, axis: Axis, span: range) -> tuple[Records, Offsets]:
    return sorted_by_bucket(records, records[axis] - np.int32(span.start), len(span))


def _statistics(values: Array) -> RatingStatistics | None:
    if not len(values):
        return None
    exact = values.astype(np.float64)
    figures = (exact.mean(), exact.std(), exact.min(), exact.max())
    return RatingStatistics(len(values), *map(float, figures))
