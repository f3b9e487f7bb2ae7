"""Chooses a fit's blocks, its row solver and, for ranking, its rank, from the data and memory."""

import math
from collections.abc import Iterator

from graem_dask._cluster.runner import Runner
from graem_dask._model.form import Form
from graem_dask._model.layout.blocks import Layout, Way, Ways, plan_blocks
from graem_dask._model.layout.memory import fits_in_memory
from graem_dask._model.layout.ways import RowSizes, choose_ways
from graem_dask._model.method import Method
from graem_dask._progress import Reporter
from graem_dask._settings.model import ModelSettings
from graem_dask._sides import SIDES, Side
from graem_dask._store.dataset import Dataset

_LEAST_RANK, _MOST_RANK = 16, 256
_VECTORS_MOVED = 8  # that the matrix-free solver sends for each row of a side in tiles


def plan_layout(
    runner: Runner,
    dataset: Dataset,
    settings: ModelSettings,
    blocks: int | None,
    reporter: Reporter,
    earlier_rank: int | None = None,
) -> Layout:
    """Choose the rank, the row solver and the blocks, preferring a layout that fits in memory.

    The rank is the settings', or else `earlier_rank`, that of a version to warm-start from. Failing
    both, it is chosen from the data and halved until it fits. If nothing fits, the last layout that
    was tried is returned.
    """
    fixed = settings.rank or earlier_rank
    rank = wanted = fixed or rank_for(dataset)
    while True:
        for layout in _layouts(runner, dataset, settings, blocks, rank):
            if fits := fits_in_memory(runner, dataset, layout, settings):
                break
        if fits or fixed or rank <= _LEAST_RANK:
            break
        rank //= 2
    if rank < wanted:
        reporter.note(f"Lowered the rank from {wanted} to {rank}, to fit in the workers' memory.")
    return layout


def _layouts(
    runner: Runner, dataset: Dataset, settings: ModelSettings, blocks: int | None, rank: int
) -> Iterator[Layout]:
    """Yield a layout for each row solver (Cholesky or matrix-free) that suits this fit, the
    preferred one first."""

    def laid_out(ways: dict[Side, Ways], is_matrix_free: bool) -> Layout:
        cuts = plan_blocks(runner, dataset, ways, blocks, rank * is_matrix_free)
        return Layout(cuts, rank, is_matrix_free)

    form, samples = Form.of(settings), Method.of(settings).samples
    columns = form.columns(rank)
    # The numbers that each solver sends for a row of a side in tiles.
    triangle, passes = (columns + 1) * (columns + 2) // 2, _VECTORS_MOVED * columns
    if form.has_row_matrices:
        ways = choose_ways(runner, dataset, RowSizes(columns, triangle))
        is_spread = any(way.ratings != Way.WHOLE for way in ways.values())
        if samples or triangle <= passes or not is_spread:
            yield laid_out(ways, False)
        if samples or triangle <= passes:
            return
    yield laid_out(choose_ways(runner, dataset, RowSizes(columns, passes)), True)


def rank_for(dataset: Dataset) -> int:
    """Return the default rank of a ranking model: a power of two that grows as the square roots of
    the events and of the smaller side. Regularisation, and not the rank, keeps such a model from
    overfitting, so a higher rank only costs time; docs/ranking.md says what it would gain."""
    events, fewer_nodes = dataset.statistics.count, min(map(dataset.nodes, SIDES))
    wanted = min(events**0.5 / 2, 2 * fewer_nodes**0.5, (fewer_nodes + 1) / 8)
    return min(2 ** math.ceil(math.log2(max(_LEAST_RANK, wanted))), _MOST_RANK)
