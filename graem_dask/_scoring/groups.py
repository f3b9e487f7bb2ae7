"""Items in groups, such as brands: a cap on each group in a list, or a list for each group."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._kernels.groups import NO_GROUP, CappedTopK, TopKByGroup, within_caps
from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._kernels.lists import TOP_K, Selection
from graem_dask._kernels.sparse import as_rows
from graem_dask._scoring.scorer import TopLists

# `rank(k, select, merge)` returns top-k lists. `select(items)` is the Selection for one batch of
# the model's items, and `merge` the one that joins the batches' lists.
Ranker = Callable[[int, Callable[[Offsets | Indices], Selection], Selection], TopLists]

_DEEPER = 4


class Groups(NamedTuple):
    members: sp.csr_array  # items by groups
    classes: Indices  # a number for each distinct set of groups, or NO_GROUP
    cap: int | None  # on a group's items in a list
    is_per_group: bool

    @staticmethod
    def of(members: sp.csr_array, cap: int | None, is_per_group: bool) -> "Groups":
        """`members` must have sorted, distinct indices."""
        classes = np.full(members.shape[0], NO_GROUP, np.int32)
        counts = np.diff(members.indptr)
        classes[counts == 1] = members.indices[members.indptr[:-1][counts == 1]]
        numbers: dict[bytes, int] = {}
        for item in np.flatnonzero(counts > 1):
            groups = members.indices[members.indptr[item] : members.indptr[item + 1]].tobytes()
            classes[item] = numbers.setdefault(groups, members.shape[1] + len(numbers))
        return Groups(members, classes, cap, is_per_group)

    def top(self, rank: Ranker, k: int) -> TopLists:
        """Return the lists under this rule. Per group, each user has a row for each group."""
        count = self.members.shape[1]
        if self.is_per_group:
            return rank(min(k, self.cap or k), self._by_group, TOP_K)
        assert self.cap is not None
        merging = self._capped(np.arange(len(self.classes)))._replace(order=None)
        if self.classes.max() < count:
            return rank(k, self._capped, merging)
        # An item in several groups can be ruled out by any of them, so more must be looked at.
        depth = _DEEPER * k
        while True:
            scores, items = rank(depth, self._capped, merging)
            kept = within_caps(items, as_rows(self.members), count, self.cap)
            is_short = ((kept >= 0).sum(axis=1) < k) & (items[:, -1] >= 0)
            if not is_short.any() or depth >= len(self.classes):
                first = np.argsort(kept < 0, kind="stable")[:, :k]
                rows = np.arange(len(kept))[:, None]
                return TopLists(scores[rows, first], kept[rows, first])
            depth *= _DEEPER

    def _capped(self, items: Offsets | Indices) -> Selection:
        assert self.cap is not None
        start = partial(CappedTopK, groups=(classes := self.classes[items]), cap=self.cap)
        return Selection(start, np.argsort(classes, kind="stable").astype(np.int32))

    def _by_group(self, items: Offsets | Indices) -> Selection:
        members = as_rows(self.members).some(items)
        return Selection(partial(TopKByGroup, members=members, groups=self.members.shape[1]))
