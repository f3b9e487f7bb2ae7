"""Users' events in the order of time, and graphs of the items that go together."""

import numpy as np

from graem_dask._kernels.jit import (
    Indices,
    Keys,
    Offsets,
    OutIndices,
    OutIntMatrix,
    OutMatrix,
    OutOffsets,
    OutVector,
    Vector,
    helper,
    kernel,
)


@kernel
def sort_rows(indptr: Offsets, keys: Offsets, ties: Keys, order: OutOffsets) -> None:
    """Fill `order` with each CSR row's entries by ascending key, and of equal keys by `ties`.
    It is Shell's sort, which needs no memory and compiles quickly."""
    for row in range(len(indptr) - 1):
        first, stop, gap = indptr[row], indptr[row + 1], 1
        for entry in range(first, stop):
            order[entry] = entry
        while 3 * gap < stop - first:
            gap = 9 * gap // 4 + 1
        while gap:
            for at in range(first + gap, stop):
                entry = order[at]
                while at - gap >= first and (keys[order[at - gap]], ties[order[at - gap]]) > (
                    keys[entry],
                    ties[entry],
                ):
                    order[at] = order[at - gap]
                    at -= gap
                order[at] = entry
            gap = 4 * gap // 9


@kernel
def strongest_edges(
    first: int,
    indptr: Offsets,
    weights: Vector,
    starts: Offsets,
    stops: Offsets,
    items: Indices,
    by_place: Vector,
    scales: Vector,
    sums: OutVector,
    touched: OutIndices,
    strengths: OutVector,
    totals: OutVector,
    scores: OutMatrix,
    columns: OutIntMatrix,
) -> None:
    """Add up the edges from each of a range of items, which begins at `first`, and keep the
    strongest.

    Row i has the events from `indptr[i]` to `indptr[i + 1]`. Each adds its weight times
    `by_place[n]` to the edge to the nth of `items[start:stop]`, unless that is -1 or its own item.
    `totals` gets each row's sum, and `scores` and `columns` its strongest edges after the targets'
    `scales`, in no order. `sums`, `touched` and `strengths` are scratch, with a zero for each item
    and one more.
    """
    for row in range(len(totals)):
        count, total = 0, 0.0
        for event in range(indptr[row], indptr[row + 1]):
            for place in range(stops[event] - starts[event]):
                item = items[np.uint64(starts[event] + place)]
                if item >= 0:
                    weight, before = (
                        weights[event] * by_place[np.uint64(place)],
                        sums[np.uint32(item)],
                    )
                    touched[np.uint64(count)], sums[np.uint32(item)] = item, before + weight
                    count += (before == 0) & (weight > 0)
        edges = 0
        for at in range(count):
            target = touched[at]
            weight, sums[target] = sums[target], 0
            if target != first + row:
                total += weight
                touched[edges], strengths[edges] = target, weight * scales[target]
                edges += 1
        if edges > columns.shape[1]:
            _partition(strengths, touched, edges, columns.shape[1])
        for at in range(min(edges, columns.shape[1])):
            scores[row, at], columns[row, at] = strengths[at], touched[at]
        totals[row] = total


@helper
def _partition(scores: OutVector, items: OutIndices, count: int, keep: int) -> None:
    """Move the `keep` best of the first `count` to the front, by quickselect. Ties go to the lower
    item."""
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) // 2
        score, item = scores[middle], items[middle]
        scores[middle], items[middle], better = scores[high], items[high], low
        for at in range(low, high):  # with no branch, which would be mispredicted half the time
            other_score, other = scores[at], items[at]
            scores[at], items[at] = scores[better], items[better]
            scores[better], items[better] = other_score, other
            better += (other_score > score) | ((other_score == score) & (other < item))
        scores[high], items[high] = scores[better], items[better]
        scores[better], items[better] = score, item
        low, high = (better + 1, high) if better < keep else (low, better - 1)
