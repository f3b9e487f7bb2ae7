"""One side of a stored model. A small one is held in memory; of a big one, rows are read as needed.

Either way, UNKNOWN indexes a last row, which stands for an id that is not in the model.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.sparse import SparseRows
from graem_dask._sides import Side
from graem_dask._store.arrays import Array, StoredArray
from graem_dask._store.model import StoredModel
from graem_dask._tables.id_index import IdIndex
from graem_dask._tables.ids import (
    UNKNOWN,
    canonical,
    without_points,
)

_ENTRIES_AT_ONCE = 2**22


class Rows(Protocol):
    def __getitem__(self, rows: Any, /) -> Any: ...


@dataclass(frozen=True)
class _StoredRows:
    stored: StoredArray
    unknown: Array  # one row

    def __getitem__(self, rows: Indices) -> Array:
        is_known = rows != UNKNOWN
        if is_known.all():
            return self.stored.take(rows)
        taken = np.repeat(self.unknown, len(rows), axis=0)
        taken[is_known] = self.stored.take(rows[is_known])
        return taken


class SideFactors(NamedTuple):
    size: int
    examples: pa.Array  # its first ids
    ids: IdIndex
    factors: Rows
    bias: Rows
    rating_counts: Rows
    variances: tuple[Rows, Rows, Rows] | None  # of the factors, of the bias, and the noise level

    @staticmethod
    def load(
        model: StoredModel, side: Side, with_variances: bool = False, is_held: bool = False
    ) -> "SideFactors":
        def rows(name: str, unknown: Array | None = None) -> Rows:
            stored = model.array(side, name)
            unknown = model.array(side, f"unknown/{name}").read() if unknown is None else unknown
            if is_held:
                return np.concatenate([stored.read(), unknown])
            return _StoredRows(stored, unknown)

        ids, size, variances = IdIndex.of(model, side, is_held), model.size(side), None
        if with_variances:
            variances = rows("variance/factors"), rows("variance/bias"), rows("variance/noise")
        examples, counts = (
            ids.take(np.arange(min(3, size))),
            rows("rating_counts", np.zeros(1, int)),
        )
        return SideFactors(size, examples, ids, rows("factors"), rows("bias"), counts, variances)

    @property
    def is_held(self) -> bool:
        return isinstance(self.factors, np.ndarray)

    def vectors(self, rows: Any) -> Matrix:
        """The factors, with the bias as the last column."""
        rows = np.asarray(rows)
        return np.column_stack([self.factors[rows], self.bias[rows]])

    def respelt(self, ids: pa.Array) -> pa.Array:
        """With 7 for "7.0", if this side's ids are integers and these then are too."""
        if ids.type == pa.int64() or self.examples.type != pa.int64():
            return ids
        integers = canonical(without_points(ids))
        return integers if integers.type == pa.int64() else ids


@dataclass(frozen=True)
class StoredMatrix:
    """Sparse rows of a model, of which only those that are asked for are read."""

    model: StoredModel
    side: Side
    name: str  # rated, which is a boolean pattern, or graph

    def __getitem__(self, rows: Indices) -> sp.csr_array:
        known, parts = np.unique(rows[rows != UNKNOWN]), []
        starts, stops = self._array("indptr").take(np.append(known, known + 1)).reshape(2, -1)
        cuts = np.flatnonzero(np.diff(starts // _ENTRIES_AT_ONCE)) + 1
        for some in filter(len, np.split(np.arange(len(known)), cuts)):
            first, stop = int(starts[some[0]]), int(stops[some[-1]])
            indices = self._array("indices").read(first, stop)
            values: Any = np.ones(len(indices), bool)
            if self.name == "graph":
                values = self._array("values").read(first, stop)
            spans = SparseRows(starts[some] - first, stops[some] - first, indices, values)
            parts.append(spans.as_scipy(self._columns))
        nothing = sp.csr_array((1, self._columns), dtype="f4" if self.name == "graph" else bool)
        stacked = sp.vstack([*parts, nothing], format="csr")
        if (added := self.model.added_entries(self.side, self.name)) is not None:
            stacked += sp.vstack([added[known], nothing], format="csr")
        return stacked[np.where(rows == UNKNOWN, len(known), np.searchsorted(known, rows))]

    def held(self) -> sp.csr_array:
        return self[np.append(np.arange(self.model.size(self.side)), UNKNOWN)]

    @property
    def _columns(self) -> int:
        return self.model.size("item" if self.name == "rated" else self.side)

    def _array(self, part: str) -> StoredArray:
        return self.model.array(self.side, f"{self.name}/{part}")
