"""Small steps on dense rows, which NumPy and BLAS already do well."""

from typing import Any

import numpy as np

from graem_dask._kernels.jit import Matrix, Vector

_ROWS_AT_ONCE = 2**12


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
