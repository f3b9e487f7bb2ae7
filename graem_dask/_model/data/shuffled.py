"""A random graph with a given graph's degrees (the configuration model), for ablations."""

from dataclasses import dataclass

import numpy as np

from graem_dask._kernels.keys import random_matching
from graem_dask._kernels.sparse import SparseRows
from graem_dask._store.arrays import Array, StoredArray


@dataclass(frozen=True)
class ShuffledGraph:
    """A graph whose edges' ends are matched at random, with the `read` method of a stored graph.
    Every edge has the same weight. The few self-loops are left out, and repeated edges stay."""

    indptr: StoredArray
    weight: float
    stream_key: np.uint64

    def read(self, start: int, stop: int) -> tuple[Array, Array, Array]:
        """Generate the rows `start` to `stop`, and return their CSR indptr, indices and weights."""
        indptr = self.indptr.read()
        partners = np.empty(indptr[stop] - indptr[start], np.int64)
        random_matching(int(indptr[start]), int(indptr[-1]), self.stream_key, partners)
        ends = (indptr.searchsorted(partners, "right") - 1).astype(np.int32)
        weights = np.full(len(ends), self.weight, np.float32)
        rows = SparseRows.of(indptr[start : stop + 1] - indptr[start], ends, weights)
        rows = rows.where(rows.owners(start) != ends)
        return np.append(0, rows.stops), rows.indices, rows.values
