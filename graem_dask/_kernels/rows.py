"""Solves with `D_i = G_i + diag(Q)_i`, the small dense block that each row has in a half-step.

LANES rows are factorised at once, one to a lane. A group's Cholesky factor is a packed lower
triangle of vectors, with reciprocals on its diagonal.
"""

from typing import Any, NamedTuple

import numpy as np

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
)
from graem_dask._kernels.simd import LANES, aligned_zeros, at_least, load, splat, sqrt, store
from graem_dask._kernels.sparse import SparseRows, Terms

# Below this share of its diagonal entry, a float32 pivot is rounding error.
_SMALLEST_PIVOT = 1e-6


class BlockCholesky(NamedTuple):
    """The factors of every row's `D_i`."""

    groups: Matrix

    def apply_inverse(self, vectors: Matrix) -> Matrix:
        """Return `D_i^-1 v_i` for each row."""
        result = np.empty_like(vectors)
        _apply_inverse(self.groups, vectors, result)
        return result

    def inverse_diagonals(self, rows: int, columns: int) -> Matrix:
        """Return the diagonal of each `D_i^-1`."""
        units = (np.tile(unit, (rows, 1)) for unit in np.eye(columns, dtype=np.float32))
        return np.column_stack([self.apply_inverse(unit)[:, d] for d, unit in enumerate(units)])

    def energy(self, vectors: Matrix) -> float:
        """Return the sum over rows of `v_i^T D_i v_i`."""
        return _energy(self.groups, vectors)


class Solved(NamedTuple):
    solution: Matrix  # (rows, columns): D_i^-1 c_i, with c_i = B_i + pull_i
    minimum: float  # the sum over rows of (sum t^2 - c_i^T D_i^-1 c_i)
    cholesky: BlockCholesky | None
    levels: Vector  # under a Perturbation, each row's noise level; else empty
    squared_errors: Vector  # at the start, from which each level was drawn


