"""The users that lists are asked for: those of the model, and those who are folded in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.lists import SparseProduct
from graem_dask._scoring.terms import Users
from graem_dask._serve.predictor import Predictor
from graem_dask._tables.ids import UNKNOWN, among


class FoldedUsers(NamedTuple):
    """Users whose vectors were solved for a history."""

    ids: pa.Array
    vectors: Matrix  # the factors, and the bias last
    history: sp.csr_array
    neighbours: SparseProduct
    warnings: Sequence[str]


class Queries(NamedTuple):
    ids: pa.Array
    rows: Indices  # in the model, or UNKNOWN
    users: Users

    @staticmethod
    def of(
        predictor: Predictor, asked: pa.Array | range, folded: FoldedUsers | None = None
    ) -> "Queries":
        """Users by id; or a range of the folded users, or else of the model's rows. An unknown
        user has the model's row for one."""
        if isinstance(asked, range) and not folded:
            rows = np.arange(asked.start, asked.stop, dtype=np.int32)
            return Queries(predictor.users.ids.take(rows), rows, predictor.user_batch(rows))
        ids = folded.ids[asked.start : asked.stop] if folded and isinstance(asked, range) else asked
        users = predictor.user_batch(rows := predictor.users.ids.find(ids))
        return Queries(
            ids, rows, _with_folded(users, folded, among(ids, folded.ids)) if folded else users
        )


def _with_folded(users: Users, folded: FoldedUsers, at: Indices) -> Users:
    """`at` has each user's row among the folded ones, or UNKNOWN. A folded user's vector and
    neighbours replace the model's, and their history is added to what they have seen."""
    is_folded = (at != UNKNOWN)[:, None]
    vectors = np.where(is_folded, folded.vectors[at], np.column_stack([users.factors, users.bias]))
    neighbours = users.neighbours and SparseProduct(
        sp.hstack(
            [users.neighbours.left * ~is_folded, folded.neighbours.left[at] * is_folded], "csr"
        ),
        sp.vstack([users.neighbours.right, folded.neighbours.right], "csr"),
    )
    (seen := users.seen + (folded.history[at] * is_folded).tocsr()).eliminate_zeros()
    return Users(vectors[:, :-1], vectors[:, -1], seen, neighbours)
