"""How a fit is partitioned: each side's row blocks, and how they exchange factors."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import balanced_bounds, block_count, cut_points
from graem_dask._cluster.runner import Runner
from graem_dask._kernels.jit import Offsets
from graem_dask._kernels.lanes import LANES
from graem_dask._sides import SIDES, Side
from graem_dask._store.dataset import Dataset, StoredCsr
from graem_dask._store.location import Location
from graem_dask._store.scratch import load_arrays, save_arrays

_MOST_BLOCK_COST = 2**25
# What a row and an adjacency entry cost in a half-step, where a rating costs 1.
ROW_COST, _EDGE_COST = 30, 3
# A sweep of this cost takes about 15 ms at a low rank. Its trips to the scheduler would take 60.
_TINY_SWEEP = 2**20


class Way(IntEnum):
    """How blocks get the factor rows that they read. Each has its own kind of `Exchange`."""

    WHOLE = 0  # every worker holds the whole matrix
    HALOS = 1  # each block fetches only the rows that it reads
    TILES = 2  # the rows stay where they are, and partial sums are sent instead


class Ways(NamedTuple):
    """How one side's blocks get the factor rows that they read, and the limits that this puts on
    the number of blocks."""

    ratings: Way = Way.WHOLE  # how its ratings get the other side's rows
    graph: Way = Way.WHOLE  # how its edges get this side's rows
    least_blocks: int = 1
    most_blocks: int = 2**31


class Cut(NamedTuple):
    """One side's partition into blocks of rows, with each block's size."""

    bounds: list[int]  # block b has rows [bounds[b], bounds[b + 1])
    ratings: Offsets  # how many each block has
    edge_entries: Offsets
    ways: Ways


class Layout(NamedTuple):
    """The choices of a fit that depend on its cluster: blocks, rank and row solver. A resumed fit
    keeps them, since its checkpoints depend on them."""

    cuts: dict[Side, Cut]
    rank: int
    is_matrix_free: bool  # the row solver is conjugate gradients, and not Cholesky

    @property
    def is_tiny(self) -> bool:
        """Whether a sweep is quicker on one worker than on several."""
        cost = sum(
            cut.ratings.sum() + _EDGE_COST * cut.edge_entries.sum() + ROW_COST * cut.bounds[-1]
            for cut in self.cuts.values()
        )
        width = max(1, self.rank / LANES)
        return bool(cost * (width if self.is_matrix_free else width**2) < _TINY_SWEEP)

    def save(self, file: Location) -> None:
        """Write the layout as a flat list of arrays, which `load` reads back."""
        fields = [np.asarray(field) for side in SIDES for field in self.cuts[side]]
        save_arrays(file, [*fields, np.array([self.rank, self.is_matrix_free])])

    @staticmethod
    def load(file: Location) -> "Layout":
        fields, cuts = iter(load_arrays(file)), {}
        for side in SIDES:
            bounds, ratings, entries, ways = (next(fields) for _ in Cut._fields)
            cuts[side] = Cut(bounds.tolist(), ratings, entries, Ways(*map(Way, ways[:2])))
        rank, is_matrix_free = next(fields).tolist()
        return Layout(cuts, rank, bool(is_matrix_free))


class _BlockOptions(NamedTuple):
    blocks: int | None  # the number that the user asked for, if any
    threads: int
    high_rank: int


def plan_blocks(
    runner: Runner, dataset: Dataset, ways: dict[Side, Ways], blocks: int | None, high_rank: int
) -> dict[Side, Cut]:
    """Cut each side's rows into blocks of about equal cost, `blocks` of them if that is given.

    `high_rank` is the rank if the solver is matrix-free, whose costs grow with it, and otherwise 0.
    """
    # Spare blocks are what a worker that joins later can take over.
    threads = max(2 * runner.threads, 4) if runner.can_grow else runner.threads
    options = _BlockOptions(blocks, threads, high_rank)
    cuts = [
        runner.task(_cut_side, dataset.ratings(side), dataset.graph(side), ways[side], options)
        for side in SIDES
    ]
    return dict(zip(SIDES, runner.fetch(cuts), strict=True))


def _cut_side(
    ratings: StoredCsr, graph: StoredCsr | None, ways: Ways, options: _BlockOptions
) -> Cut:
    """Choose one side's number of blocks, and bounds that balance their estimated cost in a
    half-step, which comes from their numbers of ratings, edges and rows."""
    nodes = ratings.indptr.open().rows - 1
    rows = cut_points(nodes, nodes)
    rated = ratings.indptr.take(rows)
    linked = graph.indptr.take(rows) if graph else np.zeros_like(rated)
    cost, scale = rated + _EDGE_COST * linked + ROW_COST * rows, 1
    if rank := options.high_rank:
        cost, scale = rated + linked // 2 + (8 + rank // 8) * rows, max(1, rank // 64)
    blocks = options.blocks or block_count(
        scale * int(cost[-1]), scale * _MOST_BLOCK_COST, options.threads
    )
    ends = balanced_bounds(cost, min(max(blocks, ways.least_blocks), ways.most_blocks))
    return Cut(rows[ends].tolist(), np.diff(rated[ends]), np.diff(linked[ends]), ways)
