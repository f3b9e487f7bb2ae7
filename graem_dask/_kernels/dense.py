"""Small steps on dense rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graem_dask._kernels.jit import Matrix, OutVector, Vector, kernel, simd
from graem_dask._kernels.lanes import LANES

_ROWS_AT_ONCE, _VALUES_AT_ONCE = 2**12, 2**18


def unit_rows(rows: Matrix) -> Matrix:
    """Return the rows scaled to unit L2 norm. A zero row stays zero."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.float32(1e-30))


def gramian(rows: Matrix, shares: Vector | None = None, dtype: Any = np.float32) -> Any:
    """Return the Gramian `X^T diag(shares) X` of the rows, in chunks so as not to copy them all."""
    total = np.zeros((rows.shape[1],) * 2, dtype)
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        chunk = rows[first : first + _ROWS_AT_ONCE].astype(dtype, copy=False)
        if shares is not None:
            chunk = chunk * np.sqrt(shares[first : first + _ROWS_AT_ONCE])[:, None]
        total += chunk.T @ chunk
    return total


def pair_products(left: Matrix, rows: Any, right: Matrix, columns: Any) -> NDArray[np.float64]:
    """Return `left[rows[n]] . right[columns[n]]` for each n, in chunks that fit the CPU cache."""
    products, step = np.empty(len(rows)), max(1, _VALUES_AT_ONCE // left.shape[1])
    for first in range(0, len(rows), step):
        chunk = slice(first, first + step)
        factors = left.take(rows[chunk], axis=0), right.take(columns[chunk], axis=0)
        products[chunk] = np.einsum("ij,ij->i", *factors, dtype=float)
    return products


def expit(values: Any) -> Any:
    """Return the logistic function. Importing SciPy's would slow every fit by 50 ms."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-values))


@kernel
def column_products(left: Matrix, right: Matrix) -> NDArray[np.float64]:
    """Return the sums of `left * right` down each column, accumulated in float64."""
    sums = np.zeros(left.shape[1])
    for row in range(len(left)):
        for column in range(len(sums)):
            sums[column] += left[row, column] * right[row, column]
    return sums


def combination(start: Matrix, coefficients: Sequence[float], terms: Sequence[Matrix]) -> Matrix:
    """Return `start + sum(c * term)`."""
    result = start.copy()
    for coefficient, term in zip(coefficients, terms, strict=True):
        _add_scaled(result.reshape(-1), coefficient, term.reshape(-1))
    return result


@kernel
def _add_scaled(result: OutVector, scale: float, term: Vector) -> None:
    """Do `result += scale * term`, with no temporary array."""
    for at in range(len(result)):
        result[at] += np.float32(scale) * term[at]


@kernel
def inner(left: Matrix, right: Matrix) -> float:
    """Return the sum of `left * right`, accumulated in float64."""
    whole, result = left.size - left.size % (LANES * LANES), 0.0
    for first in range(0, whole, LANES * LANES):
        sums = simd.splat(0)
        for at in range(first, first + LANES * LANES, LANES):
            sums = sums + simd.load(left, at) * simd.load(right, at)
        result += simd.total(sums)
    for at in range(whole, left.size):
        result += np.float64(left.flat[at]) * right.flat[at]
    return result
