"""Builds and solves each row's normal equations in a half-step, or draws from its posterior.

A row's matrix is the small dense block `D_i = G_i + diag(Q)_i`.
"""

from typing import Any, NamedTuple

import numpy as np

from graem_dask._kernels.block_cholesky import (
    BlockCholesky,
    at,
    factorise,
    from_lanes,
    substitute_back,
    to_lanes,
)
from graem_dask._kernels.gram import Workspace, accumulate_row, copy_to_lane, workspace
from graem_dask._kernels.jit import (
    NO_MATRIX,
    NO_VECTOR,
    Matrix,
    OutMatrix,
    OutVector,
    Vector,
    helper,
    kernel,
    simd,
)
from graem_dask._kernels.lanes import LANES, aligned_zeros
from graem_dask._kernels.sparse import LossTerms, SparseRows


class Solved(NamedTuple):
    """The result of `solve_rows`."""

    solution: Matrix  # (rows, columns): D_i^-1 c_i, with c_i = B_i + pull_i
    minimum: float  # the sum over rows of (sum t^2 - c_i^T D_i^-1 c_i)
    cholesky: BlockCholesky | None
    levels: Vector  # under a Perturbation, each row's noise level; else empty
    squared_errors: Vector  # at the start, from which each level was drawn


class Perturbation(NamedTuple):
    """Turns the solve into a Gibbs draw from each row's conditional posterior.

    A rating is weighted by the noise levels (multiples of the precision) of its row and its column.
    A row's level is `gamma_i / (rate + rate_per_error * its squared error at start)`. Its G and B
    are scaled by `overall * level`, and B gets noise whose covariance is `G_i + ridge`.
    """

    start: Matrix
    normals: Matrix
    ridge: Vector
    overall: float
    gammas: Vector
    rate: float
    rate_per_error: float


class _Result(NamedTuple):
    """The arrays that the `_solve_rows` kernel fills."""

    solution: OutMatrix  # it holds the pull at first
    cholesky: OutMatrix  # a row for each group of LANES rows, or one that they take in turn
    levels: OutVector
    squared_errors: OutVector


_UNPERTURBED = Perturbation(NO_MATRIX, NO_MATRIX, NO_VECTOR, 0, NO_VECTOR, 0, 0)


