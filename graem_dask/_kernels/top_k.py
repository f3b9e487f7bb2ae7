"""A running top k for each row, over tiles of scores that are never all in memory."""

from typing import Any, NamedTuple

import numpy as np

from graem_dask._kernels.jit import (
    IntMatrix,
    Keys,
    Matrix,
    OutIntMatrix,
    OutMatrix,
    helper,
    kernel,
)
from graem_dask._kernels.keys import pair_key

_STRIDE = 64  # scores that one vectorised comparison rules out


class _Heaps(NamedTuple):
    """Each row is a heap, with its worst entry first."""

    scores: OutMatrix
    columns: OutIntMatrix
    orders: OutIntMatrix  # of equal scores, the lower order wins


class TopK:
    """Of equal scores, the lower column wins; with `ties`, a hash of it and the row's key does.

    Scores are rounded to multiples of `step`, so that rounding errors do not break ties.
    Minus infinity is never taken.
    """

    def __init__(self, rows: int, k: int, ties: Keys | None = None, step: float = 0.0) -> None:
        self._heaps = _Heaps(
            np.full((rows, k), -np.inf, np.float32),
            np.full((rows, k), -1, np.int32),
            np.full((rows, k), -1, np.int32),
        )
        self._ties, self._step = np.empty(0, np.uint64) if ties is None else ties, step

    def offer(self, scores: Matrix, first: int = 0, columns: IntMatrix | None = None) -> None:
        """The scores are of the columns from `first` on, or else of each row's own `columns`."""
        named = np.empty((0, 0), np.int32) if columns is None else columns
        _offer(scores, first, named, self._ties, self._step, self._heaps)

    def ranked(self) -> tuple[Matrix, IntMatrix]:
        """The scores and their columns, best first. A place that nothing took has column -1."""
        scores, columns, orders = self._heaps
        order = np.lexsort((orders, -scores))
        return np.take_along_axis(scores, order, 1), np.take_along_axis(columns, order, 1)


@helper
def _is_worse(score: Any, order: Any, other_score: Any, other_order: Any) -> Any:
    return score < other_score or (score == other_score and order > other_order)


@helper
def _replace_worst(
    scores: Any, columns: Any, orders: Any, score: Any, column: Any, order: Any
) -> None:
    at, child = 0, 1
    while child < len(scores):
        if child + 1 < len(scores) and _is_worse(
            scores[child + 1], orders[child + 1], scores[child], orders[child]
        ):
            child += 1
        if not _is_worse(scores[child], orders[child], score, order):
            break
        scores[at], columns[at], orders[at] = scores[child], columns[child], orders[child]
        at, child = child, 2 * child + 1
    scores[at], columns[at], orders[at] = score, column, order


@kernel
def _offer(
    tile: Matrix,
    first: int,
    named: IntMatrix,
    ties: Keys,
    step: float,
    heaps: _Heaps,
) -> None:
    scores, columns, orders = heaps
    width, slack = tile.shape[1], np.float32(step)
    for row in range(len(tile)):
        bar = scores[row, 0] - slack
        for start in range(0, width, _STRIDE):
            if start + _STRIDE <= width:
                any_reaches = False
                for offset in range(_STRIDE):
                    any_reaches |= tile[row, np.uint64(start + offset)] >= bar
                if not any_reaches:
                    continue
            for at in range(start, min(start + _STRIDE, width)):
                score = tile[row, np.uint64(at)]
                if score >= bar:
                    column = order = named[row, at] if len(named) else first + at
                    if step:
                        score = np.float32(np.rint(score / step) * step)
                    if len(ties):
                        order = np.int64(pair_key(ties[row], np.uint64(column)) >> np.uint64(33))
                    if score > -np.inf and _is_worse(scores[row, 0], orders[row, 0], score, order):
                        _replace_worst(scores[row], columns[row], orders[row], score, column, order)
                        bar = scores[row, 0] - slack
