"""The best columns of a product of two thin matrices, tile by tile, and block by block."""

from collections.abc import Callable, Iterator
from typing import TypeVar, TypeVarTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import each, map_blocks, ranges
from graem_dask._cluster.runner import Runner
from graem_dask._events import Reporter
from graem_dask._kernels.jit import IntMatrix, Matrix
from graem_dask._kernels.top_k import TopK

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_TILE_ROWS, _TILE_COLUMNS = 64, 2048  # a tile stays in the cache between its making and its scan
_MOST_BLOCK_ROWS, _MOST_BLOCK_RESULTS = 2**14, 2**20
_ROUNDS_AT_ONCE = 2


def best_columns(
    left: Matrix, right: Matrix, banned: sp.csr_array, k: int
) -> tuple[Matrix, IntMatrix]:
    """For each row of `left @ right.T`, its k best scores and their columns, or else -1."""
    k = min(k, len(right))
    scores, columns = np.empty((len(left), k), np.float32), np.empty((len(left), k), np.int32)
    firsts = range(0, len(right), _TILE_COLUMNS)
    panels = [np.ascontiguousarray(right[first : first + _TILE_COLUMNS].T) for first in firsts]
    for start in range(0, len(left), _TILE_ROWS):
        some = slice(start, start + _TILE_ROWS)
        offsets, best = banned.indptr[start : some.stop + 1], TopK(len(left[some]), k)
        rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        panel_of, places = np.divmod(banned.indices[offsets[0] : offsets[-1]], _TILE_COLUMNS)
        order = np.argsort(panel_of, kind="stable")
        bounds = np.searchsorted(panel_of[order], np.arange(len(panels) + 1))
        rows, places = rows[order], places[order]
        for first, panel, low, high in zip(firsts, panels, bounds, bounds[1:], strict=False):
            tile = left[some] @ panel
            tile[rows[low:high], places[low:high]] = -np.inf
            best.offer(tile, first)
        scores[some], columns[some] = best.ranked()
    return scores, columns


def over_blocks(
    runner: Runner,
    rows: int,
    k: int,
    reporter: Reporter,
    rank: Callable[[range, *Ts], T],
    *args: *Ts,
) -> Iterator[T]:
    """Yield `rank(span, *args)` for each block, a few at a time, so that results do not pile up."""
    step = max(1, min(_MOST_BLOCK_ROWS, _MOST_BLOCK_RESULTS // k, -(-rows // runner.threads)))
    spans, wave = ranges([*range(0, rows, step), rows]), _ROUNDS_AT_ONCE * runner.threads
    for first in range(0, len(spans), wave):
        some = spans[first : first + wave]
        yield from runner.fetch(map_blocks(runner, len(some), rank, each(some), *args))
        reporter.progress("ranking", some[-1].stop, rows)
