"""Small steps on dense rows, which NumPy and BLAS already do well."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from graem_dask._kernels.jit import Matrix, Vector

_ROWS_AT_ONCE, _VALUES_AT_ONCE = 2**12, 2**18


def unit_rows(rows: Matrix) -> Matrix:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.float32(1e-30))


def gramian(rows: Matrix, shares: Vector | None = None, dtype: Any = np.float32) -> Any:
    """The sum of `share * x x^T` over the rows, with no copy of them all."""
    total = np.zeros((rows.shape[1],) * 2, dtype)
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        some = rows[first : first + _ROWS_AT_ONCE].astype(dtype, copy=False)
        if shares is not None:
            some = some * np.sqrt(shares[first : first + _ROWS_AT_ONCE])[:, None]
        total += some.T @ some
    return total


def pair_products(left: Matrix, rows: Any, right: Matrix, columns: Any) -> NDArray[np.float64]:
    """The entries of `left @ right.T` at these places, a cache's worth at a time."""
    products, step = np.empty(len(rows)), max(1, _VALUES_AT_ONCE // left.shape[1])
    for first in range(0, len(rows), step):
        some = slice(first, first + step)
        ends = left.take(rows[some], axis=0), right.take(columns[some], axis=0)
        products[some] = np.einsum("ij,ij->i", *ends, dtype=float)
    return products
