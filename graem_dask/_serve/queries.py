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
from graem_dask._serve.sides import rated_items
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN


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
    def of(predictor: Predictor, asked: pa.Array | range) -> "Queries":
        """Users by id, or some rows of the model. An unknown one has the average user's vector."""
        users = predictor.users
        if isinstance(asked, range):
            rows = np.arange(asked.start, asked.stop, dtype=np.int32)
            return Queries(users.ids.take(rows), users.vectors(rows), rows)
        rows = users.ids.find(asked)
        return Queries(asked, users.vectors(rows), rows)

    def some(self, span: range) -> "Queries":
        own, folded = slice(span.start, span.stop), self.folded
        if folded:
            folded = Folded(folded.mask[own], Bonus(folded.term.left[own], folded.term.right))
        history = None if self.history is None else self.history[own]
        return Queries(self.ids[own], self.vectors[own], self.rows[own], history, (), folded)

    def rated(self, model: StoredModel) -> sp.csr_array:
        rated = rated_items(model, self.rows)
        return rated if self.history is None else rated + self.history

    def neighbours_term(self, terms: NeighbourTerms | None) -> Bonus | None:
        if terms is None or self.folded is None:
            return terms.of_users(self.rows) if terms else None
        return terms.of_users(np.where(self.folded.mask, UNKNOWN, self.rows), self.folded.term)
