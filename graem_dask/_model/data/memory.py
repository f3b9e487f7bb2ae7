"""Estimates the peak memory of each worker before a fit, and refuses one that cannot fit."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from graem_dask._cluster.placement import PROCESS_BYTES, SLOW_SHARE
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.workers import check_fits
from graem_dask._kernels.lanes import LANES
from graem_dask._model.data.layout import Cut, Layout, Way, Ways
from graem_dask._model.data.ways import rows_read
from graem_dask._model.form import Form
from graem_dask._model.method import Method
from graem_dask._progress import Reporter
from graem_dask._settings.model import ModelSettings
from graem_dask._sides import SIDES
from graem_dask._store.dataset import Dataset

_LIVE_FACTORS = 4  # PMF's, the best so far, and a sweep's before and after
# Averages, the rated-items term and its solver, a longer CG basis, and what is freed late.
_SAMPLER_MATRICES = 18
_VECTOR = 4 * LANES
_PROFILE_TABLE = 2**28  # bytes. It is larger only where memory is ample


@dataclass(frozen=True)
class _Load:
    """What one worker has of one side."""

    nodes: int  # of the whole side
    rows: int
    ratings: int
    edge_entries: int
    ways: Ways = field(default_factory=Ways)
    blocks: int = 1
    busy: float = 1  # the part of its blocks that can be in tasks at once

    def halo_rows(self, entries: int, nodes: int) -> float:
        """In all of its tasks that run at once."""
        return self.busy * self.blocks * rows_read(entries / max(1, self.blocks), nodes)


def check_memory(
    runner: Runner, dataset: Dataset, layout: Layout, settings: ModelSettings, reporter: Reporter
) -> dict[str, Any]:
    """Return the estimate and the limit of the worker that is shortest of memory."""
    remedy = ", use more workers or machines, or lower --rank"
    return check_fits(
        runner, _needs(runner, dataset, layout, settings), "this fit", remedy, reporter
    )


def fits_in_memory(
    runner: Runner, dataset: Dataset, layout: Layout, settings: ModelSettings
) -> bool:
    """Whether no worker would spill to disk."""
    workers, needs = runner.workers, _needs(runner, dataset, layout, settings)
    return all(
        needs.get(name, 0) <= SLOW_SHARE * (worker.memory_limit or np.inf)
        for name, worker in workers.items()
    )


def _needs(
    runner: Runner, dataset: Dataset, layout: Layout, settings: ModelSettings
) -> dict[str, int]:
    needs = {}
    for name, worker in runner.workers.items():
        shares = [_share(runner, cut, name, worker.threads) for cut in layout.cuts.values()]
        solver = layout.rank, layout.is_matrix_free
        needs[name] = PROCESS_BYTES + _Sizes(dataset, settings, *solver).of_worker(*shares)
    return needs


def fits_each_thread(runner: Runner, dataset: Dataset, settings: ModelSettings, rank: int) -> bool:
    """Whether every thread of every worker has room for a whole fit of its own."""
    entries = {side: 2 * edges.count for side, edges in dataset.edges.items()}
    ratings, nodes = dataset.statistics.count, {side: dataset.nodes(side) for side in SIDES}
    shares = (_Load(nodes[side], nodes[side], ratings, entries.get(side, 0)) for side in SIDES)
    need = _Sizes(dataset, settings, rank, not Form.of(settings).has_row_matrices).of_worker(
        *shares
    )
    return all(
        PROCESS_BYTES + worker.threads * need <= SLOW_SHARE * (worker.memory_limit or np.inf)
        for worker in runner.workers.values()
    )


def _share(runner: Runner, cut: Cut, worker: str, threads: int) -> _Load:
    own = np.array([runner.worker_of(block) == worker for block in range(len(cut.ratings))])
    sizes = np.diff(cut.bounds), cut.ratings, cut.edge_entries
    (rows, ratings, entries), blocks = (int(size[own].sum()) for size in sizes), int(own.sum())
    return _Load(
        cut.bounds[-1], rows, ratings, entries, cut.ways, blocks, min(1, threads / max(1, blocks))
    )


class _Sizes:
    """Bytes that a worker holds throughout, and those that one step or another adds."""

    def __init__(
        self, dataset: Dataset, settings: ModelSettings, rank: int, is_matrix_free: bool
    ) -> None:
        self.method, self.is_matrix_free = Method.of(settings), is_matrix_free
        form, has_weights = Form.of(settings), dataset.statistics.weight is not None
        columns = form.columns(rank)
        self.row, self.table_row = 4 * columns, 4 * form.table_width(columns)
        self.triangle = 2 * (columns + 1) * (columns + 2)
        self.rating = form.bytes_per_entry + has_weights * form.bytes_per_weight
        self.weighing = form.bytes_while_weighing
        self.live = _LIVE_FACTORS + self.method.samples * _SAMPLER_MATRICES

    def of_worker(self, users: _Load, items: _Load) -> int:
        pairs = (users, items), (items, users)
        passing = max(step for pair in pairs for step in self._passing(*pair))
        return int(sum(self._resident(*pair) for pair in pairs) + passing)

    def _resident(self, side: _Load, other: _Load) -> float:
        size = side.rows * (48 + self.live * self.row)
        size += (20 if self.method.scores_edges else 12) * side.edge_entries
        if side.ways.ratings == Way.TILES:
            size += self.rating * other.ratings + 16 * side.nodes * other.blocks
        else:
            size += self.rating * side.ratings
        if other.ways.ratings == Way.WHOLE:  # a table, and copies of other workers' blocks
            size += side.nodes * (1 + self.method.samples) * self.table_row
            size += (side.nodes - side.rows) * self.row
        return size

    def _passing(self, side: _Load, other: _Load) -> Iterator[float]:
        halo_row = self.table_row + 2 * self.row  # in a table, on its way in, and on its way out
        solving = side.rows * self.row * (1 + side.busy) * self.is_matrix_free
        if side.ways.ratings == Way.HALOS:
            solving += side.halo_rows(side.ratings, other.nodes) * halo_row
        elif side.ways.ratings == Way.TILES:
            sums = 4 * self.row if self.is_matrix_free else self.triangle
            threads = other.busy * other.blocks  # each makes its own partial sums
            solving += other.rows * self.table_row + (1 + threads) * side.nodes * sums
        yield solving if self.is_matrix_free else max(solving, side.rows * self.table_row)
        yield side.busy * (24 * side.edge_entries + self.weighing * side.ratings)
        if not (side.edge_entries and self.method.uses_graphs):
            return
        read, table = side.nodes, side.nodes * (3 * self.row + 2 * self.table_row)
        if side.ways.graph == Way.HALOS:
            read = int(side.halo_rows(side.edge_entries + side.rows, side.nodes))
            table = read * halo_row + 3 * side.rows * self.row
        elif self.is_matrix_free:
            table = side.nodes * self.row
        if self.is_matrix_free:
            yield solving + table
        else:
            yield side.rows * (self.triangle + 3 * self.row * side.busy) + table
        if self.method.rule == "sign":
            yield _VECTOR * 6 * (side.rows + read) + 8 * side.edge_entries
        if self.method.rule == "evidence":
            yield self._evidence(side, other)

    def _evidence(self, side: _Load, other: _Load) -> float:
        """Its own profiles, a table of some, marks for every node, and the results."""
        vectors = _VECTOR * (1 + self.method.scores_by_pmf)
        own = side.rows * (24 + 2 * vectors) + 8 * (side.ratings + side.edge_entries)
        table = min(own * side.nodes / max(1, side.rows), _PROFILE_TABLE)
        marks = side.busy * side.blocks * (8 * side.nodes + 4 * other.nodes)
        return own + table + marks + vectors * side.rows + 12 * side.edge_entries
