"""Notices lists that nearly all hold the same barely rated nodes, as a rating model's can."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from graem_dask._kernels.jit import IntMatrix
from graem_dask._progress import Reporter
from graem_dask._serve.objectives import served_objective
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.id_index import IdIndex
from graem_dask._tables.messages import listed

_LEAST_LISTS = 20
_FEW_RATINGS = 10
_COMMON = 0.1  # a node in a smaller share of a block's lists is not counted there


@dataclass
class Crowding:
    lists: int = 0
    appearances: Counter[int] = field(default_factory=Counter)  # by row of the model

    @staticmethod
    def of(lists: IntMatrix) -> "Crowding":
        rows, counts = np.unique(lists[lists >= 0], return_counts=True)
        common = counts >= _COMMON * len(lists)
        appearances = zip(rows[common].tolist(), counts[common].tolist(), strict=True)
        return Crowding(len(lists), Counter(dict(appearances)))

    def add(self, other: "Crowding") -> None:
        self.lists += other.lists
        self.appearances += other.appearances

    def report(self, model: StoredModel, side: Side, k: int, reporter: Reporter) -> None:
        rows = [row for row, count in self.appearances.most_common() if 2 * count > self.lists]
        # Where the lists hold nearly all nodes, or every node has few ratings, it means nothing.
        if not rows or self.lists < _LEAST_LISTS or 2 * k >= model.size(side):
            return
        stored, most = model.array(side, "rating_counts"), np.zeros(0, np.int64)
        for chunk in stored.open():
            most = np.sort(np.append(most, chunk))[-k:]
        ratings = stored.take(np.array(rows))
        if not (is_rare := ratings < min(_FEW_RATINGS, most[0] / 4)).any():
            return
        row, remedy = rows[is_rare.argmax()], f"--min-ratings {_FEW_RATINGS} leaves such out"
        remedy += served_objective(model).advice_on_lists
        reporter.warn(
            f"the {side} {listed(IdIndex.of(model, side).take(np.array([row])))} has "
            f"{ratings[is_rare.argmax()]} rating(s), but is in {self.appearances[row]:,} of the "
            f"{self.lists:,} lists; {remedy}"
        )