def solve_rows(
    ratings: SparseRows,
    table: Matrix,
    biased: bool,
    diagonal: Matrix,
    pull: Matrix | None = None,
    perturbation: Perturbation | None = None,
    keep_cholesky: bool = False,
    weights: Vector | None = None,
    grams: Matrix = NO_MATRIX,
) -> Solved:
    """Solve each row's ALS normal equations `(G_i + diag(Q)_i) x = B_i + pull_i` by Cholesky
    factorisation, given the other side's factors in `table`.

    `diagonal` is the regularisation diag(Q), as (rows, columns) or as one row for all. `pull` is
    (rows, columns). `weights` has one for each rating. `grams`, from `row_grams`, stands in for the
    ratings.
    """
    rows, columns = len(grams) or len(ratings.starts), diagonal.shape[1]
    work = workspace(columns) if len(grams) else _workspace_for(table, columns)
    result = _Result(
        solution=np.empty((rows, columns), np.float32) if pull is None else pull.copy(),
        cholesky=aligned_zeros(max(1, keep_cholesky * -(-rows // LANES)), len(work.places) * LANES),
        levels=np.empty(rows if perturbation else 0, np.float32),
        squared_errors=np.empty(rows if perturbation else 0, np.float32),
    )
    minimum = _solve_rows(
        ratings,
        NO_VECTOR if weights is None else weights,
        table,
        biased,
        grams,
        diagonal,
        pull is not None,
        perturbation or _UNPERTURBED,
        work,
        result,
    )
    factors = BlockCholesky(result.cholesky) if keep_cholesky else None
    return Solved(result.solution, minimum, factors, result.levels, result.squared_errors)


def row_grams(terms: LossTerms, columns: int, has_levels: bool) -> Matrix:
    """Return each row's normal equations as a packed triangle of the Gramian G, the right-hand side
    B and `sum t^2`. If a row's ratings are split, the parts' triangles add up.
    """
    work = _workspace_for(terms.table, columns)
    grams = np.empty((len(terms.rows.starts), len(work.places)), np.float32)
    _row_grams(*terms, columns, has_levels, work, grams)
    return grams


def _workspace_for(table: Matrix, columns: int) -> Workspace:
    """Allocate a workspace for `columns` unknowns, checking that `table` has its padded width."""
    work = workspace(columns)
    if table.shape[1] != work.buffer.shape[1]:
        raise ValueError(f"a table for {columns} columns must be {work.buffer.shape[1]} wide")
    return work


@kernel
def _row_grams(
    ratings: SparseRows,
    weights: Vector,
    table: Matrix,
    biased: bool,
    columns: int,
    has_levels: bool,
    work: Workspace,
    grams: OutMatrix,
) -> None:
    """Fill each row of `grams` with the packed normal equations of that row's ratings."""
    (starts, stops, indices, targets), (buffer, tiles, places) = ratings, work
    for row in range(len(grams)):
        start, stop = starts[row], stops[row]
        accumulate_row(
            indices,
            targets,
            weights,
            start,
            stop,
            table,
            columns,
            biased,
            has_levels,
            buffer,
            tiles,
        )
        for entry in range(len(places)):
            grams[row, entry] = tiles[np.uint64(places[entry])]


@helper
def _squared_errors(triangle: Vector, columns: int, lanes: Vector) -> Any:
    """Return each lane's sum of squared errors, `sum t^2 - 2 x . B + x^T G x`, for the x in
    `lanes`.
    """
    errors = simd.load(triangle, at(columns, columns))
    for row in range(columns):
        x, cross = (
            simd.load(lanes, row * LANES),
            simd.splat(0) - simd.load(triangle, at(columns, row)),
        )
        for column in range(row):
            cross = cross + simd.load(triangle, at(row, column)) * simd.load(lanes, column * LANES)
        errors = errors + x * (cross + cross + x * simd.load(triangle, at(row, row)))
    return simd.at_least(errors, simd.splat(0))


@helper
def _add_noise(
    triangle: OutVector,
    ridge: Vector,
    normals: Matrix,
    first: int,
    spare: OutVector,
    lanes: OutVector,
) -> None:
    """Add to B the Cholesky factor of `G + ridge` times normal numbers. G alone may be singular."""
    columns = len(ridge)
    for k in range(0, len(triangle), LANES):
        simd.store(spare, k, simd.load(triangle, k))
    for column in range(columns):
        simd.store(lanes, column * LANES, simd.splat(ridge[column]))
    factorise(spare, columns, lanes)
    to_lanes(normals, first, lanes)
    for row in range(columns):
        noise = simd.load(lanes, row * LANES) / simd.load(spare, at(row, row))
        for column in range(row):
            noise = noise + simd.load(spare, at(row, column)) * simd.load(lanes, column * LANES)
        simd.store(triangle, at(columns, row), simd.load(triangle, at(columns, row)) + noise)


@kernel
def _solve_rows(
    ratings: SparseRows,
    weights: Vector,
    table: Matrix,
    biased: bool,
    grams: Matrix,
    diagonal: Matrix,
    pulled: bool,
    perturbation: Perturbation,
    work: Workspace,
    result: _Result,
) -> float:
    """Build and solve the rows' normal equations, LANES rows at a time, and fill `result`.

    Under Gibbs sampling it first draws each row's noise level and perturbs its right-hand side.
    Returns the sum of the rows' minimised objectives.
    """
    starts, stops, indices, targets = ratings
    start, normals, ridge, overall, gammas, rate, rate_per_error = perturbation
    buffer, tiles, places = work
    solution, cholesky, levels, squared_errors = result
    rows, columns = solution.shape
    lanes, bottom, minimum = np.empty(columns * LANES, np.float32), at(columns, 0), 0.0
    drawing, spare = len(levels) > 0, np.empty(cholesky.shape[1], np.float32)
    for first in range(0, rows, LANES):
        triangle = cholesky[min(first // LANES, len(cholesky) - 1)]
        if len(grams):
            to_lanes(grams, first, triangle)
        for lane in range(0 if len(grams) else LANES):
            row = min(first + lane, rows - 1)
            stop = stops[row] if first + lane < rows else starts[row]
            accumulate_row(
                indices,
                targets,
                weights,
                starts[row],
                stop,
                table,
                columns,
                biased,
                drawing,
                buffer,
                tiles,
            )
            copy_to_lane(tiles, places, triangle, lane)
        if drawing:
            to_lanes(start, first, lanes)
            simd.store(lanes, 0, _squared_errors(triangle, columns, lanes))
            for lane in range(min(LANES, rows - first)):
                level = gammas[first + lane] / (rate + rate_per_error * lanes[lane])
                levels[first + lane], squared_errors[first + lane] = level, lanes[lane]
                lanes[lane] = overall * level
            scale = simd.load(lanes, 0)
            for k in range(0, len(triangle), LANES):
                simd.store(triangle, k, simd.load(triangle, k) * scale)
            _add_noise(triangle, ridge, normals, first, spare, lanes)
        if pulled:
            to_lanes(solution, first, lanes)
            for k in range(0, columns * LANES, LANES):
                simd.store(
                    triangle, bottom + k, simd.load(triangle, bottom + k) + simd.load(lanes, k)
                )
        to_lanes(diagonal, first, lanes)
        factorise(triangle, columns, lanes)

        rest = simd.load(triangle, bottom + columns * LANES)
        for k in range(0, columns * LANES, LANES):
            entry = simd.load(triangle, bottom + k)
            rest = rest - entry * entry
            simd.store(lanes, k, entry)
        substitute_back(triangle, columns, lanes)
        from_lanes(lanes, solution, first)
        simd.store(lanes, 0, rest)
        for lane in range(min(LANES, rows - first)):
            minimum += lanes[lane]
    return minimum
