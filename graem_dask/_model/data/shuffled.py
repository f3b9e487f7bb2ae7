"""A graph with a given one's degrees, whose edges' ends are matched at random."""

from dataclasses import dataclass

import numpy as np

from graem_dask._kernels.keys import match_up
from graem_dask._kernels.sparse import SparseRows
from graem_dask._store.arrays import Array, StoredArray


@dataclass(frozen=True)
class ShuffledGraph:
    """It is read as a stored graph is. The few loops are left out, and repeated edges stay."""

    indptr: StoredArray
    weight: float
    stream_key: np.uint64

    def read(self, start: int, stop: int) -> tuple[Array, Array, Array]:
        indptr = self.indptr.read()
        partners = np.empty(indptr[stop] - indptr[start], np.int64)
        match_up(int(indptr[start]), int(indptr[-1]), self.stream_key, partners)
        ends = (indptr.searchsorted(partners, "right") - 1).astype(np.int32)
        weights = np.full(len(ends), self.weight, np.float32)
        rows = SparseRows.of(indptr[start : stop + 1] - indptr[start], ends, weights)
        rows = rows.where(rows.owners(start) != ends)
        return np.append(0, rows.stops), rows.indices, rows.values
