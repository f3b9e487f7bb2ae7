"""The one map between a side's ids and its rows, for a data set or a model."""

import bisect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._ids import arrays as id_arrays
from graem_dask._ids.arrays import UNKNOWN, IdColumn, canonical, cast_ids, from_stored, text
from graem_dask._kernels.jit import Indices
from graem_dask._sides import Side
from graem_dask._store.arrays import StoredArray
from graem_dask._store.model import StoredModel

_SAMPLE = 2**14


class IdIndex(NamedTuple):
    """Maps the user or item ids of a data set or model to row numbers, and back.

    A fitted id's row is its rank among the sorted ids. Ids added since the fit take the next rows.
    """

    fitted: pa.Array | StoredArray  # sorted; in memory, or in storage and read a chunk at a time
    added: pa.Array | None = None

    @staticmethod
    def of(model: StoredModel, side: Side, in_memory: bool = False) -> "IdIndex":
        """Return the index of a model's users or items. `in_memory` loads the ids into memory."""
        stored = model.array(side, "ids")
        return IdIndex(from_stored(stored.read()) if in_memory else stored, model.added_ids(side))

    def take(self, rows: Any) -> pa.Array:
        """The ids of these rows."""
        if self.added is None:
            ids = self.fitted.take(rows)
            return from_stored(ids) if isinstance(self.fitted, StoredArray) else ids
        is_added = (rows := np.asarray(rows)) >= (first := self._fitted_count())
        added = self.added.take(np.where(is_added, rows - first, 0))
        return pc.if_else(
            is_added, *id_arrays.same_type([added, IdIndex(self.fitted).take(rows * ~is_added)])
        )

    def sample(self) -> pa.Array:
        """Return evenly spaced fitted ids; all of them, if they are few."""
        return self.take(np.arange(0, count := self._fitted_count(), -(-count // _SAMPLE)))

    def find(self, ids: pa.Array) -> Indices:
        """Return each id's row, or UNKNOWN.

        Among text ids, the integer 7 matches "7", and failing that "7.0".
        """
        kind = IdIndex(self.fitted).take(np.arange(0)).type
        rows = self._find_fitted(cast_ids(ids, kind))
        if ids.type == pa.int64() != kind and len(missing := np.flatnonzero(rows == UNKNOWN)):
            points = pa.scalar(".0", kind), pa.scalar("", kind)
            rows[missing] = self._find_fitted(
                pc.binary_join_element_wise(text(ids.take(missing)), *points)
            )
        if self.added is None:
            return rows
        at = id_arrays.positions_in(ids, self.added)
        return np.where(at == UNKNOWN, rows, at + np.int32(self._fitted_count()))

    def rows_of(self, column: IdColumn) -> Indices:
        """Return the row for each entry of an id column, or UNKNOWN if it is empty or new."""
        return np.append(self.find(column.ids), np.int32(UNKNOWN))[column.codes]

    def join(self, other: StoredArray, rows: Any) -> Indices:
        """Look up the ids at `rows` of another stored id array, and return their rows in this
        index, or UNKNOWN.
        """
        if isinstance(rows, range):
            return self.find(IdIndex(other).take(rows))
        distinct, places = np.unique(rows, return_inverse=True)
        return self.find(IdIndex(other).take(distinct))[places]

    def finder(self, size: int) -> Callable[[int | str], int]:
        """Return a function that looks up one id's row quickly, for online requests.

        It gives the same answer as `find`, from a hash table of the first `size` ids.
        """
        rows = dict(zip(map(str, self.take(np.arange(size)).to_pylist()), range(size), strict=True))

        def find_one(given: int | str) -> int:
            name = str(given).strip()
            if name not in rows and (name.endswith(".0") or f"{name}.0" in rows):
                return int(self.find(canonical(pa.array([name])))[0])
            return rows.get(name, UNKNOWN)

        return find_one

    def _fitted_count(self) -> int:
        return self.fitted.open().rows if isinstance(self.fitted, StoredArray) else len(self.fitted)

    def _find_fitted(self, ids: pa.Array) -> Indices:
        """Return each id's row among the fitted ids, or UNKNOWN.

        `ids` have the fitted ids' type, or are null. Of stored ids, only the chunks between the
        least and the greatest wanted id are read.
        """
        rows, present = np.full(len(ids), UNKNOWN, np.int32), np.flatnonzero(ids.is_valid())
        if not len(ids := ids.drop_null()):
            return rows
        if not isinstance(self.fitted, StoredArray):
            rows[present] = id_arrays.find(ids, self.fitted)
            return rows
        chunks = self.fitted.open()

        def first_id(index: int) -> object:
            return chunks.read(index, index * chunks.step, index * chunks.step + 1)[0]

        first, last = (
            bisect.bisect(range(len(chunks)), end.as_py(), lo=1, key=first_id) - 1
            for end in pc.min_max(ids).values()
        )
        for index in range(first, last + 1):
            found = id_arrays.find(ids, from_stored(chunks.whole(index)))
            rows[present[found != UNKNOWN]] = found[found != UNKNOWN] + index * chunks.step
        return rows
