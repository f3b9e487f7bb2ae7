"""The users that a ranking is asked for, and the items that each of them has rated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.lists import Bonus
from graem_dask._serve.neighbours import NeighbourTerms
from graem_dask._serve.predictor import Predictor
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN, find

_ENTRIES_AT_ONCE = 2**22


class Folded(NamedTuple):
    """Which of the queries were folded in, and their neighbours' term."""

    mask: NDArray[np.bool_]
    term: Bonus


class Queries(NamedTuple):
    ids: pa.Array
    vectors: Matrix  # the factors, and the bias last
    rows: Indices  # in the model, or UNKNOWN
    history: sp.csr_array | None = None  # what they have rated beside what the model knows
    warnings: Sequence[str] = ()
    folded: Folded | None = None

    @staticmethod
    def of(predictor: Predictor, ids: pa.Array | None) -> "Queries":
        """By default every user. An unknown one has the vector of the average user."""
        users = predictor.users
        rows = np.arange(len(users.ids), dtype=np.int32) if ids is None else find(ids, users.ids)
        return Queries(users.ids if ids is None else ids, users.vectors(rows), rows)

    def rated(self, model: StoredModel, span: range) -> sp.csr_array:
        rated = rated_items(model, self.rows[span.start : span.stop])
        return rated if self.history is None else rated + self.history[span.start : span.stop]

    def bonus(self, terms: NeighbourTerms | None, span: range, rated: sp.csr_array) -> Bonus | None:
        some = slice(span.start, span.stop)
        if terms is None or self.folded is None:
            return terms.bonus(self.rows[some], rated) if terms else None
        mask, (left, right) = self.folded
        rows = np.where(mask[some], UNKNOWN, self.rows[some])
        return terms.bonus(rows, rated, Bonus(left[some], right))


def rated_items(model: StoredModel, rows: Indices) -> sp.csr_array:
    """What these users rated in training, as a boolean matrix. It reads only what it needs."""
    items, known = model.summary["items"], np.unique(rows[rows != UNKNOWN])
    parts = []
    if len(known):
        indptr = model.array("user", "rated/indptr").read(int(known[0]), int(known[-1]) + 2)
        cuts = np.flatnonzero(np.diff(indptr[known - known[0]] // _ENTRIES_AT_ONCE)) + 1
        for some in np.split(known - known[0], cuts):
            offsets = indptr[some[0] : some[-1] + 2]
            indices = model.array("user", "rated/indices").read(int(offsets[0]), int(offsets[-1]))
            arrays = np.ones(len(indices), bool), indices, offsets - offsets[0]
            parts.append(sp.csr_array(arrays, (len(offsets) - 1, items))[some - some[0]])
    stacked = sp.vstack([*parts, sp.csr_array((1, items), dtype=bool)], format="csr")
    return stacked[np.where(rows == UNKNOWN, len(known), np.searchsorted(known, rows))]
