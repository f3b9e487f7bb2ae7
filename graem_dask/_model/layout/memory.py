"""Estimates the peak memory of each worker before a fit, and refuses one that cannot fit."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from graem_dask._cluster.placement import PROCESS_BYTES, SLOW_SHARE
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.workers import check_fits
from graem_dask._kernels.lanes import LANES
from graem_dask._model.form import Form
from graem_dask._model.layout.blocks import Cut, Layout, Way, Ways
from graem_dask._model.layout.ways import rows_read
from graem_dask._model.method import Method
from graem_dask._model.ranking.co_occurrence import EDGES_OF_AN_ITEM
from graem_dask._progress import Reporter
from graem_dask._settings.model import ModelSettings
from graem_dask._sides import SIDES
from graem_dask._store.dataset import Dataset

_LIVE_FACTORS = 4  # copies: the no-graph fit, the best trial, and a sweep's input and output
# The Gibbs sampler's further matrices of that size: averages, the rated-items term and its solver,
# a longer CG basis, and what is freed late.
_SAMPLER_MATRICES = 18
# Dask frees a step's inputs some time after the step, and a kernel may compile at the peak.
_MARGIN = 1.15
_VECTOR_BYTES = 4 * LANES
_PROFILE_TABLE = 2**28  # bytes. It is larger only where memory is ample
_BLEND_BYTES = 2**28  # the terms' values for 4,000 users' candidates, and copies for the softmax


@dataclass(frozen=True)
class _WorkerShare:
    """How much of one side (users or items) one worker holds."""

    nodes: int  # of the whole side
    rows: int
    ratings: int
    edge_entries: int
    ways: Ways = field(default_factory=Ways)
    blocks: int = 1
    busy: float = 1  # the fraction of its blocks that its threads can work on at once

    def halo_rows(self, entries: int, nodes: int) -> float:
        """Estimate how many remote rows the worker's running tasks hold at once, if its `entries`
        point at random into a matrix of `nodes` rows."""
        return self.busy * self.blocks * rows_read(entries / max(1, self.blocks), nodes)


def check_memory(
    runner: Runner, dataset: Dataset, layout: Layout, settings: ModelSettings, reporter: Reporter
) -> dict[str, Any]:
    """Refuse a fit that would not fit in the workers' memory. Return the estimate and the limit of
    the worker that is shortest of memory."""
    remedy = ", use more workers or machines, or lower --rank"
    needs = _peak_bytes_by_worker(runner, dataset, layout, settings)
    return check_fits(runner, needs, "this fit", remedy, reporter)


def fits_in_memory(
    runner: Runner, dataset: Dataset, layout: Layout, settings: ModelSettings
) -> bool:
    """Return whether every worker's estimated peak is low enough not to spill to disk."""
    workers, needs = runner.workers, _peak_bytes_by_worker(runner, dataset, layout, settings)
    return all(
        needs.get(name, 0) <= SLOW_SHARE * (worker.memory_limit or np.inf)
        for name, worker in workers.items()
    )


def _peak_bytes_by_worker(
    runner: Runner, dataset: Dataset, layout: Layout, settings: ModelSettings
) -> dict[str, int]:
    needs, model = {}, _MemoryModel(dataset, settings, layout.rank, layout.is_matrix_free)
    for name, worker in runner.workers.items():
        shares = [_worker_share(runner, cut, name, worker.threads) for cut in layout.cuts.values()]
        needs[name] = PROCESS_BYTES + model.peak_bytes(*shares)
    return needs


def fits_each_thread(runner: Runner, dataset: Dataset, settings: ModelSettings, rank: int) -> bool:
    """Whether every thread of every worker has room for a whole fit of its own."""
    entries = {side: 2 * edges.count for side, edges in dataset.edges.items()}
    ratings, nodes = dataset.statistics.count, {side: dataset.nodes(side) for side in SIDES}
    shares = (
        _WorkerShare(nodes[side], nodes[side], ratings, entries.get(side, 0)) for side in SIDES
    )
    is_matrix_free = not Form.of(settings).has_row_matrices
    need = _MemoryModel(dataset, settings, rank, is_matrix_free).peak_bytes(*shares)
    return all(
        PROCESS_BYTES + worker.threads * need <= SLOW_SHARE * (worker.memory_limit or np.inf)
        for worker in runner.workers.values()
    )


