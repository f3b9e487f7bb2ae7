"""Conjugate gradients on each row's own system, which is never formed.

Row i minimises `sum of c_ij (1 - x . y_j)^2 + x^T diag(d_i) x - 2 x . pull_i`. A product with its
matrix is one pass over the y_j, and the row takes all its steps while they are in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from graem_dask._kernels.jit import NO_MATRIX, Indices, Matrix, OutMatrix, Vector, helper, kernel
from graem_dask._kernels.simd import (
    LANES,
    aligned_zeros,
    load,
    padded,
    prefetch,
    splat,
    store,
    total,
)
from graem_dask._kernels.sparse import SparseRows

_GROUP = 4  # entries at once, which share each load of the vector and each store of the sum
_AHEAD = 16  # entries between asking for a table row and using it
# The rows of a kernel's workspace.
_START, _MOVE, _PULL, _RESIDUAL, _DIRECTION, _IMAGE, _DIAGONAL, _SPECTRUM = range(8)
_SOLVED = 1e-25  # a residual below this size is rounding error


class Diagonal(NamedTuple):
    """`d_i = own_i + share_i * spectrum`, which is also the preconditioner."""

    own: Vector  # (rows,)
    share: Vector  # (rows,)
    spectrum: Vector  # (columns,)


class Descent(NamedTuple):
    steps: int
    relaxation: Vector  # (rows,): the multiple of CG's move that each row makes


class Descended(NamedTuple):
    solution: Matrix
    loss: float  # the rows' sum, there, of all but `own_i x . x - 2 x . pull_i`
    # Their sum of those two terms, plus `start . pull_i`. If the pull is the neighbours' at the
    # start, this is `x^T Q x` but for the square of the move.
    energy: float


def descend_rows(
    confidences: SparseRows,
    table: Matrix,
    diagonal: Diagonal,
    pull: Matrix | None,
    start: Matrix,
    descent: Descent,
) -> Descended:
    """`table` holds the y_j. Up to a whole number of vectors, it must be zero after them."""
    width = padded(start.shape[1])
    if table.shape[1] < width:
        raise ValueError(f"a table for {start.shape[1]} columns must be {width} wide")
    solution, room = np.empty_like(start), aligned_zeros(_SPECTRUM + 1, width)
    room[_SPECTRUM, : start.shape[1]] = diagonal.spectrum
    pull = NO_MATRIX if pull is None else pull
    sums = _descend_rows(confidences, table, diagonal, pull, start, descent, room, solution)
    return Descended(solution, *sums)


@helper
def _entry(indices: Indices, values: Vector, at: int, stop: int, stride: int) -> tuple[int, Any]:
    """Where an entry's y starts, and its confidence. One past the row's end has none."""
    last = np.uint64(min(at, stop - 1))
    return indices[last] * stride, values[last] if at < stop else np.float32(0)


@helper
def _pass(
    indices: Indices,
    values: Vector,
    start: int,
    stop: int,
    table: Matrix,
    room: OutMatrix,
    vector: int,
    target: Any,
    adds: bool,
) -> float:
    """With `e_j = vector . y_j - target`, return `sum of c_j e_j^2`. If `adds`, also add
    `sum of c_j e_j y_j` to the image."""
    stride, width, last = table.shape[1], room.shape[1], len(indices) - 1
    given, image, squares = vector * width, _IMAGE * width, 0.0
    for at in range(start, stop, _GROUP):
        y0, c0 = _entry(indices, values, at, stop, stride)
        y1, c1 = _entry(indices, values, at + 1, stop, stride)
        y2, c2 = _entry(indices, values, at + 2, stop, stride)
        y3, c3 = _entry(indices, values, at + 3, stop, stride)
        next0 = indices[np.uint64(min(at + _AHEAD, last))] * stride
        next1 = indices[np.uint64(min(at + _AHEAD + 1, last))] * stride
        next2 = indices[np.uint64(min(at + _AHEAD + 2, last))] * stride
        next3 = indices[np.uint64(min(at + _AHEAD + 3, last))] * stride
        s0 = s1 = s2 = s3 = splat(0)
        for left in range(0, width, LANES):
            prefetch(table, next0 + left)
            prefetch(table, next1 + left)
            v = load(room, given + left)
            s0, s1 = s0 + v * load(table, y0 + left), s1 + v * load(table, y1 + left)
            s2, s3 = s2 + v * load(table, y2 + left), s3 + v * load(table, y3 + left)
            if not adds:
                prefetch(table, next2 + left)
                prefetch(table, next3 + left)
        e0, e1, e2, e3 = (
            total(s0) - target,
            total(s1) - target,
            total(s2) - target,
            total(s3) - target,
        )
        c0, c1, c2, c3 = c0 * e0, c1 * e1, c2 * e2, c3 * e3
        squares += (c0 * e0 + c1 * e1) + (c2 * e2 + c3 * e3)
        if adds:
            s0, s1, s2, s3 = splat(c0), splat(c1), splat(c2), splat(c3)
            for left in range(0, width, LANES):
                prefetch(table, next2 + left)
                prefetch(table, next3 + left)
                sums = load(room, image + left) + s0 * load(table, y0 + left)
                sums = sums + s1 * load(table, y1 + left) + s2 * load(table, y2 + left)
                store(room, image + left, sums + s3 * load(table, y3 + left))
    return squares


@helper
def _start_image(room: OutMatrix, vector: int) -> float:
    """Set the image to `d * vector`, and return their product."""
    width, sums = room.shape[1], splat(0)
    for left in range(0, width, LANES):
        v = load(room, vector * width + left)
        scaled = v * load(room, _DIAGONAL * width + left)
        store(room, _IMAGE * width + left, scaled)
        sums = sums + v * scaled
    return total(sums)


@helper
def _add(room: OutMatrix, to: int, scale: float, term: int) -> None:
    width, by = room.shape[1], splat(scale)
    for at in range(0, width, LANES):
        store(
            room, to * width + at, load(room, to * width + at) + by * load(room, term * width + at)
        )


@helper
def _dot(room: Matrix, left: int, right: int) -> float:
    width, sums = room.shape[1], splat(0)
    for at in range(0, width, LANES):
        sums = sums + load(room, left * width + at) * load(room, right * width + at)
    return total(sums)


@helper
def _turn(room: OutMatrix, size_before: float) -> float:
    """Find the next direction, and return the residual's size under the preconditioner."""
    width, sums = room.shape[1], splat(0)
    for at in range(0, width, LANES):
        residual = load(room, _RESIDUAL * width + at)
        scaled = residual / load(room, _DIAGONAL * width + at)
        store(room, _IMAGE * width + at, scaled)
        sums = sums + residual * scaled
    size = total(sums)
    kept = splat(size / size_before)
    for at in range(0, width, LANES):
        direction = load(room, _IMAGE * width + at) + kept * load(room, _DIRECTION * width + at)
        store(room, _DIRECTION * width + at, direction)
    return size


