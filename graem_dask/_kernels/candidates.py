"""Top-k lists from each row's own few columns, with no product of whole matrices."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from graem_dask._kernels.jit import (
    IntMatrix,
    Matrix,
    OutIndices,
    OutIntMatrix,
    OutMatrix,
    kernel,
    simd,
)
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.lists import Selection
from graem_dask._kernels.sparse import SparseRows, as_rows
from graem_dask._kernels.sparse_product import SparseProduct

_SCORES_AT_ONCE = 2**18


def top_k_among(
    left: Matrix,
    right: Matrix,
    candidates: sp.csr_array,
    banned: sp.csr_array | None,
    k: int,
    added: Sequence[SparseProduct],
    selection: Selection,
) -> tuple[Matrix, IntMatrix]:
    """Return what `top_k_columns` does, with each row's list taken from its entries in
    `candidates`, which may repeat."""
    rows = as_rows(candidates)._replace(values=np.zeros(candidates.nnz, np.float32))
    pairs = (rows.owners().astype(np.int64), rows.indices.astype(np.int64)) if added else None
    for term in added:
        assert pairs is not None
        rows.values[:] += term.at(*pairs)
    bans = as_rows(sp.csr_array(candidates.shape) if banned is None else banned)
    marks, results = np.full(len(right), -1, np.int32), []
    height = max(1, _SCORES_AT_ONCE // int(rows.lengths.max(initial=1)))
    for first in range(0, len(left), height):
        some = slice(first, first + height)
        shape = len(left[some]), int(rows.some(some).lengths.max(initial=1))
        scores, columns = np.full(shape, -np.inf, np.float32), np.zeros(shape, np.int32)
        _score(left, right, first, rows, bans, marks, scores, columns)
        (best := selection.start(shape[0], min(k, len(right)))).offer(scores, columns=columns)
        results.append(best.ranked())
    best_scores, best_columns = zip(*results, strict=True)
    return np.concatenate(best_scores), np.concatenate(best_columns)


@kernel
def _score(
    left: Matrix,
    right: Matrix,
    first: int,
    candidates: SparseRows,
    banned: SparseRows,
    marks: OutIndices,
    scores: OutMatrix,
    columns: OutIntMatrix,
) -> None:
    """Fill in the distinct, unbanned candidates of the rows from `first` on. A score is the inner
    product plus the candidate's own value. `marks` has the last row to meet each column."""
    rank = left.shape[1]
    in_vectors = rank // LANES * LANES
    for row in range(first, first + len(scores)):
        for entry in range(banned.starts[row], banned.stops[row]):
            marks[banned.indices[entry]] = row
        for entry in range(candidates.starts[row], candidates.stops[row]):
            column, sums = np.int64(candidates.indices[entry]), simd.splat(0)
            if marks[column] != row:
                marks[column] = row
                for at in range(0, in_vectors, LANES):
                    sums = sums + simd.load(left, row * rank + at) * simd.load(
                        right, column * rank + at
                    )
                total = simd.total(sums) + candidates.values[entry]
                for at in range(np.uint64(in_vectors), np.uint64(rank)):
                    total += left[np.uint64(row), at] * right[np.uint64(column), at]
                place = entry - candidates.starts[row]
                scores[row - first, place], columns[row - first, place] = total, column
