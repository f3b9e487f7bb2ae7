"""Top-k recommendation lists from a product of factor matrices, tile by tile, and their metrics."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.jit import (
    Indices,
    IntMatrix,
    Matrix,
    Offsets,
    OutIndices,
    OutMatrix,
    OutOffsets,
    OutVector,
    Vector,
    kernel,
)
from graem_dask._kernels.sparse_product import SparseProduct, entry_rows
from graem_dask._kernels.top_k import TopK

# A tile stays in the cache between its making and its scan. Its width must be a power of two.
_TILE_ROWS, _TILE_COLUMNS = 64, 2048
_FEW_SCORES = 2**16  # so few are sorted in less time than numba takes to start
_GROUPS = 512
_DENSE = 4  # columns for each entry, below which a table of all columns is quicker than a search
_HIGH_RANK, _TILE_ROWS_AT_HIGH_RANK = 64, 256  # where the product costs more than the scan


class Selection(NamedTuple):
    """How lists are chosen from scores."""

    start: Callable[[int, int], TopK] = TopK  # makes empty lists, given their rows and their length
    order: Indices | None = None  # in which to offer them the columns


TOP_K = Selection()


class ListQuality(NamedTuple):
    """Precision, recall and NDCG at k, with one entry for each list."""

    precision: NDArray[np.float64]
    recall: NDArray[np.float64]
    ndcg: NDArray[np.float64]


def top_k_columns(
    left: Matrix,
    right: Matrix,
    banned: sp.csr_array | None,
    k: int,
    added: Sequence[SparseProduct] = (),
    selection: Selection = TOP_K,
) -> tuple[Matrix, IntMatrix]:
    """Return the top k scores in each row of `left @ right.T` plus `added`, and their columns, best
    first.

    The entries of `banned` are excluded. Where that leaves fewer than k, the column is -1.
    """
    k, order = min(k, len(right)), selection.order
    if selection is TOP_K and (len(left) == 1 or len(left) * len(right) <= _FEW_SCORES):
        return _best_by_sorting(left @ right.T, banned, k, added)
    places = None if order is None else np.argsort(order).astype(np.int32)
    spans = [slice(first, first + _TILE_COLUMNS) for first in range(0, len(right), _TILE_COLUMNS)]
    panels = [right[span if order is None else order[span]].T for span in spans]
    height = _TILE_ROWS_AT_HIGH_RANK
    if left.shape[1] < _HIGH_RANK:
        panels, height = list(map(np.ascontiguousarray, panels)), _TILE_ROWS
    added, results = [term.for_kernels() for term in added], []
    for start in range(0, len(left), height):
        some = slice(start, start + height)
        best, sparse = selection.start(len(left[some]), k), [term.rows(some) for term in added]
        if banned is not None:
            sparse.append(_minus_infinities(banned, some))
        changes = [
            _by_panel(offsets, columns if places is None else places[columns], values, len(panels))
            for offsets, columns, values in sparse
        ]
        for number, (span, panel) in enumerate(zip(spans, panels, strict=True)):
            tile = left[some] @ panel
            for at, values, bounds in changes:
                in_tile = slice(bounds[number], bounds[number + 1])
                _add_at(tile, _TILE_COLUMNS.bit_length() - 1, at[in_tile], values[in_tile])
            best.offer(tile, span.start, None if order is None else order[None, span])
        results.append(best.ranked())
    scores, columns = zip(*results, strict=True)
    return np.concatenate(scores), np.concatenate(columns)


def _best_by_sorting(
    scores: Matrix, banned: sp.csr_array | None, k: int, added: Sequence[SparseProduct]
) -> tuple[Matrix, IntMatrix]:
    """Return each row's top k scores and columns from a small dense matrix, with NumPy alone.
    `scores` is changed in place: `added` is added, and `banned` entries are excluded.
    """
    for term in added:
        term.add_to(scores)
    if banned is not None:
        starts = entry_rows(banned) * scores.shape[1] if len(scores) > 1 else 0
        scores.put(starts + banned.indices, -np.inf)
    # At least k scores reach the k-th highest of some groups' maxima, and few others do.
    groups = min(scores.shape[1], max(k, _GROUPS))
    grouped = scores[:, : scores.shape[1] // groups * groups].reshape(len(scores), -1, groups)
    threshold = np.sort(grouped.max(axis=1))[:, -k, None]
    candidates = np.flatnonzero((scores >= threshold).any(axis=0))
    columns = candidates[np.argsort(-scores[:, candidates], kind="stable")[:, :k]]
    best = scores[np.arange(len(scores))[:, None], columns]
    return best, np.where(best > -np.inf, columns, -1).astype(np.int32)


def select_columns(matrix: sp.csr_array, columns: Offsets | Indices) -> sp.csr_array:
    """Return `matrix[:, columns]` for ascending columns, using memory in proportion to its entries
    and not its width. The column -1 is empty.
    """
    if len(columns) == matrix.shape[1] and not columns[:1].any():
        return matrix
    if matrix.shape[1] < _DENSE * matrix.nnz:
        table = np.full(matrix.shape[1] + 1, -1, np.int32)
        table[columns] = np.arange(len(columns))
        kept = np.flatnonzero((places := table.take(matrix.indices)) >= 0)
    else:
        places = np.searchsorted(columns, matrix.indices)
        kept = np.flatnonzero(np.append(columns, -1)[places] == matrix.indices)
    arrays = matrix.data[kept], places[kept], kept.searchsorted(matrix.indptr)
    return sp.csr_array(arrays, (matrix.shape[0], len(columns)))


def list_quality(columns: IntMatrix, liked: sp.csr_array, counts: Offsets, k: int) -> ListQuality:
    """Return precision, recall and NDCG at k for each row's ranked `columns`, where -1 is an empty
    place.

    `liked` is the ground truth. `counts` is each row's number of relevant items, including those
    that no list could hold.
    """
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    hits = (liked[rows, columns.clip(0).ravel()] != 0).reshape(columns.shape) & (columns >= 0)
    discounts = 1 / np.log2(np.arange(max(columns.shape[1], min(k, counts.max()))) + 2)
    ideal, found = np.cumsum(discounts)[np.minimum(counts, k) - 1], hits.sum(axis=1)
    return ListQuality(found / k, found / counts, hits @ discounts[: hits.shape[1]] / ideal)


def _minus_infinities(matrix: sp.csr_array, rows: slice) -> tuple[Offsets, Indices, Vector]:
    """Return the CSR arrays of some rows' pattern, with every value at minus infinity."""
    offsets = matrix.indptr[rows.start : rows.stop + 1].astype(np.int64)
    columns = matrix.indices[offsets[0] : offsets[-1]].astype(np.int32, copy=False)
    return offsets - offsets[0], columns, np.full(len(columns), -np.inf, np.float32)


