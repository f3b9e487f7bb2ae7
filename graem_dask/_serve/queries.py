"""The users to recommend for: those that the model knows, and those that are folded in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._ids.arrays import UNKNOWN, positions_in
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.sparse_product import SparseProduct
from graem_dask._scoring.batches import Users
from graem_dask._serve.folding.history import History, with_history
from graem_dask._serve.predictor import Predictor


class FoldedUsers(NamedTuple):
    """The result of fold-in: users whose vectors were solved from a history, with the model
    fixed."""

    ids: pa.Array
    is_changed: NDArray[np.bool_]  # the others are known, and nothing usable was given for them
    vectors: Matrix  # the factors, and the bias last
    history: History
    neighbours: SparseProduct
    warnings: Sequence[str]

    def positions(self, ids: pa.Array) -> Indices:
        """Return each user's row here, or UNKNOWN for one whom the model serves as stored."""
        positions = positions_in(ids, self.ids)
        return np.where(np.append(self.is_changed, False)[positions], positions, UNKNOWN)


class Queries(NamedTuple):
    """A batch of users to recommend for, with all that the scorer reads of them."""

    ids: pa.Array
    rows: Indices  # in the model, or UNKNOWN
    users: Users
    positions: Indices  # among the folded-in users, or UNKNOWN

    @staticmethod
    def of(
        predictor: Predictor, asked: pa.Array | range, folded: FoldedUsers | None = None
    ) -> "Queries":
        """Look up a batch of users, who are given as ids or as a range of the model's rows. An
        unknown user gets the model's cold-start row."""
        if isinstance(asked, range):
            rows = np.arange(asked.start, asked.stop, dtype=np.int32)
            ids = predictor.users.ids.take(rows)
        else:
            ids, rows = asked, predictor.users.ids.find(asked)
        positions = folded.positions(ids) if folded else np.full(len(rows), UNKNOWN, np.int32)
        if folded and (positions != UNKNOWN).any():
            # Item links depend on the history, so they are read once that is complete.
            stored = predictor._replace(successors=None, co_occurring=None).user_batch(rows)
            users = predictor.with_item_links(_with_folded(stored, folded, positions))
        else:
            users = predictor.user_batch(rows)
        return Queries(ids, rows, users, positions)


def rows_replaced(stored: sp.csr_array, folded: sp.csr_array, positions: Indices) -> sp.csr_array:
    """Return `stored`, with the row `positions[n]` of `folded` in place of its row n, unless that
    position is UNKNOWN."""
    is_folded, count = positions != UNKNOWN, len(positions)
    chosen = np.where(is_folded, count - 1 + np.cumsum(is_folded), np.arange(count))
    return sp.vstack([stored, folded[positions[is_folded]]], "csr")[chosen]


def _with_folded(users: Users, folded: FoldedUsers, positions: Indices) -> Users:
    """Return `users` with each folded-in user's vector, events and neighbours in place of the
    model's, and their history added to their seen and disliked items."""
    is_folded, nothing = (positions != UNKNOWN)[:, None], sp.csr_array(users.seen.shape, dtype="f4")
    stored = np.column_stack([users.factors, users.bias])
    vectors = np.where(is_folded, folded.vectors[positions], stored)
    neighbours = users.neighbours and SparseProduct(
        sp.hstack(
            [users.neighbours.left * ~is_folded, folded.neighbours.left[positions] * is_folded],
            "csr",
        ),
        sp.vstack([users.neighbours.right, folded.neighbours.right], "csr"),
    )
    ratings = rows_replaced(nothing, folded.history.ratings, positions)
    disliked = rows_replaced(nothing, folded.history.disliked, positions)
    if users.events is not None:
        users = users._replace(events=rows_replaced(users.events, folded.history.events, positions))
    users = users._replace(factors=vectors[:, :-1], bias=vectors[:, -1], neighbours=neighbours)
    return with_history(users, ratings, disliked)
