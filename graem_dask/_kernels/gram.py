"""Each row's normal equations, built in one pass over its ratings.

With `y_j = [z_j, t_ij]`, the weighted sum of `y_j y_j^T` holds `G_i`, `B_i` and the sum of `t^2`
at once. These helpers fill its lower triangle for one row; `rows` solves with it.
"""

from typing import NamedTuple

import numpy as np

from graem_dask._kernels.jit import (
    Indices,
    Matrix,
    Offsets,
    OutMatrix,
    OutVector,
    Vector,
    helper,
    simd,
)
from graem_dask._kernels.lanes import LANES, TILE, aligned_zeros, padded

CHUNK = 64  # ratings gathered at a time: they must stay in the L1 cache
_AHEAD = 24  # ratings between asking for a factor row and using it


class Workspace(NamedTuple):
    """Scratch arrays for accumulating one row's normal equations."""

    buffer: OutMatrix  # the gathered y_j of a chunk of ratings
    tiles: OutVector  # they cover the lower triangle, one strip of LANES columns after another
    places: Offsets  # where each entry of the triangle lies in the tiles


def workspace(columns: int) -> Workspace:
    """Allocate the scratch arrays for normal equations in `columns` unknowns."""
    size = columns + 1
    strip_heights = [-(-(size - left) // TILE) * TILE for left in range(0, size, LANES)]
    strip_tops = np.cumsum([0, *strip_heights])
    row, column = np.tril_indices(size)
    strip, lane = np.divmod(column, LANES)
    places = (strip_tops[strip] + row - strip * LANES) * LANES + lane
    # A spare row, since the last tile of a strip reads past the end of the row before.
    buffer = aligned_zeros(CHUNK + 1, padded(size))
    tiles = aligned_zeros(strip_tops[-1], LANES).reshape(-1)
    return Workspace(buffer, tiles, places.astype(np.int64))


@helper
def _gather(
    indices: Indices,
    targets: Vector,
    weights: Vector,
    first: int,
    count: int,
    table: Matrix,
    columns: int,
    biased: bool,
    has_levels: bool,
    buffer: OutMatrix,
) -> None:
    """Copy `sqrt(w_j) * [z_j, t_j]` into `buffer` for the `count` ratings from `first`: the other
    side's factors, and then the target.

    If `biased`, the other side's bias is subtracted from the target, and 1 takes its place in z.
    """
    width, last = table.shape[1], len(indices) - 1
    weighted = has_levels or len(weights) > 0
    for n in range(count):
        entry = np.uint64(first + n)
        source = indices[entry] * width
        ahead = indices[np.uint64(min(first + n + _AHEAD, last))] * width
        other = np.uint64(indices[entry])
        root = table[other, np.uint64(columns)] if has_levels else np.float32(1)
        if len(weights):
            root *= np.sqrt(weights[entry])
        for left in range(0, width, LANES):
            simd.prefetch(table, ahead + left)
            factors = simd.load(table, source + left)
            simd.store(
                buffer, n * width + left, factors * simd.splat(root) if weighted else factors
            )
        target = targets[entry]
        if biased:
            target -= table[other, np.uint64(columns - 1)]
            buffer[n, np.uint64(columns - 1)] = root
        buffer[n, np.uint64(columns)] = target * root


@helper
def _multiply(buffer: Matrix, count: int, size: int, tiles: OutVector, adding: bool) -> None:
    """Compute the lower triangle of the Gramian of `buffer[:count, :size]` in register tiles, and
    store it in `tiles`, or add it if `adding`.
    """
    width, place = buffer.shape[1], 0
    for left in range(0, size, LANES):
        for top in range(left, size, TILE):
            tile = simd.empty_tile()
            for n in range(count):
                tile = simd.add_outer(
                    tile, buffer, n * width + top, simd.load(buffer, n * width + left)
                )
            if adding:
                for row in range(TILE):
                    at = place + row * LANES
                    simd.store(tiles, at, simd.load(tiles, at) + tile[row])
            else:
                simd.store_tile(tiles, place, tile)
            place += TILE * LANES


@helper
def accumulate_row(
    indices: Indices,
    targets: Vector,
    weights: Vector,
    start: int,
    stop: int,
    table: Matrix,
    columns: int,
    biased: bool,
    has_levels: bool,
    buffer: OutMatrix,
    tiles: OutVector,
) -> None:
    """Fill `tiles` with one row's ALS normal equations, from its ratings in [start, stop).

    A rating's weight is its entry of `weights`, if that is not empty, times the noise level of the
    table's row, if the table `has_levels`. The table holds the levels' square roots after its
    factor columns.
    """
    for first in range(start, max(stop, start + 1), CHUNK):
        count = min(CHUNK, stop - first)
        _gather(indices, targets, weights, first, count, table, columns, biased, has_levels, buffer)
        _multiply(buffer, count, columns + 1, tiles, first > start)


@helper
def copy_to_lane(tiles: Vector, places: Offsets, triangle: OutVector, lane: int) -> None:
    """Copy one row's normal equations from `tiles` into one SIMD lane of a packed triangle."""
    for entry in range(len(places)):
        triangle[np.uint64(entry * LANES + lane)] = tiles[np.uint64(places[entry])]
