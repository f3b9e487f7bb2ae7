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

STRIDE = 64  # scores that one vectorised comparison rules out


class Heaps(NamedTuple):
    """Each row is a heap, with its worst entry first."""

    scores: OutMatrix
    columns: OutIntMatrix
    orders: OutIntMatrix  # of equal scores, the lower order wins


class TopK:
    """Keeps each row's k highest scores, and their columns, as tiles of scores are offered.

    Of equal scores, the lower column wins; with `ties`, a hash of the column and the row's key
    decides. Scores are rounded to multiples of `step`, so that rounding errors do not break ties.
    Minus infinity is never taken.
    """

    def __init__(self, rows: int, k: int, ties: Keys | None = None, step: float = 0.0) -> None:
        self.heaps = Heaps(
            np.full((rows, k), -np.inf, np.float32),
            np.full((rows, k), -1, np.int32),
            np.full((rows, k), -1, np.int32),
        )
        self._ties, self._step = np.empty(0, np.uint64) if ties is None else ties, step

    def offer(self, scores: Matrix, first: int = 0, columns: IntMatrix | None = None) -> None:
        """Merge a tile of scores into the top k. They are of the columns from `first` on, or else
        of those that `columns` lists for each row.
        """
        named = np.empty((0, 0), np.int32) if columns is None else columns
        _offer(scores, first, named, self._ties, self._step, self.heaps)

    def ranked(self) -> tuple[Matrix, IntMatrix]:
        """Return the scores and their columns, best first. An unfilled place has column -1."""
        scores, columns, orders = self.heaps
        # One integer key sorts several times faster than two keys do. 0 - x is never -0.
        bits = (np.float32(0) - scores).view(np.int32)
        ascending = np.where(bits < 0, bits ^ np.int32(2**31 - 1), bits).astype(np.int64)
        order = np.argsort((ascending << 32) + orders)
        return np.take_along_axis(scores, order, 1), np.take_along_axis(columns, order, 1)


@helper
def is_worse(score: Any, order: Any, other_score: Any, other_order: Any) -> Any:
    """Whether the first entry ranks below the other: a lower score, or on a tie a higher order."""
    return score < other_score or (score == other_score and order > other_order)


@helper
def replace_worst(
    scores: Any, columns: Any, orders: Any, score: Any, column: Any, order: Any, at: Any = 0
) -> None:
    """Replace the root of one row's min-heap, or its entry `at`, with a better one, and sift that
    down."""
    child = 2 * at + 1
    while child < len(scores):
        if child + 1 < len(scores) and is_worse(
            scores[child + 1], orders[child + 1], scores[child], orders[child]
        ):
            child += 1
        if not is_worse(scores[child], orders[child], score, order):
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
    heaps: Heaps,
) -> None:
    """Push each score of `tile` that beats its row's worst onto that row's top-k heap.

    Columns count from `first`, unless `named` lists them. Scores are rounded to `step` if that is
    not 0, and `ties`, if not empty, has the row keys for hashed tie-breaking.
    """
    scores, columns, orders = heaps
    width, slack = tile.shape[1], np.float32(step)
    for row in range(len(tile)):
        cutoff = scores[row, 0] - slack
        for start in range(0, width, STRIDE):
            if start + STRIDE <= width:
                any_reaches = False
                for offset in range(STRIDE):
                    any_reaches |= tile[row, np.uint64(start + offset)] >= cutoff
                if not any_reaches:
                    continue
            for at in range(start, min(start + STRIDE, width)):
                score = tile[row, np.uint64(at)]
                if score >= cutoff:
                    column = order = named[row, at] if len(named) else first + at
                    if step:
                        score = np.float32(np.rint(score / step) * step)
                    if len(ties):
                        order = np.int64(pair_key(ties[row], np.uint64(column)) >> np.uint64(33))
                    if score > -np.inf and is_worse(scores[row, 0], orders[row, 0], score, order):
                        replace_worst(scores[row], columns[row], orders[row], score, column, order)
                        cutoff = scores[row, 0] - slack
