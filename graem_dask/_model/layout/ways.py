"""Chooses how each side's blocks get the factor rows that they read, from sizes and memory."""

import math
from typing import NamedTuple

from graem_dask._cluster.runner import Runner
from graem_dask._cluster.sums import FEW_PARTS
from graem_dask._cluster.workers import (
    may_hold_whole,
    memory_per_thread,
    room_for_small_side,
)
from graem_dask._kernels.lanes import padded
from graem_dask._model.layout.blocks import Way, Ways
from graem_dask._sides import SIDES, Side, other_side
from graem_dask._store.dataset import Dataset

_HALO_BYTES = 200_000_000  # smaller halos would repeat more rows, in more tasks
_MOST_HALO_SHARE = 1 / 12  # of memory; a halo is held three times: in, in use, and out
_SPLIT_BLOCK_BYTES, _MOST_SPLIT_BLOCKS = 2**25, 8
# A worker holds 16 bytes for each rating, and beside those a table of this size costs little.
_TABLE_BYTES_PER_RATING = 2
_FEW_WORKERS = 4  # with more workers, halos also cost a request for each pair of them


class RowSizes(NamedTuple):
    """The sizes of one factor row, in numbers and not bytes."""

    columns: int
    sums: int  # the partial sums that a half-step sends for each row of a side in tiles

    @property
    def table_bytes(self) -> int:
        return 4 * padded(self.columns + 1)


def choose_ways(runner: Runner, dataset: Dataset, row: RowSizes) -> dict[Side, Ways]:
    """Choose how each side's ratings and graph get the factor rows that they read.

    A small matrix is copied whole to every worker. Of a big one, each block fetches only the rows
    that it reads (its halo), unless the reading side is so small that it is cheaper to leave the
    rows where they are and send partial sums (tiles).
    """
    nodes, ratings = {side: dataset.nodes(side) for side in SIDES}, dataset.statistics.count
    is_whole = {
        side: may_hold_whole(runner, nodes[side], nodes[other_side(side)], row.table_bytes)
        or nodes[side] * row.table_bytes <= _TABLE_BYTES_PER_RATING * ratings / len(runner.workers)
        for side in SIDES
    }

    def ways_of(side: Side) -> Ways:
        count, other = nodes[side], nodes[other_side(side)]
        if is_whole[side] and not is_whole[other_side(side)]:
            halo = rows_read(ratings / len(runner.workers), other) * row.columns
            halo *= max(1, len(runner.workers) / _FEW_WORKERS)
            if count * row.sums <= min(halo, room_for_small_side(runner) / 4):
                # Each block costs a task on every worker, in every pass.
                least = 2 if len(runner.workers) <= FEW_PARTS else 1
                blocks = max(least, math.ceil(4 * count * row.sums / _SPLIT_BLOCK_BYTES))
                return Ways(Way.TILES, most_blocks=min(blocks, _MOST_SPLIT_BLOCKS))
        ways, least = Ways(), 1
        if not is_whole[other_side(side)]:
            ways = ways._replace(ratings=Way.HALOS)
            least = _blocks_for_halos(runner, ratings, other, row.table_bytes)
        if not is_whole[side] and side in dataset.edges:
            ways, entries = ways._replace(graph=Way.HALOS), count + 2 * dataset.edges[side].count
            least = max(least, _blocks_for_halos(runner, entries, count, row.table_bytes))
        return ways._replace(least_blocks=least)

    return {side: ways_of(side) for side in SIDES}


def rows_read(entries: float, nodes: int) -> float:
    """Return the expected number of distinct rows that `entries` uniformly random indices into
    `nodes` rows touch. Real entries cluster, and touch fewer."""
    return -nodes * math.expm1(-entries / nodes)


def _blocks_for_halos(runner: Runner, entries: int, nodes: int, row_bytes: int) -> int:
    """Return how many blocks are needed for each one's halo (the remote rows that it reads) to be
    small, or near one thread's share of the matrix. Beyond 1, it is a multiple of the threads."""
    rows = _HALO_BYTES / row_bytes
    if runner.threads > _FEW_WORKERS:  # with fewer, two shares are most of the matrix
        rows = max(rows, 2 * nodes / runner.threads)
    rows = min(rows, _MOST_HALO_SHARE * memory_per_thread(runner) / row_bytes)
    if rows >= nodes:
        return 1
    blocks = entries / (-nodes * math.log1p(-rows / nodes))
    return runner.threads * math.ceil(blocks / runner.threads)
