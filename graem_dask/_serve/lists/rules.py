"""Which items may be listed, and in which groups: as ids, and as rows of a model."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN
from graem_dask._ids.index import IdIndex
from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._progress import Reporter
from graem_dask._scoring.groups import Groups
from graem_dask._tables.messages import listed
from graem_dask._tables.reader import Table
from graem_dask._tables.whole import read_whole

NOTHING_LEFT = "no item is left to recommend"


class GroupRule(NamedTuple):
    """Each item's groups, and what to do with them."""

    items: pa.Array
    codes: Indices  # the group of each of those, as a position in `names`
    names: pa.Array  # sorted
    cap: int | None
    is_per_group: bool

    @staticmethod
    def read(table: Table, cap: int | None, is_per_group: bool, reporter: Reporter) -> "GroupRule":
        items, groups, *_ = read_whole(table, reporter)
        names = pc.unique(groups).sort()
        return GroupRule(items, pc.index_in(groups, names).to_numpy(), names, cap, is_per_group)


class ItemRows(NamedTuple):
    """An `ItemFilter`'s ids as rows of a model, with UNKNOWN for those that it lacks."""

    allowed: Indices | None
    excluded: Indices | None
    grouped: Indices | None

    def among(self, rows: Offsets) -> Offsets:
        """Return those of `rows` that are allowed, and not excluded."""
        if self.allowed is not None:
            rows = rows[np.isin(rows, self.allowed)]
        return rows if self.excluded is None else rows[~np.isin(rows, self.excluded)]


class ItemFilter(NamedTuple):
    """The rules on items that hold for every user."""

    allow: pa.Array | None = None
    exclude: pa.Array | None = None
    min_ratings: int = 0
    include_seen: bool = False
    groups: GroupRule | None = None

    def rows(self, known: IdIndex, examples: pa.Array, reporter: Reporter) -> ItemRows:
        """Look the ids up, and warn of unknown ones. Items to allow or to group of which none is
        known raise an InputError. `examples` are some known ids, for those messages."""

        def find(ids: pa.Array | None, verb: str) -> Indices | None:
            if ids is None:
                return None
            is_unknown = (rows := known.find(ids)) == UNKNOWN
            unknown, what = pc.unique(ids.filter(is_unknown)), f"items to {verb}"
            if verb != "exclude" and is_unknown.all():
                cause = none_known(unknown, what, examples)
                raise InputError(f"{NOTHING_LEFT}: {cause}" if verb == "allow" else cause)
            if len(unknown):
                reporter.warn(some_unknown(unknown, len(pc.unique(ids)), what, examples))
            return rows

        grouped = self.groups.items if self.groups else None
        return ItemRows(
            find(self.allow, "allow"), find(self.exclude, "exclude"), find(grouped, "group")
        )

    def groups_at(self, rows: Indices | None, items: int) -> Groups | None:
        """Return the groups of a model's items, given `ItemRows.grouped`."""
        if not self.groups or rows is None:
            return None
        known = rows != UNKNOWN
        entries = np.ones(known.sum(), bool), (rows[known], self.groups.codes[known])
        members = sp.csr_array(entries, (items, len(self.groups.names)))
        return Groups.of(members, self.groups.cap, self.groups.is_per_group)


def some_unknown(unknown: pa.Array, total: int, what: str, examples: pa.Array) -> str:
    return (
        f"the model does not know {len(unknown):,} of the {total:,} {what}, such as "
        f"{listed(unknown[:3])}, and ignores those. Its own ids look like {listed(examples)}"
    )


def none_known(ids: pa.Array, what: str, examples: pa.Array) -> str:
    if not len(ids):
        return f"the list of {what} is empty; check its file"
    return (
        f"the model does not know any of the {len(ids):,} {what}, such as {listed(ids[:3])}; it "
        f"has {listed(examples)}"
    )
