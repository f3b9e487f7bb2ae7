"""Link-prediction features of node pairs: common neighbours, paths, co-rated nodes and cosines.

Sums are of whole numbers, and a pair's ends are put in a fixed order, so (i, j) and (j, i) give
identical bits.
"""

from typing import Any, NamedTuple

import numpy as np

from graem_dask._kernels.jit import (
    Indices,
    Matrix,
    OutIndices,
    OutIntMatrix,
    OutMatrix,
    OutVector,
    Vector,
    helper,
    kernel,
    simd,
)
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.sparse import SparseRows

NO_NODE = -1
# Traits are a pair's features. The first SIZE_TRAITS describe each end alone, and the first
# LIST_TRAITS need only adjacency lists. Four follow for each kind of embedding, of at most two.
SIZE_TRAITS, LIST_TRAITS = 4, 7
HUB = 1024  # neighbours, or more. No path is counted through such a node, or from it
_UNIT, _HUB_WEIGHT = 1024, 32  # the weights of nodes of size 1 and of size HUB
_AHEAD = 32  # pairs between asking for a row and using it
_SEARCH_COST = 16  # of finding an entry in a long list, in entries passed over


class Pairs(NamedTuple):
    """Pairs of nodes. Each end may ignore one neighbour, its skip, so that an edge can be described
    as if it were absent.
    """

    sources: Indices  # equal ones should be adjacent
    targets: Indices
    source_skips: Indices
    target_skips: Indices

    @staticmethod
    def of_edges(sources: Indices, targets: Indices) -> "Pairs":
        """Return pairs for existing edges, in which each end ignores the other."""
        return Pairs(sources, targets, targets, sources)

    def some(self, which: Any) -> "Pairs":
        """Return the pairs that an index, a slice or a mask selects."""
        return Pairs(*(field[which] for field in self))


class Marks(NamedTuple):
    """Scratch arrays indexed by node, which mark the current source's neighbourhood. `near` and
    `rated` are zero between calls.
    """

    rows: Indices  # each node's row in the tables
    near: OutIndices  # 1 for the source's neighbour, plus twice the weight of its paths there
    rated: OutIndices  # of the other side: 1 if the source rated it, and 3 if that has a weight


def list_weights(sizes: Any) -> Vector:
    """Return the weight of a node in an adjacency list: `1 / sqrt(size)`, in fixed point with unit
    `_UNIT`.
    """
    return np.ceil(_UNIT / np.sqrt(np.maximum(sizes, 1), dtype=np.float64)).astype(np.float32)


