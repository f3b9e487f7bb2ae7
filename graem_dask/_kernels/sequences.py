"""Users' events in the order of time, and the graph of which item follows which."""

from graem_dask._kernels.jit import (
    IntMatrix,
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
def strongest_successors(
    indptr: Offsets,
    order: Offsets,
    windows: IntMatrix,
    weights: Vector,
    by_offset: Vector,
    scales: Vector,
    sums: OutVector,
    touched: OutIndices,
    totals: OutVector,
    best: Heaps,
) -> None:
    """Add up each source item's edges, and keep the strongest.

    The events of source i are `order[indptr[i]:indptr[i + 1]]`. Each has a row of `windows` with
    the items that follow it, or -1, and adds `weights[event] * by_offset[place]` to each edge.
    `totals` gets each source's sum, and `best` its strongest edges after the targets' `scales`.
    `sums` and `touched` are scratch, with a zero for each item.
    """
    scores, columns, orders = best
    for source in range(len(totals)):
        count = 0
        for event in order[indptr[source] : indptr[source + 1]]:
            for place in range(len(by_offset)):
                target, weight = windows[event, place], weights[event] * by_offset[place]
                if target >= 0 and weight > 0:
                    if not sums[target]:
                        touched[count] = target
                        count += 1
                    sums[target] += weight
        for target in touched[:count]:
            totals[source] += sums[target]
            score, sums[target] = sums[target] * scales[target], 0
            if is_worse(scores[source, 0], orders[source, 0], score, target):
                replace_worst(
                    scores[source], columns[source], orders[source], score, target, target
                )
