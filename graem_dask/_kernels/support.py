"""How many columns two rows of a sparse matrix have in common."""

import numpy as np
import scipy.sparse as sp

from graem_dask._kernels.jit import Indices, IntMatrix, OutIndices, OutIntMatrix, kernel
from graem_dask._kernels.sparse import SparseRows, as_rows


def shared_columns(matrix: sp.csr_array, sources: Indices, targets: IntMatrix) -> IntMatrix:
    """Count the columns that the row `sources[n]` shares with each row in `targets[n]`. A target of
    -1 shares none."""
    counts, marks = np.zeros(targets.shape, np.int32), np.full(matrix.shape[1], -1, np.int32)
    _count(as_rows(matrix), sources.astype(np.int32), targets.astype(np.int32), marks, counts)
    return counts


@kernel
def _count(
    rows: SparseRows, sources: Indices, targets: IntMatrix, marks: OutIndices, counts: OutIntMatrix
) -> None:
    for number, source in enumerate(sources):
        for entry in range(rows.starts[source], rows.stops[source]):
            marks[rows.indices[entry]] = number
        for place, target in enumerate(targets[number]):
            if target >= 0:
                count = 0
                for at in range(np.uint64(rows.starts[target]), np.uint64(rows.stops[target])):
                    count += marks[np.uint32(rows.indices[at])] == number
                counts[number, place] = count