@kernel
def pair_features(
    pairs: Pairs,
    neighbours: SparseRows,
    rated: SparseRows,
    sizes: Indices,
    directions: Matrix,
    marks: Marks,
    traits: OutMatrix,
    counts: OutIntMatrix,
) -> None:
    """Fill a row of `traits` with each pair's link-prediction features, and one of `counts` with
    its common neighbours, its co-rated nodes, and 1 if it is an edge.

    The features are both ends' degrees and sizes; the weighted counts of common neighbours, of
    co-rated nodes and of paths of three edges; and then the cosines among the ends' embeddings
    (`directions`) and their neighbours' summed embeddings. The lists are sorted, and hold nodes and
    their `list_weights`.
    """
    rows, near, has_rated = marks
    marked = NO_NODE
    for pair in range(len(pairs.sources)):
        _fetch_ahead(pairs.targets, pair, rows, neighbours, rated, sizes, directions)
        target = pairs.targets[pair]
        source_skip, target_skip = pairs.source_skips[pair], pairs.target_skips[pair]
        i, j = rows[pairs.sources[pair]], rows[target]
        if marked != i:
            _mark(neighbours, rated, marks, marked, -1)
            _mark(neighbours, rated, marks, i, 1)
            marked = i
        is_edge = near[target] & 1

        # Paths through the target itself are quicker to subtract than to unmark.
        skip = NO_NODE if source_skip == target else source_skip
        _mark_neighbour(neighbours, marks, i, skip, -1)
        paths = 0
        if _is_far_longer(neighbours, j, i):
            common, closeness = _common(neighbours, i, j, source_skip, target_skip)
        else:
            common, closeness, paths, non_hubs = _scan(neighbours, j, near, target_skip)
            if max(_length(neighbours, i), _length(neighbours, j)) >= HUB:
                paths = 0
            elif source_skip == target:
                paths -= non_hubs * _weight(neighbours, j)
        _mark_neighbour(neighbours, marks, i, skip, 1)
        if _is_far_longer(rated, j, i):
            co_rated, likeness = _common(rated, i, j, NO_NODE, NO_NODE)
        else:
            co_rated, _, likeness, _ = _scan(rated, j, has_rated, NO_NODE)
        counts[pair, 0], counts[pair, 1], counts[pair, 2] = common, co_rated, is_edge

        low = _length(neighbours, i) - (source_skip != NO_NODE), sizes[i], i, source_skip
        high = _length(neighbours, j) - (target_skip != NO_NODE), sizes[j], j, target_skip
        if low > high:
            low, high = high, low
        traits[pair, 0], traits[pair, 1] = low[0], high[0]
        traits[pair, 2], traits[pair, 3] = low[1], high[1]
        traits[pair, 4], traits[pair, 5] = closeness / _UNIT, likeness / _UNIT
        traits[pair, 6] = paths / _UNIT**2
        for kind in range(directions.shape[1] // (2 * LANES)):
            x, near_x = _embeddings(directions, kind, low[2], low[3], rows)
            y, near_y = _embeddings(directions, kind, high[2], high[3], rows)
            at = LIST_TRAITS + 4 * kind
            traits[pair, at], traits[pair, at + 1] = simd.total(x * y), simd.total(near_x * near_y)
            traits[pair, at + 2], traits[pair, at + 3] = (
                simd.total(near_x * y),
                simd.total(x * near_y),
            )
    _mark(neighbours, rated, marks, marked, -1)


@helper
def _length(lists: SparseRows, row: int) -> int:
    return lists.stops[row] - lists.starts[row]


@helper
def _is_far_longer(lists: SparseRows, row: int, other_row: int) -> bool:
    """Whether the list of `row` is so much longer than that of `other_row` that binary search in it
    beats a scan.
    """
    return _length(lists, row) > max(HUB, _SEARCH_COST * _length(lists, other_row))


@helper
def _weight(neighbours: SparseRows, row: int) -> int:
    """Return a node's weight `1 / sqrt(degree)`, in fixed point."""
    return int(np.ceil(_UNIT / np.sqrt(_length(neighbours, row))))


@helper
def _fetch_ahead(
    targets: Indices,
    pair: int,
    rows: Indices,
    neighbours: SparseRows,
    rated: SparseRows,
    sizes: Indices,
    directions: Matrix,
) -> None:
    """Prefetch the data of upcoming pairs' targets into the CPU cache. It takes three stages, since
    each address is found by the stage before.
    """
    last = len(targets) - 1
    simd.prefetch(rows, targets[min(pair + 2 * _AHEAD, last)])
    later, soon = (
        rows[targets[min(pair + _AHEAD + 16, last)]],
        rows[targets[min(pair + _AHEAD, last)]],
    )
    simd.prefetch(sizes, later)
    for lists in (neighbours, rated):
        simd.prefetch(lists.starts, later)
        simd.prefetch(lists.stops, later)
        for entry in range(lists.starts[soon], lists.starts[soon] + 2 * LANES, LANES):
            simd.prefetch(lists.indices, entry)
            simd.prefetch(lists.values, entry)
    for left in range(0, directions.shape[1], LANES):
        simd.prefetch(directions, soon * directions.shape[1] + left)


@helper
def _mark(neighbours: SparseRows, rated: SparseRows, marks: Marks, row: int, sign: int) -> None:
    """Add (`sign` 1) or remove (-1) the marks of a source: on its neighbours, on theirs, and on the
    nodes that it rated.
    """
    if row != NO_NODE:
        for entry in range(neighbours.starts[row], neighbours.stops[row]):
            _mark_neighbour(neighbours, marks, row, neighbours.indices[entry], sign)
        for entry in range(rated.starts[row], rated.stops[row]):
            marks.rated[rated.indices[entry]] += sign * (3 if rated.values[entry] else 1)


@helper
def _mark_neighbour(neighbours: SparseRows, marks: Marks, row: int, node: int, sign: int) -> None:
    """Add (`sign` 1) or remove (-1) the mark on one neighbour of the source `row`, and the weights
    of the two-edge paths through it. Paths that touch a hub are not counted.
    """
    if node != NO_NODE:
        starts, stops, nodes, weights = neighbours
        near, via = marks.near, marks.rows[node]
        near[node] += sign
        if max(_length(neighbours, row), _length(neighbours, via)) < HUB:
            step = 2 * sign * _weight(neighbours, via)
            for onward in range(np.uint64(starts[via]), np.uint64(stops[via])):
                near[np.uint32(nodes[onward])] += step * (weights[onward] > _HUB_WEIGHT)


@helper
def _scan(lists: SparseRows, row: int, marks: OutIndices, skip: int) -> tuple[int, int, int, int]:
    """Scan the list of `row`, less `skip`, against the source's `marks`.

    Returns how many of its nodes have the lowest bit set (are shared with the source), their total
    weight, the sum of each node's weight times its mark's higher bits, and the total weight of the
    nodes that are not hubs.
    """
    count = weight_of_set = products = non_hubs = 0
    for entry in range(np.uint64(lists.starts[row]), np.uint64(lists.stops[row])):
        node = lists.indices[entry]
        mark, weight = marks[np.uint32(node)] * (node != skip), int(lists.values[entry])
        count += mark & 1
        weight_of_set += (mark & 1) * weight
        products += (mark >> 1) * weight
        non_hubs += weight * (weight > _HUB_WEIGHT) * (node != skip)
    return count, weight_of_set, products, non_hubs


@helper
def _common(lists: SparseRows, row: int, long_row: int, skip: int, other: int) -> tuple[int, int]:
    """Intersect two sorted lists by binary search in the long one, ignoring the nodes `skip` and
    `other`. Returns how many nodes they share, and their total weight.
    """
    count = weight = 0
    first, stop = lists.starts[long_row], lists.stops[long_row]
    for entry in range(lists.starts[row], lists.stops[row]):
        node, at, span = lists.indices[entry], first, stop - first
        while span > 1:
            at += (lists.indices[np.uint64(at + span // 2)] <= node) * (span // 2)
            span -= span // 2
        if lists.indices[at] == node and node != skip and node != other:
            count += 1
            weight += int(min(lists.values[entry], lists.values[at]))
    return count, weight


@helper
def _embeddings(table: Matrix, kind: int, row: int, skip: int, rows: Indices) -> tuple[Any, Any]:
    """Return a node's embedding of this `kind`, and the normalised sum of its neighbours'
    embeddings without that of `skip`.
    """
    width, left = table.shape[1], 2 * LANES * kind
    near = simd.load(table, row * width + left + LANES)
    if skip != NO_NODE:
        near = near - simd.load(table, rows[skip] * width + left)
    scale = 1 / np.sqrt(simd.total(near * near) + np.float32(1e-6))
    return simd.load(table, row * width + left), near * simd.splat(scale)


@kernel
def quadratic_forms(rows: Matrix, form: Matrix, result: OutVector) -> None:
    """Fill `result` with `x^T form x` for each row x of LANES numbers. Unlike with BLAS, a row's
    rounding does not depend on its position.
    """
    for row in range(len(rows)):
        sums = simd.splat(0)
        for lane in range(LANES):
            sums = sums + simd.splat(rows[row, lane]) * simd.load(form, lane * LANES)
        result[row] = simd.total(sums * simd.load(rows, row * LANES))
