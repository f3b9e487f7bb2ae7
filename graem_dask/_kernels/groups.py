"""Running top-k lists whose columns are in groups: with a cap on each group, or a list for each."""

from typing import Any

import numpy as np

from graem_dask._kernels.jit import (
    Indices,
    IntMatrix,
    Matrix,
    OutIndices,
    OutIntMatrix,
    helper,
    kernel,
)
from graem_dask._kernels.sparse import SparseRows
from graem_dask._kernels.top_k import STRIDE, Heaps, TopK, is_worse, replace_worst

NO_GROUP = -1


class CappedTopK(TopK):
    """Keeps each row's best k columns, with at most `cap` from any one group.

    A column that would be one too many takes the place of its group's worst. Such sets form a
    matroid, so in any order of columns this gives what a walk down the sorted scores would. It is
    quickest if a group's columns are offered together.
    """

    def __init__(self, rows: int, k: int, groups: Indices, cap: int) -> None:
        super().__init__(rows, k)
        self._groups, self._cap = groups, cap

    def offer(self, scores: Matrix, first: int = 0, columns: IntMatrix | None = None) -> None:
        _offer_capped(scores, _named(scores, first, columns), self._groups, self._cap, self.heaps)


class TopKByGroup(TopK):
    """Keeps the best k columns of each group, for each row. `ranked` has a row for each of those
    pairs, with a row's groups adjacent. `members` lists each column's groups."""

    def __init__(self, rows: int, k: int, members: SparseRows, groups: int) -> None:
        super().__init__(rows * groups, k)
        self._members, self._count = members, groups

    def offer(self, scores: Matrix, first: int = 0, columns: IntMatrix | None = None) -> None:
        named = _named(scores, first, columns)
        _offer_by_group(scores, named, self._members, self._count, self.heaps)


def _named(scores: Matrix, first: int, columns: IntMatrix | None) -> IntMatrix:
    stop = first + scores.shape[1]
    return np.arange(first, stop, dtype=np.int32)[None] if columns is None else columns


@helper
def _worst_of_group(scores: Any, columns: Any, groups: Any, group: Any, cap: Any) -> Any:
    """Return where one heap has the group's worst entry if the group is full, and else -1."""
    worst, count = -1, 0
    for at in range(len(scores) if group != NO_GROUP else 0):
        if columns[at] >= 0 and groups[columns[at]] == group:
            count += 1
            if worst < 0 or is_worse(scores[at], columns[at], scores[worst], columns[worst]):
                worst = at
    return worst if count >= cap else -1


@kernel
def _offer_capped(tile: Matrix, named: IntMatrix, groups: Indices, cap: int, heaps: Heaps) -> None:
    """`named` has the tile's columns: for each row, or in one row for all. That one row must
    be sorted by group."""
    scores, columns, orders = heaps
    width, is_shared = tile.shape[1], len(named) < len(tile)
    for row in range(len(tile)):
        names = named[0 if is_shared else row]
        # The latest group that was looked at, and the score that its columns must reach.
        latest, floor = NO_GROUP, np.float32(-np.inf)
        for start in range(0, width, STRIDE):
            stop, cutoff = min(start + STRIDE, width), scores[row, 0]
            if stop - start == STRIDE:
                if is_shared and groups[names[start]] == latest == groups[names[stop - 1]]:
                    cutoff = max(cutoff, floor)
                any_reaches = False
                for offset in range(STRIDE):
                    any_reaches |= tile[row, np.uint64(start + offset)] >= cutoff
                if not any_reaches:
                    continue
            for at in range(start, stop):
                score = tile[row, np.uint64(at)]
                if score < cutoff or score == -np.inf:
                    continue
                column = names[at]
                if groups[column] == latest and score < floor:
                    continue
                latest, floor = groups[column], np.float32(-np.inf)
                worst = _worst_of_group(scores[row], columns[row], groups, latest, cap)
                if worst >= 0:
                    floor = scores[row, worst]
                worst = max(worst, 0)
                if is_worse(scores[row, worst], orders[row, worst], score, column):
                    heap = scores[row], columns[row], orders[row]
                    replace_worst(heap[0], heap[1], heap[2], score, column, column, worst)
                    cutoff = max(cutoff, scores[row, 0])


@kernel
def _offer_by_group(
    tile: Matrix, named: IntMatrix, members: SparseRows, count: int, heaps: Heaps
) -> None:
    scores, columns, orders = heaps
    for row in range(len(tile)):
        names = named[min(row, len(named) - 1)]
        for at in range(tile.shape[1]):
            score, column = tile[row, at], names[at]
            if score > -np.inf:
                for entry in range(members.starts[column], members.stops[column]):
                    heap = row * count + members.indices[entry]
                    if is_worse(scores[heap, 0], orders[heap, 0], score, column):
                        replace_worst(
                            scores[heap], columns[heap], orders[heap], score, column, column
                        )


def within_caps(lists: IntMatrix, members: SparseRows, groups: int, cap: int) -> IntMatrix:
    """Walk down each ranked list, and put -1 in place of each column that is in a full group. A
    column counts towards all of its groups."""
    kept = lists.copy()
    _walk_down(kept, members, cap, np.zeros(groups, np.int32))
    return kept


@kernel
def _walk_down(lists: OutIntMatrix, members: SparseRows, cap: int, counts: OutIndices) -> None:
    for row in lists:
        for at, column in enumerate(row):
            if column >= 0:
                groups = members.indices[members.starts[column] : members.stops[column]]
                for group in groups:
                    if counts[group] == cap:
                        row[at] = -1
                for group in groups:
                    counts[group] += row[at] >= 0
        for column in row:
            if column >= 0:
                for group in members.indices[members.starts[column] : members.stops[column]]:
                    counts[group] = 0
