"""Turns staged batches into CSR, through scratch, holding one block in memory at a time.

    batch --route--> by row block --settle--> by column block, no repeats --> CSR by row, by column

Every sort is stable, so a repeated pair's ratings stay in file order.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from graem_dask._cluster.blocks import Each, ranges
from graem_dask._cluster.runner import Ref, Runner
from graem_dask._cluster.writing import csr_outputs, global_offsets, write_blocks
from graem_dask._ingest.nodes import Nodes
from graem_dask._ingest.repeats import Repeats, Rule, without_repeats
from graem_dask._ingest.staging import (
    COLUMN,
    FIELDS,
    ROW,
    Staged,
    parse_records,
    save_records,
    values_of,
)
from graem_dask._kernels.jit import Offsets, Records
from graem_dask._kernels.ordering import counting_sort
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
    fields: int

    def __len__(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True)
class Spill:
    """A file of records that are sorted by block."""

    file: Location
    offsets: Offsets
    fields: int = FIELDS

    def block(self, block: int) -> Slice:
        return Slice(self.file, int(self.offsets[block]), int(self.offsets[block + 1]), self.fields)

    def whole(self) -> Slice:
        return Slice(self.file, 0, int(self.offsets[-1]), self.fields)


@dataclass(frozen=True)
class Settled:
    spill: Spill
    statistics: RatingStatistics | None  # None for an empty block
    repeats: Repeats


def slices_by_block(spills: list[Spill], blocks: int) -> list[list[Slice]]:
    return [[piece for spill in spills if len(piece := spill.block(b))] for b in range(blocks)]


def route(batch: Staged, rows: Nodes, columns: Nodes, bounds: list[int], file: Location) -> Spill:
    """Give a batch's records their final row and column, and sort them by row block."""
    row_of = find(batch.dictionary(ROW)["id"].combine_chunks(), rows.ids)
    column_of = find(batch.dictionary(COLUMN)["id"].combine_chunks(), columns.ids)
    block_of = (np.searchsorted(bounds, row_of, side="right") - 1).astype(np.int32)
    records = batch.records()
    records, offsets = counting_sort(records, block_of[records[:, ROW]], len(bounds) - 1)
    records[:, ROW] = row_of[records[:, ROW]]
    records[:, COLUMN] = column_of[records[:, COLUMN]]
    save_records(file, records)
    return Spill(file, offsets, batch.fields)


def settle(
    slices: list[Slice], rows: range, column_bounds: list[int], rule: Rule, file: Location
) -> Settled:
    """Sort a row block by column and then row, and keep one record of each pair."""
    records, _ = _sorted_by(_read(slices), ROW, rows)
    records, _ = _sorted_by(records, COLUMN, range(column_bounds[-1]))
    records, repeats = without_repeats(records, rule)
    save_records(file, records)
    offsets = np.searchsorted(records[:, COLUMN], np.array(column_bounds, np.int32))
    return Settled(Spill(file, offsets), _statistics(values_of(records)), repeats)


def write_csr(
    runner: Runner,
    root: Location,
    name: str,
    slices: list[list[Slice]],
    axis: int,
    bounds: list[int],
) -> list[Ref[Checksums]]:
    """Describe the writing of settled records as CSR along `axis`, a block to a task."""
    entries = [sum(map(len, block)) for block in slices]
    firsts = list(accumulate(entries, initial=0))
    outputs = csr_outputs(name, bounds, entries)
    return write_blocks(
        runner, root, outputs, _as_csr, Each(slices), axis, Each(ranges(bounds)), Each(firsts)
    )


def pooled(parts: list[RatingStatistics]) -> RatingStatistics:
    count = sum(part.count for part in parts)
    mean = sum(part.count * part.mean for part in parts) / count
    variance = sum(part.count * (part.std**2 + (part.mean - mean) ** 2) for part in parts) / count
    lowest, highest = min(part.lowest for part in parts), max(part.highest for part in parts)
    return RatingStatistics(count, mean, variance**0.5, lowest, highest)


def _as_csr(slices: list[Slice], axis: int, rows: range, first_entry: int) -> list[Array]:
    records, indptr = _sorted_by(_read(slices), axis, rows)
    indices = records[:, COLUMN if axis == ROW else ROW]
    return [global_offsets(indptr, rows.start, first_entry), indices, values_of(records)]


def _read(slices: list[Slice]) -> Records:
    fields = max((piece.fields for piece in slices), default=FIELDS)
    records, first = np.empty((sum(map(len, slices)), fields), np.int32), 0
    for piece in filter(len, slices):
        data = piece.file.read(4 * piece.fields * piece.start, 4 * piece.fields * piece.stop)
        records[first : first + len(piece), : piece.fields] = parse_records(data, piece.fields)
        records[first : first + len(piece), piece.fields :] = -1  # NaN: a part with no times
        first += len(piece)
    return records


def _sorted_by(records: Records, axis: int, span: range) -> tuple[Records, Offsets]:
    return counting_sort(records, records[:, axis] - np.int32(span.start), len(span))


def _statistics(values: Array) -> RatingStatistics | None:
    if not len(values):
        return None
    exact = values.astype(np.float64)
    figures = (exact.mean(), exact.std(), exact.min(), exact.max())
    return RatingStatistics(len(values), *map(float, figures))
