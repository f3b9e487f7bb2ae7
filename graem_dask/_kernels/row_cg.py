"""Conjugate gradients on each row's own system, which is never formed.

Row i minimises `sum of w_ij (t_ij - x . z_j)^2 + x^T diag(d_i) x - 2 x . pull_i`. A product with
its matrix is one pass over the z_j, and the row takes all its steps while they are in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from graem_dask._kernels.jit import (
    NO_MATRIX,
    Indices,
    Matrix,
    OutMatrix,
    Vector,
    helper,
    kernel,
    simd,
)
from graem_dask._kernels.lanes import LANES, aligned_zeros, padded
from graem_dask._kernels.sparse import LossTerms, SparseRows

_GROUP = 4  # entries at once, which share each load of the vector and each store of the sum
_AHEAD = 16  # entries between asking for a table row and using it
# The rows of a kernel's workspace. _IMAGE is the system's matrix times a vector, and _PULL is the
# extra right-hand side from graph neighbours. The four `Diagonal.by_column` rows begin at _TERMS.
_START, _MOVE, _PULL, _RESIDUAL, _DIRECTION, _IMAGE, _PRIOR, _DIAGONAL, _PRECOND, _TERMS = range(10)
SOLVED = 1e-25  # a residual below this size is rounding error


class Diagonal(NamedTuple):
    """A sum of four terms, each a number for the row times a number for the column.

    The first two are the prior's, and with the third they make `d_i`. The fourth is a guess at the
    diagonal of `sum of w z z^T`, and all four are the preconditioner.
    """

    by_row: Matrix  # (rows, 4)
    by_column: Matrix  # (4, columns)

    def first(self, terms: int) -> Matrix:
        """Return the sum of the first `terms` terms, as a (rows, columns) matrix."""
        return self.by_row[:, :terms] @ self.by_column[:terms]


class Descent(NamedTuple):
    """How many CG steps each row takes, and how far it over- or under-relaxes their move."""

    steps: int
    relaxation: Vector  # (rows,): the multiple of CG's move that each row makes


class Descended(NamedTuple):
    """The rows after their CG steps, and two parts of the objective there."""

    solution: Matrix
    loss: float  # the objective summed over rows, without the prior's part of d and the pull
    # The sum of those two terms, plus `start . pull_i`. If the pull is the neighbours' at the
    # start, this is `x^T Q x` but for the square of the move.
    energy: float


def descend_rows(
    terms: LossTerms, diagonal: Diagonal, pull: Matrix | None, start: Matrix, descent: Descent
) -> Descended:
    """Improve each row of `start` by a few steps of preconditioned conjugate gradients on its
    least-squares system.

    `pull` is added to the right-hand side. The table must be zero from its last column up to a
    whole number of SIMD vectors.
    """
    solution, work = np.empty_like(start), _workspace(terms.table, start.shape[1])
    work[_TERMS, start.shape[1] :] = 1  # the padding is divided by too
    work[_TERMS:, : start.shape[1]] = diagonal.by_column
    pull = NO_MATRIX if pull is None else pull
    sums = _descend_rows(*terms, diagonal.by_row, pull, start, descent, work, solution)
    return Descended(solution, *sums)


def row_products(
    terms: LossTerms, vectors: Matrix, with_targets: bool, with_images: bool
) -> Matrix:
    """Return partial CG products, for rows whose ratings are split among several tasks.

    With `e_j = vector . z_j`, less t_j if `with_targets`, a row of the result holds `sum of w e z`
    if `with_images`, and lastly `sum of w e^2`.
    """
    result = np.empty((len(vectors), with_images * vectors.shape[1] + 1), np.float32)
    _row_products(*terms, vectors, with_targets, _workspace(terms.table, vectors.shape[1]), result)
    return result


def _workspace(table: Matrix, columns: int) -> Matrix:
    """Allocate the kernels' scratch vectors, after checking that `table` is padded widely
    enough."""
    if table.shape[1] < padded(columns):
        raise ValueError(f"a table for {columns} columns must be {padded(columns)} wide")
    return aligned_zeros(_TERMS + 4, padded(columns))


@helper
def _entry(indices: Indices, weights: Vector, at: int, stop: int, stride: int) -> tuple[int, Any]:
    """Return the flat offset of entry `at`'s factors in the table, and its weight. Past the row's
    `stop` the weight is 0.
    """
    last = np.uint64(min(at, stop - 1))
    weight = weights[last] if len(weights) else np.float32(1)
    return indices[last] * stride, weight if at < stop else np.float32(0)


@helper
def _target(targets: Vector, at: int, stop: int, with_targets: bool) -> Any:
    """Return the target of entry `at`: 0 unless `with_targets`, and 1 if no targets are stored."""
    if not with_targets:
        return np.float32(0)
    return targets[np.uint64(min(at, stop - 1))] if len(targets) else np.float32(1)


@helper
def _pass(
    rows: SparseRows,
    weights: Vector,
    table: Matrix,
    bias: int,
    row: int,
    work: OutMatrix,
    vector: int,
    with_targets: bool,
    adds: bool,
) -> float:
    """Make one pass over a row's ratings: the matrix-vector product of CG.

    With `e_j = work[vector] . z_j`, less t_j if `with_targets`, it returns `sum of w_j e_j^2`. If
    `adds`, it also adds `sum of w_j e_j z_j` to `work[_IMAGE]`. `bias` is the bias column, or -1.
    """
    starts, stops, indices, targets = rows
    stride, width, last, stop = table.shape[1], work.shape[1], len(indices) - 1, stops[row]
    given, image, squares, bias_sum = vector * width, _IMAGE * width, 0.0, 0.0
    row_bias = bias_image = np.float32(0)
    if bias >= 0:
        row_bias, bias_image = work[vector, bias], work[_IMAGE, bias]
        work[vector, bias] = with_targets
    for at in range(starts[row], stop, _GROUP):
        y0, c0 = _entry(indices, weights, at, stop, stride)
        y1, c1 = _entry(indices, weights, at + 1, stop, stride)
        y2, c2 = _entry(indices, weights, at + 2, stop, stride)
        y3, c3 = _entry(indices, weights, at + 3, stop, stride)
        next0 = indices[np.uint64(min(at + _AHEAD, last))] * stride
        next1 = indices[np.uint64(min(at + _AHEAD + 1, last))] * stride
        next2 = indices[np.uint64(min(at + _AHEAD + 2, last))] * stride
        next3 = indices[np.uint64(min(at + _AHEAD + 3, last))] * stride
        s0 = s1 = s2 = s3 = simd.splat(0)
        for left in range(0, width, LANES):
            simd.prefetch(table, next0 + left)
            simd.prefetch(table, next1 + left)
            v = simd.load(work, given + left)
            s0, s1 = s0 + v * simd.load(table, y0 + left), s1 + v * simd.load(table, y1 + left)
            s2, s3 = s2 + v * simd.load(table, y2 + left), s3 + v * simd.load(table, y3 + left)
            if not adds:
                simd.prefetch(table, next2 + left)
                simd.prefetch(table, next3 + left)
        e0 = simd.total(s0) + (row_bias - _target(targets, at, stop, with_targets))
        e1 = simd.total(s1) + (row_bias - _target(targets, at + 1, stop, with_targets))
        e2 = simd.total(s2) + (row_bias - _target(targets, at + 2, stop, with_targets))
        e3 = simd.total(s3) + (row_bias - _target(targets, at + 3, stop, with_targets))
        c0, c1, c2, c3 = c0 * e0, c1 * e1, c2 * e2, c3 * e3
        squares += (c0 * e0 + c1 * e1) + (c2 * e2 + c3 * e3)
        if adds:
            bias_sum += (c0 + c1) + (c2 + c3)
            s0, s1, s2, s3 = simd.splat(c0), simd.splat(c1), simd.splat(c2), simd.splat(c3)
            for left in range(0, width, LANES):
                simd.prefetch(table, next2 + left)
                simd.prefetch(table, next3 + left)
                sums = simd.load(work, image + left) + s0 * simd.load(table, y0 + left)
                sums = sums + s1 * simd.load(table, y1 + left) + s2 * simd.load(table, y2 + left)
                simd.store(work, image + left, sums + s3 * simd.load(table, y3 + left))
    if bias >= 0:
        work[vector, bias], work[_IMAGE, bias] = row_bias, bias_image + bias_sum
    return squares


@helper
def _start_image(work: OutMatrix, vector: int) -> float:
    """Set `work[_IMAGE]` to `d * v`, the diagonal's part of the product with `v = work[vector]`,
    and return `v . (d * v)`.
    """
    width, sums = work.shape[1], simd.splat(0)
    for left in range(0, width, LANES):
        v = simd.load(work, vector * width + left)
        scaled = v * simd.load(work, _DIAGONAL * width + left)
        simd.store(work, _IMAGE * width + left, scaled)
        sums = sums + v * scaled
    return simd.total(sums)


@helper
def _axpy(work: OutMatrix, to: int, scale: float, term: int) -> None:
    """Do `work[to] += scale * work[term]`."""
    width, by = work.shape[1], simd.splat(scale)
    for at in range(0, width, LANES):
        simd.store(
            work,
            to * width + at,
            simd.load(work, to * width + at) + by * simd.load(work, term * width + at),
        )


@helper
def _dot(work: Matrix, left: int, right: int) -> float:
    """Return the dot product of rows `left` and `right` of the workspace."""
    width, sums = work.shape[1], simd.splat(0)
    for at in range(0, width, LANES):
        sums = sums + simd.load(work, left * width + at) * simd.load(work, right * width + at)
    return simd.total(sums)


@helper
def _update_direction(work: OutMatrix, size_before: float) -> float:
    """Update the CG search direction to `M^-1 r + (size / size_before) * direction`, and return
    `size = r . M^-1 r`, for the residual r and the diagonal preconditioner M.
    """
    width, sums = work.shape[1], simd.splat(0)
    for at in range(0, width, LANES):
        residual = simd.load(work, _RESIDUAL * width + at)
        scaled = residual / simd.load(work, _PRECOND * width + at)
        simd.store(work, _IMAGE * width + at, scaled)
        sums = sums + residual * scaled
    size = simd.total(sums)
    beta = simd.splat(size / size_before)
    for at in range(0, width, LANES):
        direction = simd.load(work, _IMAGE * width + at) + beta * simd.load(
            work, _DIRECTION * width + at
        )
        simd.store(work, _DIRECTION * width + at, direction)
    return size


@helper
def _begin_row(work: OutMatrix, by_row: Matrix, row: int) -> None:
    """Set up the workspace for one row's CG: compute its prior, diagonal and preconditioner, start
    the residual at the pull, and zero the direction and the move.
    """
    width = work.shape[1]
    for at in range(0, width, LANES):
        entries = simd.splat(by_row[row, 0]) * simd.load(work, _TERMS * width + at)
        for term in range(1, 4):
            entries = entries + simd.splat(by_row[row, term]) * simd.load(
                work, (_TERMS + term) * width + at
            )
            simd.store(work, (_PRIOR + term - 1) * width + at, entries)
        simd.store(work, _RESIDUAL * width + at, simd.load(work, _PULL * width + at))
        simd.store(work, _DIRECTION * width + at, simd.splat(0))
        simd.store(work, _MOVE * width + at, simd.splat(0))


@helper
def _copy(source: Matrix, row: int, target: OutMatrix, to: int, columns: int) -> None:
    """Do `target[to, :columns] = source[row, :columns]`."""
    for column in range(columns):
        target[to, np.uint64(column)] = source[row, np.uint64(column)]


@helper
def _prior_energy(work: Matrix) -> float:
    """Return the regularisation term `x^T diag(prior) x` of the row's current solution."""
    width, sums = work.shape[1], simd.splat(0)
    for at in range(0, width, LANES):
        x = simd.load(work, _START * width + at)
        sums = sums + x * x * simd.load(work, _PRIOR * width + at)
    return simd.total(sums)