def _worker_share(runner: Runner, cut: Cut, worker: str, threads: int) -> _WorkerShare:
    """Total the rows, ratings and edges in those of a side's blocks that `worker` holds."""
    is_here = np.array([runner.worker_of(block) == worker for block in range(len(cut.ratings))])
    sizes = np.diff(cut.bounds), cut.ratings, cut.edge_entries
    rows, ratings, entries = (int(size[is_here].sum()) for size in sizes)
    blocks = int(is_here.sum())
    busy = min(1, threads / max(1, blocks))
    return _WorkerShare(cut.bounds[-1], rows, ratings, entries, cut.ways, blocks, busy)


class _MemoryModel:
    """Estimates a worker's memory in bytes: what it holds throughout a fit, and what each step adds
    for a while."""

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
        self.events_per_pair = 0.0
        weight = settings.co_occurrence_weight
        has_graphs = self.method.uses_graphs and any(e.count for e in dataset.edges.values())
        self.may_co_occur = settings.objective == "ranking" and (
            settings.leaves_ranking_search(has_graphs) if weight is None else weight > 0
        )
        if settings.objective == "ranking" and settings.wants_times and dataset.timeline():
            (events,) = dataset.events("user").matrix.indptr.read(dataset.nodes("user"))
            self.events_per_pair = events / dataset.statistics.count

    def peak_bytes(self, users: _WorkerShare, items: _WorkerShare) -> int:
        """Return the bytes that are held throughout, plus those of the hungriest step."""
        pairs = (users, items), (items, users)
        transient = max(step for pair in pairs for step in self._transient(*pair))
        transient = max(
            transient, self._time_terms(users, items) or self._co_occurrence(users, items)
        )
        return int(_MARGIN * (sum(self._resident(*pair) for pair in pairs) + transient))

    def _time_terms(self, users: _WorkerShare, items: _WorkerShare) -> float:
        """Return the bytes that trend and successors need: the events in order, by user and by
        item, what sorting them takes, each block's sums for all items, and the graph."""
        if not self.events_per_pair:
            return 0
        events = self.events_per_pair * users.ratings
        sums, graph = 40 * items.nodes * (1 + users.busy * users.blocks), 2000 * items.rows
        return events * (36 + 40 * users.busy) + sums + graph + min(_BLEND_BYTES, 4000 * events)

    def _co_occurrence(self, users: _WorkerShare, items: _WorkerShare) -> float:
        """Return the bytes that the co-occurrence graph needs: the events in baskets, what sorting
        them takes, and the edges, which are bounded for each item."""
        edges = min(EDGES_OF_AN_ITEM * items.rows, 128 * users.ratings)
        return self.may_co_occur * (users.ratings * (12 + 40 * users.busy) + 16 * edges)

    def _resident(self, side: _WorkerShare, other: _WorkerShare) -> float:
        """Return the bytes that one side's factors, edges and ratings take throughout a fit."""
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

    def _transient(self, side: _WorkerShare, other: _WorkerShare) -> Iterator[float]:
        """Yield the extra bytes that each step needs on this side while it runs: solving rows,
        weighting ratings and edges, solving with a graph, and scoring edges."""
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
            yield _VECTOR_BYTES * 6 * (side.rows + read) + 8 * side.edge_entries
        if self.method.rule == "evidence":
            yield self._evidence(side, other)

    def _evidence(self, side: _WorkerShare, other: _WorkerShare) -> float:
        """Return the bytes that the evidence rule needs to score a side's edges: the worker's node
        profiles, a table of others' profiles, marks for every node, and the results."""
        vectors = _VECTOR_BYTES * (1 + self.method.scores_by_pmf)
        profiles = side.rows * (24 + 2 * vectors) + 8 * (side.ratings + side.edge_entries)
        table = min(profiles * side.nodes / max(1, side.rows), _PROFILE_TABLE)
        marks = side.busy * side.blocks * (8 * side.nodes + 4 * other.nodes)
        return profiles + table + marks + vectors * side.rows + 12 * side.edge_entries