class Perturbation(NamedTuple):
    """Turns the solve into a draw, with ratings weighted by the table's levels and by their row's.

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
    """Solve every row's own block, given the other side's factors in `table`.

    `diagonal` is diag(Q), as (rows, columns) or as one row for all. `pull` (rows, columns) is added
    to B. `weights` has one for each rating. `grams`, from `row_grams`, stands in for the ratings.
    """
    rows, columns = len(grams) or len(ratings.starts), diagonal.shape[1]
    room = workspace(columns) if len(grams) else _workspace_for(table, columns)
    result = _Result(
        solution=np.empty((rows, columns), np.float32) if pull is None else pull.copy(),
        cholesky=aligned_zeros(max(1, keep_cholesky * -(-rows // LANES)), len(room.places) * LANES),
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
        room,
        result,
    )
    factors = BlockCholesky(result.cholesky) if keep_cholesky else None
    return Solved(result.solution, minimum, factors, result.levels, result.squared_errors)


def row_grams(terms: Terms, columns: int, has_levels: bool) -> Matrix:
    """Each row's packed triangle of G, B and `sum t^2`. Those of a row's parts add up."""
    room = _workspace_for(terms.table, columns)
    grams = np.empty((len(terms.rows.starts), len(room.places)), np.float32)
    _row_grams(*terms, columns, has_levels, room, grams)
    return grams


def _workspace_for(table: Matrix, columns: int) -> Workspace:
    room = workspace(columns)
    if table.shape[1] != room.buffer.shape[1]:
        raise ValueError(f"a table for {columns} columns must be {room.buffer.shape[1]} wide")
    return room


@kernel
def _row_grams(
    ratings: SparseRows,
    weights: Vector,
    table: Matrix,
    biased: bool,
    columns: int,
    has_levels: bool,
    room: Workspace,
    grams: OutMatrix,
) -> None:
    (starts, stops, indices, targets), (buffer, tiles, places) = ratings, room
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
def _at(row: int, column: int) -> int:
    return (row * (row + 1) // 2 + column) * LANES


@helper
def _to_lanes(matrix: Matrix, first: int, lanes: OutVector) -> None:
    """Transpose LANES rows of `matrix`. Its last row stands in for those past its end."""
    for lane in range(LANES):
        row = np.uint64(min(first + lane, len(matrix) - 1))
        for column in range(matrix.shape[1]):
            lanes[np.uint64(column * LANES + lane)] = matrix[row, column]


@helper
def _from_lanes(lanes: Vector, matrix: OutMatrix, first: int) -> None:
    for lane in range(min(LANES, len(matrix) - first)):
        for column in range(matrix.shape[1]):
            matrix[np.uint64(first + lane), column] = lanes[np.uint64(column * LANES + lane)]


@helper
def _factorise(triangle: OutVector, columns: int, diagonal: Vector) -> None:
    """Turn G into the Cholesky factor of G + diagonal, and the row below it, c, into L^-1 c."""
    for column in range(columns):
        top = _at(column, 0)
        whole = load(triangle, top + column * LANES) + load(diagonal, column * LANES)
        pivot = whole
        for k in range(0, column * LANES, LANES):
            pivot = pivot - load(triangle, top + k) * load(triangle, top + k)
        reciprocal = splat(1) / sqrt(at_least(pivot, whole * splat(_SMALLEST_PIVOT)))
        store(triangle, top + column * LANES, reciprocal)
        for row in range(column + 1, columns + 1):
            left = _at(row, 0)
            entry = load(triangle, left + column * LANES)
            for k in range(0, column * LANES, LANES):
                entry = entry - load(triangle, left + k) * load(triangle, top + k)
            store(triangle, left + column * LANES, entry * reciprocal)


@helper
def _substitute_forward(triangle: Vector, columns: int, lanes: OutVector) -> None:
    for row in range(columns):
        left, entry = _at(row, 0), load(lanes, row * LANES)
        for k in range(0, row * LANES, LANES):
            entry = entry - load(triangle, left + k) * load(lanes, k)
        store(lanes, row * LANES, entry * load(triangle, left + row * LANES))


@helper
def _substitute_back(triangle: Vector, columns: int, lanes: OutVector) -> None:
    for row in range(columns - 1, -1, -1):
        left = _at(row, 0)
        entry = load(lanes, row * LANES) * load(triangle, left + row * LANES)
        store(lanes, row * LANES, entry)
        for k in range(0, row * LANES, LANES):
            store(lanes, k, load(lanes, k) - load(triangle, left + k) * entry)


@helper
def _squared_errors(triangle: Vector, columns: int, lanes: Vector) -> Any:
    """`sum t^2 - 2 x . B + x^T G x`, for the x in `lanes`."""
    errors = load(triangle, _at(columns, columns))
    for row in range(columns):
        own, cross = load(lanes, row * LANES), splat(0) - load(triangle, _at(columns, row))
        for column in range(row):
            cross = cross + load(triangle, _at(row, column)) * load(lanes, column * LANES)
        errors = errors + own * (cross + cross + own * load(triangle, _at(row, row)))
    return at_least(errors, splat(0))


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
        store(spare, k, load(triangle, k))
    for column in range(columns):
        store(lanes, column * LANES, splat(ridge[column]))
    _factorise(spare, columns, lanes)
    _to_lanes(normals, first, lanes)
    for row in range(columns):
        noise = load(lanes, row * LANES) / load(spare, _at(row, row))
        for column in range(row):
            noise = noise + load(spare, _at(row, column)) * load(lanes, column * LANES)
        store(triangle, _at(columns, row), load(triangle, _at(columns, row)) + noise)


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
    room: Workspace,
    result: _Result,
) -> float:
    starts, stops, indices, targets = ratings
    start, normals, ridge, overall, gammas, rate, rate_per_error = perturbation
    buffer, tiles, places = room
    solution, cholesky, levels, squared_errors = result
    rows, columns = solution.shape
    lanes, bottom, minimum = np.empty(columns * LANES, np.float32), _at(columns, 0), 0.0
    drawing, spare = len(levels) > 0, np.empty(cholesky.shape[1], np.float32)
    for first in range(0, rows, LANES):
        triangle = cholesky[min(first // LANES, len(cholesky) - 1)]
        if len(grams):
            _to_lanes(grams, first, triangle)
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
            _to_lanes(start, first, lanes)
            store(lanes, 0, _squared_errors(triangle, columns, lanes))
            for lane in range(min(LANES, rows - first)):
                level = gammas[first + lane] / (rate + rate_per_error * lanes[lane])
                levels[first + lane], squared_errors[first + lane] = level, lanes[lane]
                lanes[lane] = overall * level
            scale = load(lanes, 0)
            for k in range(0, len(triangle), LANES):
                store(triangle, k, load(triangle, k) * scale)
            _add_noise(triangle, ridge, normals, first, spare, lanes)
        if pulled:
            _to_lanes(solution, first, lanes)
            for k in range(0, columns * LANES, LANES):
                store(triangle, bottom + k, load(triangle, bottom + k) + load(lanes, k))
        _to_lanes(diagonal, first, lanes)
        _factorise(triangle, columns, lanes)

        rest = load(triangle, bottom + columns * LANES)
        for k in range(0, columns * LANES, LANES):
            entry = load(triangle, bottom + k)
            rest = rest - entry * entry
            store(lanes, k, entry)
        _substitute_back(triangle, columns, lanes)
        _from_lanes(lanes, solution, first)
        store(lanes, 0, rest)
        for lane in range(min(LANES, rows - first)):
            minimum += lanes[lane]
    return minimum


@kernel
def _apply_inverse(cholesky: Matrix, vectors: Matrix, result: OutMatrix) -> None:
    rows, columns = vectors.shape
    lanes = np.empty(columns * LANES, np.float32)
    for first in range(0, rows, LANES):
        triangle = cholesky[first // LANES]
        _to_lanes(vectors, first, lanes)
        _substitute_forward(triangle, columns, lanes)
        _substitute_back(triangle, columns, lanes)
        _from_lanes(lanes, result, first)


@kernel
def _energy(cholesky: Matrix, vectors: Matrix) -> float:
    rows, columns = vectors.shape
    lanes, result = np.empty(columns * LANES, np.float32), 0.0
    for first in range(0, rows, LANES):
        triangle = cholesky[first // LANES]
        _to_lanes(vectors, first, lanes)
        squares = splat(0)
        for column in range(columns):
            entry = load(lanes, column * LANES) / load(triangle, _at(column, column))
            for row in range(column + 1, columns):
                entry = entry + load(triangle, _at(row, column)) * load(lanes, row * LANES)
            squares = squares + entry * entry
        store(lanes, 0, squares)
        for lane in range(min(LANES, rows - first)):
            result += lanes[lane]
    return result
