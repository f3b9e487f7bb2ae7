"""The users or the items of a stored model. A small side is held in memory; a big side's rows are
read from storage as they are needed.

Either way, the index UNKNOWN gives an extra last row: the cold-start values, for an id that is not
in the model.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._ids.arrays import (
    UNKNOWN,
    canonical,
    strip_point_zero,
)
from graem_dask._ids.index import IdIndex
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.sparse import SparseRows
from graem_dask._scoring.time_terms import HALF_LIVES
from graem_dask._sides import Side
from graem_dask._store.arrays import Array, StoredArray
from graem_dask._store.model import StoredModel

_ENTRIES_AT_ONCE = 2**22


class Rows(Protocol):
    """An array that can be indexed by rows, whether it is in memory or in storage."""

    def __getitem__(self, rows: Any, /) -> Any: ...


@dataclass(frozen=True)
class _StoredRows:
    """A stored array whose rows are read on demand. The index UNKNOWN gives the row `unknown`."""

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
    """The ids, factors, biases and rating counts of a model's users, or of its items."""

    size: int
    examples: pa.Array  # its first few ids, for messages and for their type
    ids: IdIndex
    factors: Rows
    bias: Rows
    rating_counts: Rows
    trend: Rows | None  # of items, in a model that has one
    variances: tuple[Rows, Rows, Rows] | None  # of the factors, of the bias, and the noise level

    @staticmethod
    def load(
        model: StoredModel, side: Side, with_variances: bool = False, in_memory: bool = False
    ) -> "SideFactors":
        """Open one side of a model. With `in_memory` its arrays are read into memory at once, and
        otherwise on demand. `with_variances` adds a sampled model's posterior variances."""

        def rows(name: str, unknown: Array | None = None) -> Rows:
            """Open one array, with a cold-start row: `unknown`, or by default the stored one."""
            stored = model.array(side, name)
            unknown = model.array(side, f"unknown/{name}").read() if unknown is None else unknown
            if in_memory:
                return np.concatenate([stored.read(), unknown])
            return _StoredRows(stored, unknown)

        ids, size, variances = IdIndex.of(model, side, in_memory), model.size(side), None
        if with_variances:
            variances = rows("variance/factors"), rows("variance/bias"), rows("variance/noise")
        examples = ids.take(np.arange(min(3, size)))
        counts = rows("rating_counts", np.zeros(1, int))
        no_trend = np.zeros((1, len(HALF_LIVES)), np.float32)
        trend = rows("trend", no_trend) if model.has(side, "trend") else None
        return SideFactors(
            size, examples, ids, rows("factors"), rows("bias"), counts, trend, variances
        )

    @property
    def in_memory(self) -> bool:
        """Whether this side's arrays are in memory."""
        return isinstance(self.factors, np.ndarray)

    def vectors(self, rows: Any) -> Matrix:
        """Return these rows' factors, with the bias as the last column."""
        rows = np.asarray(rows)
        return np.column_stack([self.factors[rows], self.bias[rows]])

    def normalise_ids(self, ids: pa.Array) -> pa.Array:
        """Convert ids such as "7.0" to integers, if this side's ids are integers and all of `ids`
        convert. Otherwise return them unchanged."""
        if ids.type == pa.int64() or self.examples.type != pa.int64():
            return ids
        integers = canonical(strip_point_zero(ids))
        return integers if integers.type == pa.int64() else ids


@dataclass(frozen=True)
class StoredMatrix:
    """A model's CSR matrix in storage, of which only the requested rows are read."""

    model: StoredModel
    side: Side
    name: str  # rated or disliked, which are boolean; graph, events, successors or co_occurrence

    def __getitem__(self, rows: Indices) -> sp.csr_array:
        """Read these rows, in the order given, with any entries that new nodes have added. UNKNOWN
        gives an empty row. Nearby rows are read together, to make few requests."""
        known, parts = np.unique(rows[rows != UNKNOWN]), []
        starts, stops = self._array("indptr").take(np.append(known, known + 1)).reshape(2, -1)
        cuts = np.flatnonzero(np.diff(starts // _ENTRIES_AT_ONCE)) + 1
        for group in filter(len, np.split(np.arange(len(known)), cuts)):
            first, stop = int(starts[group[0]]), int(stops[group[-1]])
            indices = self._array("indices").read(first, stop)
            values: Any = np.ones(len(indices), bool)
            if not self._is_pattern:
                values = self._array("values").read(first, stop)
            spans = SparseRows(starts[group] - first, stops[group] - first, indices, values)
            parts.append(spans.as_scipy(self._columns))
        empty_row = sp.csr_array((1, self._columns), dtype=bool if self._is_pattern else "f4")
        stacked = sp.vstack([*parts, empty_row], format="csr")
        if (added := self.model.added_entries(self.side, self.name)) is not None:
            stacked += sp.vstack([added[known], empty_row], format="csr")
        return stacked[np.where(rows == UNKNOWN, len(known), np.searchsorted(known, rows))]

    def read_all(self) -> sp.csr_array:
        """Read the whole matrix into memory, with an empty last row for UNKNOWN."""
        return self[np.append(np.arange(self.model.size(self.side)), UNKNOWN)]

    @property
    def _is_pattern(self) -> bool:
        return self.name in ("rated", "disliked")

    @property
    def _columns(self) -> int:
        return self.model.size(self.side if self.name == "graph" else "item")

    def _array(self, part: str) -> StoredArray:
        return self.model.array(self.side, f"{self.name}/{part}")
