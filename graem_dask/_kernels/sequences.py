"""Users' events in the order of time, and graphs of the items that go together."""

import numpy as np

from graem_dask._kernels.jit import (
    Indices,
    Keys,
    Offsets,
    OutIndices,
    OutOffsets,
    OutVector,
    Vector,
    kernel,
)
from graem_dask._kernels.top_k import Heaps, is_worse, replace_worst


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
    totals: OutVector,
    best: Heaps,
) -> None:
    """Add up the edges from each of a range of items, which begins at `first`, and keep the
    strongest.

    Row i has the events from `indptr[i]` to `indptr[i + 1]`. Each adds its weight times
    `by_place[n]` to the edge to the nth of `items[start:stop]`, unless that is -1 or its own item.
    `totals` gets each row's sum, and `best` its strongest edges after the targets' `scales`.
    `sums` and `touched` are scratch, with a zero for each item, and one more in `touched`.
    """
    scores, columns, orders = best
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
        for at in range(count):
            target = np.uint32(touched[at])
            weight, sums[target] = sums[target], 0
            if target != first + row:
                total, score = total + weight, weight * scales[target]
                if is_worse(scores[row, 0], orders[row, 0], score, touched[at]):
                    replace_worst(
                        scores[row], columns[row], orders[row], score, target, touched[at]
                    )
        totals[row] = total
