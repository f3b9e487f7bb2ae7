"""Notices lists that nearly all hold the same barely rated nodes, as a rating model's can."""

import numpy as np
import pyarrow as pa

from graem_dask._events import Reporter
from graem_dask._settings import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import find, from_stored

_LEAST_LISTS = 20
_FEW_RATINGS = 10


class Crowding:
    def __init__(self, model: StoredModel, side: Side, k: int) -> None:
        self._model, self._side, self._lists = model, side, 0
        self._ratings = model.array(side, "rating_counts").read()
        # Where every node has few ratings, or the lists hold nearly all, there is nothing to say.
        bar = min(_FEW_RATINGS, np.sort(self._ratings)[-min(k, len(self._ratings))] / 4)
        self._rows = np.flatnonzero(self._ratings < bar if 2 * k < len(self._ratings) else [])
        self._ids = from_stored(model.array(side, "ids").read()[self._rows])
        self._appearances = np.zeros(len(self._rows) + 1, np.int64)  # the last takes all others

    def count(self, table: pa.Table) -> pa.Table:
        """Take in some lists, as a table whose second column has their nodes."""
        if len(self._rows):
            self._lists += int((table["rank"].to_numpy() == 1).sum())
            counts = table.column(1).combine_chunks().value_counts()
            np.add.at(
                self._appearances, find(counts.field(0), self._ids), counts.field(1).to_numpy()
            )
        return table

    def report(self, reporter: Reporter) -> None:
        appearances = self._appearances[:-1]
        if self._lists < _LEAST_LISTS or 2 * appearances.max() <= self._lists:
            return
        worst, remedy = int(appearances.argmax()), f"--min-ratings {_FEW_RATINGS} leaves such out"
        if self._model.objective == "rating":
            remedy += ", and a fit with --objective ranking makes far better lists"
        reporter.warn(
            f"the {self._side} {str(self._ids[worst])!r} has {self._ratings[self._rows[worst]]} "
            f"rating(s), but is in {appearances[worst]:,} of the {self._lists:,} lists; {remedy}"
        )
