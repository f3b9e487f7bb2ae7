"""Views of a stored version that serving takes for the version itself."""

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
    """New nodes, whose rows follow a version's own. All is by the arrays' names."""

    ids: dict[Side, pa.Array]
    rows: dict[str, Array]
    entries: dict[str, sp.csr_array]  # of sparse matrices, in their new shapes


@dataclass(frozen=True)
class _Longer:
    stored: StoredArray
    length: int  # of the stored part
    added: Array

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        return self.take(np.arange(start, self.length + len(self.added) if stop is None else stop))

    def take(self, rows: Array) -> Array:
        is_added = rows >= self.length
        taken = self.stored.take(np.where(is_added, 0, rows))
        taken[is_added] = self.added[rows[is_added] - self.length]
        return taken

    def open(self) -> Iterator[Array]:
        yield from self.stored.open()
        yield self.added


@dataclass(frozen=True)
class ExtendedModel(StoredModel):
    """With nodes that it was not fitted to. Its stored `ids` lack them."""

    additions: Additions

    @property
    def summary(self) -> Summary:
        stored, (users, items) = (
            super().summary,
            (len(self.additions.ids.get(s, ())) for s in SIDES),
        )
        return stored | {"users": stored["users"] + users, "items": stored["items"] + items}

    def array(self, side: Side, name: str) -> Any:
        stored, added = super().array(side, name), self.additions.rows.get(f"{side}/{name}")
        length = StoredModel(self.group).size(side) + name.endswith("indptr")
        return stored if added is None else _Longer(stored, length, added)

    def added_ids(self, side: Side) -> pa.Array | None:
        return self.additions.ids.get(side)

    def added_entries(self, side: Side, name: str) -> sp.csr_array | None:
        return self.additions.entries.get(f"{side}/{name}")


class BeforeFinalSweeps(StoredModel):
    """With the factors that it had before it was trained on its held-out ratings."""

    def array(self, side: Side, name: str) -> StoredArray:
        return super().array(side, f"before_final/{name}" if name in ("factors", "bias") else name)


class _Decoded(NamedTuple):
    values: Array

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        return self.values[start:stop]

    def take(self, rows: Array) -> Array:
        return self.values[rows]


@dataclass(frozen=True)
class DecodedGroup(Group):
    """Keeps each array once it has been read. What it gives must not be changed."""

    _arrays: dict[str, _Decoded] = field(default_factory=dict)

    def array(self, name: str) -> Any:
        if name not in self._arrays:
            self._arrays[name] = _Decoded(super().array(name).read())
        return self._arrays[name]
