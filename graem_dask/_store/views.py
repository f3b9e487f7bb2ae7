"""Views of a stored model version, which serving code uses in place of the version itself."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._sides import SIDES, Side
from graem_dask._store.arrays import Array, StoredArray
from graem_dask._store.manifest import Group
from graem_dask._store.model import StoredModel
from graem_dask._summary import Summary


class Additions(NamedTuple):
    """Folded-in users and items, whose rows follow the stored ones. `rows` and `entries` are keyed
    by the name of the array that they extend.
    """

    ids: dict[Side, pa.Array]
    rows: dict[str, Array]
    entries: dict[str, sp.csr_array]  # of sparse matrices, in their new shapes


@dataclass(frozen=True)
class _ExtendedArray:
    """A stored array with in-memory rows appended, which is read like a `StoredArray`."""

    stored: StoredArray
    length: int  # of the stored part
    added: Array

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        return self.take(np.arange(start, self.length + len(self.added) if stop is None else stop))

    def take(self, rows: Array) -> Array:
        """Return these rows, where indices from `length` on refer to the appended rows."""
        is_added = rows >= self.length
        taken = self.stored.take(np.where(is_added, 0, rows))
        taken[is_added] = self.added[rows[is_added] - self.length]
        return taken

    def open(self) -> Iterator[Array]:
        """Yield the stored chunks, and then the appended rows as a last chunk."""
        yield from self.stored.open()
        yield self.added


@dataclass(frozen=True)
class ExtendedModel(StoredModel):
    """A stored model plus folded-in users and items. Its stored `ids` arrays do not include
    them.
    """

    additions: Additions

    @property
    def summary(self) -> Summary:
        """The stored summary, with the folded-in nodes counted among its users and items."""
        stored = super().summary
        users, items = (len(self.additions.ids.get(side, ())) for side in SIDES)
        return stored | {"users": stored["users"] + users, "items": stored["items"] + items}

    def array(self, side: Side, name: str) -> Any:
        """Return a stored array, with the folded-in nodes' rows appended if it has any."""
        stored, added = super().array(side, name), self.additions.rows.get(f"{side}/{name}")
        length = StoredModel(self.group).size(side) + name.endswith("indptr")
        return stored if added is None else _ExtendedArray(stored, length, added)

    def added_ids(self, side: Side) -> pa.Array | None:
        return self.additions.ids.get(side)

    def added_entries(self, side: Side, name: str) -> sp.csr_array | None:
        return self.additions.entries.get(f"{side}/{name}")


class BeforeFinalSweeps(StoredModel):
    """A model with the factors and biases that it had before it was trained on its held-out
    ratings.
    """

    def array(self, side: Side, name: str) -> StoredArray:
        return super().array(side, f"before_final/{name}" if name in ("factors", "bias") else name)


class _InMemoryArray(NamedTuple):
    """A NumPy array with the reading methods of a `StoredArray`."""

    values: Array

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        return self.values[start:stop]

    def take(self, rows: Array) -> Array:
        return self.values[rows]


@dataclass(frozen=True)
class DecodedGroup(Group):
    """A group that caches each array in memory on first use. Callers must not modify what they
    read.
    """

    _arrays: dict[str, _InMemoryArray] = field(default_factory=dict)

    def array(self, name: str) -> Any:
        if name not in self._arrays:
            self._arrays[name] = _InMemoryArray(super().array(name).read())
        return self._arrays[name]
