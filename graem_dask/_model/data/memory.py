"""Estimates the peak memory of each worker before a fit, and refuses one that cannot fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from graem_dask._cluster.runner import Runner
from graem_dask._cluster.workers import PROCESS_BYTES, SLOW_SHARE, check_fits
from graem_dask._events import Reporter
from graem_dask._kernels.simd import LANES, padded
from graem_dask._model.data.layout import Cut, Layout
from graem_dask._model.method import Method
from graem_dask._settings import SIDES, ModelSettings
from graem_dask._store.dataset import Dataset

_LIVE_FACTORS = 4  # PMF's, the best so far, and a sweep's before and after
_SAMPLER_MATRICES = 10  # averages, the rated-items term and its solver, and a longer CG basis
_LIVE_RANKING_FACTORS = 4  # PMF's, a phase's first, and a sweep's before and after
_VECTOR = 4 * LANES


@dataclass(frozen=True)
class _Load:
    """What one worker has of one side."""

    nodes: int  # of the whole side: tables and copies of factors have them all
    rows: int
    ratings: int
    edge_entries: int
    busy: float  # the part of its blocks that can be in tasks at once


def check_memory(
    runner: Runner, dataset: Dataset, layout: Layout, settings: ModelSettings, reporter: Reporter
) -> dict[str, Any]:
    """Return the estimate and the limit of the worker that is shortest of memory."""
    remedy = "raise --memory-limit, use more workers or machines, or lower --rank"
    return check_fits(
        runner, _needs(runner, dataset, layout, settings), "this fit", remedy, reporter
    )


def fits_in_memory(
    runner: Runner, dataset: Dataset, layout: Layout, settings: ModelSettings
) -> bool:
    """Whether no worker would spill to disk."""
    return all(
        need <= SLOW_SHARE * (runner.workers[name].memory_limit or np.inf)
        for name, need in _needs(runner, dataset, layout, settings).items()
    )


def _needs(
    runner: Runner, dataset: Dataset, layout: Layout, settings: ModelSettings
) -> dict[str, int]:
    needs = {}
    for name, worker in runner.workers.items():
        shares = [_share(runner, cut, name, worker.threads) for cut in layout.cuts.values()]
        needs[name] = PROCESS_BYTES + _data_bytes(shares, dataset, settings, layout.rank)
    return needs


def fits_each_thread(runner: Runner, dataset: Dataset, settings: ModelSettings, rank: int) -> bool:
    """Whether every thread of every worker has room for a whole fit of its own."""
    entries = {side: 2 * edges.count for side, edges in dataset.edges.items()}
    shares = [
        _Load(
            dataset.nodes(side),
            dataset.nodes(side),
            dataset.statistics.count,
            entries.get(side, 0),
            1,
        )
        for side in SIDES
    ]
    need = _data_bytes(shares, dataset, settings, rank)
    return all(
        PROCESS_BYTES + worker.threads * need <= SLOW_SHARE * (worker.memory_limit or np.inf)
        for worker in runner.workers.values()
    )


def _share(runner: Runner, cut: Cut, worker: str, threads: int) -> _Load:
    own = np.array([runner.worker_of(block) == worker for block in range(len(cut.ratings))])
    rows, ratings, entries = (int(sizes[own].sum()) for sizes in (np.diff(cut.bounds), *cut[1:]))
    return _Load(cut.bounds[-1], rows, ratings, entries, min(1, threads / max(1, own.sum())))


def _data_bytes(shares: list[_Load], dataset: Dataset, settings: ModelSettings, rank: int) -> int:
    if settings.objective == "ranking":
        return _ranking_bytes(shares, rank)
    columns = rank + (not settings.plain)
    row, table_row = 4 * columns, 4 * padded(columns + 1)
    triangle = 2 * (columns + 1) * (columns + 2)
    method = Method.of(settings)
    prunes, samples = method.scores_edges, method.samples
    live = _LIVE_FACTORS + samples * _SAMPLER_MATRICES
    resident, passing = 0.0, [0.0]
    for side in shares:
        resident += (8 if dataset.statistics.weight is None else 12) * side.ratings
        resident += 24 * side.rows + (20 if prunes else 8) * side.edge_entries
        resident += side.rows * live * row + side.nodes * (8 + (1 + samples) * table_row)
        resident += (side.nodes - side.rows) * row  # copies of other workers' blocks
        passing.append(side.nodes * table_row)
        if side.edge_entries and method.uses_graphs:
            solving = side.rows * (triangle + 3 * row * side.busy) + side.nodes * (
                3 * row + 2 * table_row
            )
            sampling = _VECTOR * (6 * side.rows + 6 * side.nodes) + 8 * side.edge_entries
            passing += [solving, sampling * prunes]
        passing.append(24 * side.edge_entries * side.busy)  # pruning or writing a block's edges
    return int(resident + max(passing))


def _ranking_bytes(shares: list[_Load], rank: int) -> int:
    row, resident, passing = 4 * padded(rank), 0.0, [0.0]
    for side in shares:
        # Beside its index and number, an event has a weight, and confidences for two settings.
        resident += 20 * side.ratings + 64 * side.rows + 12 * side.edge_entries
        resident += side.rows * _LIVE_RANKING_FACTORS * row + side.nodes * (16 + row)
        resident += (side.nodes - side.rows) * row  # copies of other workers' blocks
        passing.append(side.rows * row * (1 + side.busy * (1 + bool(side.edge_entries))))
        passing.append((24 * side.edge_entries + 12 * side.ratings) * side.busy)
    return int(resident + max(passing))
