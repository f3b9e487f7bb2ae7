"""A side's sorted ids in storage, which are looked up a chunk at a time."""

import bisect
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._store.arrays import StoredArray
from graem_dask._tables.ids import UNKNOWN, find, from_stored, like

_SAMPLE = 2**14


@dataclass(frozen=True)
class StoredIds:
    stored: StoredArray

    @property
    def is_text(self) -> bool:
        return self.stored.open().empty(0).dtype != np.int64

    def take(self, rows: Indices | Offsets | range) -> pa.Array:
        return from_stored(self.stored.take(rows))

    def sample(self) -> pa.Array:
        """Evenly spaced; all of them, if they are few."""
        count = self.stored.open().rows
        return self.take(np.arange(0, count, -(-count // _SAMPLE)))

    def find(self, ids: pa.Array) -> Indices:
        """Each id's position, or UNKNOWN. Only the chunks within their range are searched."""
        chunks, positions = self.stored.open(), np.full(len(ids), UNKNOWN, np.int32)
        wanted = like(ids, from_stored(chunks.empty(0)).type)
        if not len(present := np.flatnonzero(wanted.is_valid())):
            return positions
        wanted = wanted.drop_null()

        def first_id(index: int) -> object:
            return chunks.read(index, index * chunks.step, index * chunks.step + 1)[0]

        first, last = (
            bisect.bisect(range(len(chunks)), end.as_py(), lo=1, key=first_id) - 1
            for end in pc.min_max(wanted).values()
        )
        for index in range(first, last + 1):
            found = find(wanted, from_stored(chunks.whole(index)))
            positions[present[found != UNKNOWN]] = found[found != UNKNOWN] + index * chunks.step
        return positions