@helper
def _begin_row(room: OutMatrix, own: float, share: float) -> None:
    width = room.shape[1]
    for at in range(0, width, LANES):
        entries = splat(own) + splat(share) * load(room, _SPECTRUM * width + at)
        store(room, _DIAGONAL * width + at, entries)
        store(room, _RESIDUAL * width + at, load(room, _PULL * width + at))
        store(room, _DIRECTION * width + at, splat(0))
        store(room, _MOVE * width + at, splat(0))


@helper
def _copy(source: Matrix, row: int, target: OutMatrix, to: int, columns: int) -> None:
    for column in range(columns):
        target[to, np.uint64(column)] = source[row, np.uint64(column)]


@kernel
def _descend_rows(
    confidences: SparseRows,
    table: Matrix,
    diagonal: Diagonal,
    pull: Matrix,
    start: Matrix,
    descent: Descent,
    room: OutMatrix,
    solution: OutMatrix,
) -> tuple[float, float]:
    starts, stops, indices, values = confidences
    (rows, columns), one, zero = start.shape, np.float32(1), np.float32(0)
    objective = energy = 0.0
    for row in range(rows):
        _copy(start, row, room, _START, columns)
        if len(pull):
            _copy(pull, row, room, _PULL, columns)
        _begin_row(room, diagonal.own[row], diagonal.share[row])
        first, stop, pulled = starts[row], stops[row], _dot(room, _START, _PULL)
        objective += _start_image(room, _START) - pulled
        objective += _pass(indices, values, first, stop, table, room, _START, one, True)
        size, length, gain = np.inf, 1.0, 0.0
        for step in range(descent.steps):
            _add(room, _RESIDUAL, -length, _IMAGE)
            size = _turn(room, size)
            if size <= _SOLVED:
                break
            curvature = _start_image(room, _DIRECTION)
            if step < descent.steps - 1:
                curvature += _pass(
                    indices, values, first, stop, table, room, _DIRECTION, zero, True
                )
            else:  # no residual is needed after the last step
                curvature += _pass(
                    indices, values, first, stop, table, room, _DIRECTION, zero, False
                )
            length = size / curvature
            _add(room, _MOVE, length, _DIRECTION)
            gain += length * size
        relaxation = descent.relaxation[row]
        _add(room, _START, relaxation, _MOVE)
        _copy(room, _START, solution, row, columns)
        objective -= gain * relaxation * (2 - relaxation)
        energy += diagonal.own[row] * _dot(room, _START, _START)
        energy += pulled - 2 * _dot(room, _START, _PULL)
    return objective - energy, energy
