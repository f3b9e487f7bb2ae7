"""Cuts each side of a data set into row blocks of about equal cost."""

from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import balanced_bounds, block_count
from graem_dask._cluster.runner import Runner
from graem_dask._kernels.jit import Offsets
from graem_dask._settings import SIDES, Side
from graem_dask._store.dataset import Dataset, StoredCsr
from graem_dask._store.location import Location
from graem_dask._store.scratch import load_arrays, save_arrays

_MOST_BLOCK_COST = 2**25
# What a row and an edge's entry cost in a half-step, in ratings.
ROW_COST, _EDGE_COST = 30, 3


class Cut(NamedTuple):
    bounds: list[int]  # block b has rows [bounds[b], bounds[b + 1])
    ratings: Offsets  # in each block
    edge_entries: Offsets


def plan_blocks(runner: Runner, dataset: Dataset, blocks: int | None) -> dict[Side, Cut]:
    cuts = [
        runner.task(_cut, dataset.ratings(side), dataset.graph(side), blocks, runner.threads)
        for side in SIDES
    ]
    return dict(zip(SIDES, runner.fetch(cuts), strict=True))


def save_cuts(file: Location, cuts: dict[Side, Cut]) -> None:
    save_arrays(file, [np.asarray(field) for side in SIDES for field in cuts[side]])


def load_cuts(file: Location) -> dict[Side, Cut] | None:
    if not file.exists():
        return None
    fields = iter(load_arrays(file))
    return {side: Cut(next(fields).tolist(), next(fields), next(fields)) for side in SIDES}


def _cut(ratings: StoredCsr, graph: StoredCsr | None, blocks: int | None, threads: int) -> Cut:
    rated = ratings.indptr.read()
    linked = graph.indptr.read() if graph else np.zeros_like(rated)
    cost = rated + _EDGE_COST * linked + ROW_COST * np.arange(len(rated))
    bounds = balanced_bounds(cost, blocks or block_count(int(cost[-1]), _MOST_BLOCK_COST, threads))
    return Cut(bounds, np.diff(rated[bounds]), np.diff(linked[bounds]))
