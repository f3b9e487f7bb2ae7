"""The best columns of a product of two thin matrices, tile by tile; and how good such lists are."""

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
from graem_dask._kernels.top_k import TopK

_TILE_ROWS, _TILE_COLUMNS = 64, 2048  # a tile stays in the cache between its making and its scan
_FEW_SCORES = 2**16  # are sorted sooner than numba starts
_HIGH_RANK, _TILE_ROWS_AT_HIGH_RANK = 64, 256  # where the product costs more than the scan


class Bonus(NamedTuple):
    """A sparse product, `left @ right`, to add to the scores."""

    left: sp.csr_array
    right: sp.csr_array

    def of_columns(self, columns: Offsets | Indices) -> "Bonus":
        return Bonus(self.left, some_columns(self.right, columns))


class ListQuality(NamedTuple):
    """For each list."""

    precision: NDArray[np.float64]
    recall: NDArray[np.float64]
    ndcg: NDArray[np.float64]


def best_columns(
    left: Matrix, right: Matrix, banned: sp.csr_array, k: int, bonus: Bonus | None = None
) -> tuple[Matrix, IntMatrix]:
    """For each row of `left @ right.T`, its k best scores and their columns, or else -1."""
    k = min(k, len(right))
    if len(left) * len(right) <= _FEW_SCORES:
        return _best_by_sorting(left @ right.T, banned, k, bonus)
    scores, columns = np.empty((len(left), k), np.float32), np.empty((len(left), k), np.int32)
    firsts = range(0, len(right), _TILE_COLUMNS)
    panels = [right[first : first + _TILE_COLUMNS].T for first in firsts]
    height = _TILE_ROWS_AT_HIGH_RANK
    if left.shape[1] < _HIGH_RANK:
        panels, height = list(map(np.ascontiguousarray, panels)), _TILE_ROWS
    for start in range(0, len(left), height):
        some = slice(start, start + height)
        best = TopK(len(left[some]), k)
        changes = [_by_panel(banned, some, len(panels), -np.inf)]
        if bonus:
            changes.append(_by_panel(bonus.left[some] @ bonus.right, slice(0, height), len(panels)))
        for number, (first, panel) in enumerate(zip(firsts, panels, strict=True)):
            tile = left[some] @ panel
            for places, values, bounds in changes:
                own = slice(bounds[number], bounds[number + 1])
                _add_at(tile, _TILE_COLUMNS, places[own], values[own])
            best.offer(tile, first)
        scores[some], columns[some] = best.ranked()
    return scores, columns


def _best_by_sorting(
    scores: Matrix, banned: sp.csr_array, k: int, bonus: Bonus | None
) -> tuple[Matrix, IntMatrix]:
    if bonus:
        scores += (bonus.left @ bonus.right).toarray()
    scores[banned.tocoo().coords] = -np.inf
    columns = np.argsort(-scores, kind="stable")[:, :k]
    best = np.take_along_axis(scores, columns, 1)
    return best, np.where(best > -np.inf, columns, -1).astype(np.int32)


def some_columns(matrix: sp.csr_array, columns: Offsets | Indices) -> sp.csr_array:
    """`matrix[:, columns]` for columns in order, with no memory for those that it has in all."""
    if len(columns) == matrix.shape[1]:
        return matrix
    places = np.searchsorted(columns, matrix.indices)
    kept = np.append(columns, -1)[places] == matrix.indices
    arrays = matrix.data[kept], places[kept], np.append(0, np.cumsum(kept))[matrix.indptr]
    return sp.csr_array(arrays, (matrix.shape[0], len(columns)))


def list_quality(columns: IntMatrix, liked: sp.csr_array, counts: Offsets, k: int) -> ListQuality:
    """`counts` is how many items each row likes, those that no list could hold among them."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    hits = (liked[rows, columns.clip(0).ravel()] != 0).reshape(columns.shape) & (columns >= 0)
    gains = 1 / np.log2(np.arange(max(columns.shape[1], min(k, counts.max()))) + 2)
    ideal, found = np.cumsum(gains)[np.minimum(counts, k) - 1], hits.sum(axis=1)
    return ListQuality(found / k, found / counts, hits @ gains[: hits.shape[1]] / ideal)


def _by_panel(
    matrix: sp.csr_array, rows: slice, panels: int, fill: float | None = None
) -> tuple[Indices, Vector, Offsets]:
    """Some rows' entries, by panel: their places in a tile, their values, and where each starts."""
    offsets = matrix.indptr[rows.start : rows.stop + 1].astype(np.int64)
    entries = slice(offsets[0], offsets[-1])
    values = matrix.data[entries] if fill is None else np.full(offsets[-1] - offsets[0], fill)
    places, bounds = np.empty(len(values), np.int32), np.zeros(panels + 2, np.int64)
    ordered = np.empty(len(values), np.float32)
    indices = matrix.indices[entries].astype(np.int32, copy=False)
    _sort_by_panel(
        offsets - offsets[0],
        indices,
        values.astype(np.float32),
        _TILE_COLUMNS,
        places,
        ordered,
        bounds,
    )
    return places, ordered, bounds


@kernel
def _sort_by_panel(
    offsets: Offsets,
    indices: Indices,
    values: Vector,
    width: int,
    places: OutIndices,
    ordered: OutVector,
    bounds: OutOffsets,
) -> None:
    for column in indices:
        bounds[column // width + 2] += 1
    for panel in range(1, len(bounds)):
        bounds[panel] += bounds[panel - 1]
    for row in range(len(offsets) - 1):
        for entry in range(offsets[row], offsets[row + 1]):
            panel, column = divmod(indices[entry], width)
            places[bounds[panel + 1]] = row * width + column
            ordered[bounds[panel + 1]] = values[entry]
            bounds[panel + 1] += 1


@kernel
def _add_at(tile: OutMatrix, width: int, places: Indices, values: Vector) -> None:
    for entry in range(len(places)):
        row, column = divmod(places[entry], width)
        tile[row, column] += values[entry]
