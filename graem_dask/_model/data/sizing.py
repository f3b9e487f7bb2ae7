"""Chooses a fit's blocks, and under `ranking` its rank, from the data and the workers' memory."""

import math

from graem_dask._cluster.runner import Runner
from graem_dask._events import Reporter
from graem_dask._model.data.layout import Layout, plan_blocks
from graem_dask._model.data.memory import fits_in_memory
from graem_dask._settings import SIDES, ModelSettings
from graem_dask._store.dataset import Dataset

_LEAST_RANK, _MOST_RANK = 16, 512
_MANY_EVENTS, _MOST_RANK_OF_MANY = 4_000_000, 256  # there the last doubling costs minutes


def plan_layout(
    runner: Runner,
    dataset: Dataset,
    settings: ModelSettings,
    blocks: int | None,
    reporter: Reporter,
    earlier_rank: int | None = None,
) -> Layout:
    """`earlier_rank` is that of a version to start from."""
    fixed = settings.rank or earlier_rank
    rank = wanted = fixed or rank_for(dataset)
    cuts = plan_blocks(runner, dataset, blocks, rank if settings.objective == "ranking" else 0)
    while not (
        fixed
        or rank <= _LEAST_RANK
        or fits_in_memory(runner, dataset, Layout(cuts, rank), settings)
    ):
        rank //= 2
    if rank < wanted:
        reporter.note(f"The workers' memory holds rank {rank}; the data would bear {wanted}.")
    return Layout(cuts, rank)


def rank_for(dataset: Dataset) -> int:
    """A power of two near the root of the number of events. The ridge, and not the rank, keeps a
    ranking model from overfitting, so more only costs time."""
    events, fewer_nodes = dataset.statistics.count, min(map(dataset.nodes, SIDES))
    by_events = 2 ** math.ceil(math.log2(max(_LEAST_RANK, events**0.5 / 2)))
    by_nodes = 2 ** math.floor(math.log2(max(_LEAST_RANK, fewer_nodes / 4)))
    return min(by_events, by_nodes, _MOST_RANK_OF_MANY if events > _MANY_EVENTS else _MOST_RANK)