def _by_panel(
    offsets: Offsets, columns: Indices, values: Vector, panels: int
) -> tuple[Indices, Vector, Offsets]:
    """Group the entries of CSR rows by panel, a range of `_TILE_COLUMNS` columns.

    Returns their flat positions within a tile, their values, and where each panel's entries start.
    """
    places, bounds = np.empty(len(values), np.int32), np.zeros(panels + 2, np.int64)
    ordered, shift = np.empty(len(values), np.float32), _TILE_COLUMNS.bit_length() - 1
    _sort_by_panel(offsets, columns, values, shift, places, ordered, bounds)
    return places, ordered, bounds


@kernel
def _sort_by_panel(
    offsets: Offsets,
    indices: Indices,
    values: Vector,
    shift: int,
    places: OutIndices,
    ordered: OutVector,
    bounds: OutOffsets,
) -> None:
    """Counting-sort CSR entries by panel of `width = 2^shift` columns. Fills `places` with `row *
    width + column in the panel`, `ordered` with the values, and `bounds` with each panel's start.
    """
    for column in indices:
        bounds[np.uint32((column >> shift) + 2)] += 1
    for panel in range(1, len(bounds)):
        bounds[panel] += bounds[panel - 1]
    for row in range(len(offsets) - 1):
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            after = np.uint32((indices[entry] >> shift) + 1)
            at = np.uint64(bounds[after])
            places[at] = row << shift | indices[entry] & ((1 << shift) - 1)
            ordered[at] = values[entry]
            bounds[after] += 1


@kernel
def _add_at(tile: OutMatrix, shift: int, places: Indices, values: Vector) -> None:
    """Add `values` to `tile` at the flat positions `places`, each `row * 2^shift + column`."""
    for entry in range(len(places)):
        row, column = places[entry] >> shift, places[entry] & ((1 << shift) - 1)
        tile[np.uint32(row), np.uint32(column)] += values[entry]