@kernel
def _descend_rows(
    rows: SparseRows,
    weights: Vector,
    table: Matrix,
    biased: bool,
    by_row: Matrix,
    pull: Matrix,
    start: Matrix,
    descent: Descent,
    work: OutMatrix,
    solution: OutMatrix,
) -> tuple[float, float]:
    """Run `descent.steps` of preconditioned CG on each row from `start`, and write the relaxed
    results to `solution`. Returns the `loss` and the `energy` of `Descended`.
    """
    columns, objective, energy = start.shape[1], 0.0, 0.0
    bias = columns - 1 if biased else -1
    for row in range(len(start)):
        _copy(start, row, work, _START, columns)
        if len(pull):
            _copy(pull, row, work, _PULL, columns)
        _begin_row(work, by_row, row)
        pulled = _dot(work, _START, _PULL)
        objective += _start_image(work, _START) - pulled
        objective += _pass(rows, weights, table, bias, row, work, _START, True, True)
        size, length, gain = np.inf, 1.0, 0.0
        for step in range(descent.steps):
            _axpy(work, _RESIDUAL, -length, _IMAGE)
            size = _update_direction(work, size)
            if size <= SOLVED:
                break
            curvature = _start_image(work, _DIRECTION)
            if step < descent.steps - 1:
                curvature += _pass(rows, weights, table, bias, row, work, _DIRECTION, False, True)
            else:  # no residual is needed after the last step
                curvature += _pass(rows, weights, table, bias, row, work, _DIRECTION, False, False)
            length = size / curvature
            _axpy(work, _MOVE, length, _DIRECTION)
            gain += length * size
        relaxation = descent.relaxation[row]
        _axpy(work, _START, relaxation, _MOVE)
        _copy(work, _START, solution, row, columns)
        objective -= gain * relaxation * (2 - relaxation)
        energy += _prior_energy(work) + pulled - 2 * _dot(work, _START, _PULL)
    return objective - energy, energy


@kernel
def _row_products(
    rows: SparseRows,
    weights: Vector,
    table: Matrix,
    biased: bool,
    vectors: Matrix,
    with_targets: bool,
    work: OutMatrix,
    result: OutMatrix,
) -> None:
    """Fill each row of `result` with `sum of w e z`, if it has the columns for that, and lastly
    `sum of w e^2`. Here `e_j = vector . z_j`, less t_j if `with_targets`.
    """
    columns, last = vectors.shape[1], result.shape[1] - 1
    bias = columns - 1 if biased else -1
    for row in range(len(vectors)):
        _copy(vectors, row, work, _START, columns)
        for at in range(0, work.shape[1], LANES):
            simd.store(work, _IMAGE * work.shape[1] + at, simd.splat(0))
        squares = _pass(rows, weights, table, bias, row, work, _START, with_targets, last > 0)
        _copy(work, _IMAGE, result, row, last)
        result[row, last] = squares
