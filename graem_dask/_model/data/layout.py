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


class Layout(NamedTuple):
    """What a fit takes from its cluster. A resumed one keeps it, since checkpoints depend on it."""

    cuts: dict[Side, Cut]
    rank: int

    def save(self, file: Location) -> None:
        fields = [np.asarray(field) for side in SIDES for field in self.cuts[side]]
        save_arrays(file, [*fields, np.array([self.rank])])

    @staticmethod
    def load(file: Location) -> "Layout":
        fields = iter(load_arrays(file))
        cuts = {side: Cut(next(fields).tolist(), next(fields), next(fields)) for side in SIDES}
        return Layout(cuts, int(next(fields)[0]))


def plan_blocks(
    runner: Runner, dataset: Dataset, blocks: int | None, high_rank: int = 0
) -> dict[Side, Cut]:
    """`high_rank` is that of a fit by the matrix-free solver, whose costs grow with it."""
    cuts = [
        runner.task(
            _cut, dataset.ratings(side), dataset.graph(side), blocks, runner.threads, high_rank
        )
        for side in SIDES
    ]
    return dict(zip(SIDES, runner.fetch(cuts), strict=True))


def _cut(
    ratings: StoredCsr, graph: StoredCsr | None, blocks: int | None, threads: int, high_rank: int
) -> Cut:
    rated = ratings.indptr.read()
    linked, rows = graph.indptr.read() if graph else np.zeros_like(rated), np.arange(len(rated))
    cost, most, scale = rated + _EDGE_COST * linked + ROW_COST * rows, _MOST_BLOCK_COST, 1
    if high_rank:
        cost, scale = rated + linked // 2 + (8 + high_rank // 8) * rows, max(1, high_rank // 64)
    bounds = balanced_bounds(
        cost, blocks or block_count(scale * int(cost[-1]), scale * most, threads)
    )
    return Cut(bounds, np.diff(rated[bounds]), np.diff(linked[bounds]))
