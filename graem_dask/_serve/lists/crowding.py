"""Detects barely rated nodes that appear in most top-k lists, as can happen with a rating model."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from graem_dask._ids.index import IdIndex
from graem_dask._kernels.jit import IntMatrix
from graem_dask._progress import Reporter
from graem_dask._serve.objectives import served_objective
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.messages import listed

_MIN_LISTS = 20
_FEW_RATINGS = 10
_COMMON = 0.1  # a node in a smaller share of a block's lists is not counted there


@dataclass
class ListConcentration:
    """Counts how many top-k lists each frequently listed node appears in."""

    lists: int = 0
    appearances: Counter[int] = field(default_factory=Counter)  # by row of the model

    @staticmethod
    def of(lists: IntMatrix) -> "ListConcentration":
        """Count the nodes that are in at least a tenth of a batch's lists. `lists` has a row of
        nodes for each query, padded with -1."""
        rows, counts = np.unique(lists[lists >= 0], return_counts=True)
        common = counts >= _COMMON * len(lists)
        appearances = zip(rows[common].tolist(), counts[common].tolist(), strict=True)
        return ListConcentration(len(lists), Counter(dict(appearances)))

    def add(self, other: "ListConcentration") -> None:
        self.lists += other.lists
        self.appearances += other.appearances

    def report(self, model: StoredModel, side: Side, k: int, reporter: Reporter) -> None:
        """Warn if a node with few ratings is in over half of the lists, and suggest a remedy. Few
        means under 10, and under a quarter of the k-th highest rating count."""
        rows = [row for row, count in self.appearances.most_common() if 2 * count > self.lists]
        # Where the lists hold nearly all nodes, or every node has few ratings, it means nothing.
        if not rows or self.lists < _MIN_LISTS or 2 * k >= model.size(side):
            return
        stored, top_counts = model.array(side, "rating_counts"), np.zeros(0, np.int64)
        for chunk in stored.open():
            top_counts = np.sort(np.append(top_counts, chunk))[-k:]
        ratings = stored.take(np.array(rows))
        if not (is_rare := ratings < min(_FEW_RATINGS, top_counts[0] / 4)).any():
            return
        row, remedy = rows[is_rare.argmax()], f"--min-ratings {_FEW_RATINGS} leaves such out"
        remedy += served_objective(model).advice_on_lists
        reporter.warn(
            f"the {side} {listed(IdIndex.of(model, side).take(np.array([row])))} has "
            f"{ratings[is_rare.argmax()]} rating(s), but is in {self.appearances[row]:,} of the "
            f"{self.lists:,} lists; {remedy}"
        )
