"""The users to recommend for: those that the model knows, and those that are folded in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.lists import SparseProduct
from graem_dask._scoring.batches import Users
from graem_dask._serve.predictor import Predictor
from graem_dask._tables.ids import UNKNOWN, positions_in


class FoldedUsers(NamedTuple):
    """The result of fold-in: users whose vectors were solved from a history, with the model
    fixed."""

    ids: pa.Array
    vectors: Matrix  # the factors, and the bias last
    history: sp.csr_array
    events: sp.csr_array  # as `Users.events`
    disliked: sp.csr_array
    neighbours: SparseProduct
    warnings: Sequence[str]


class Queries(NamedTuple):
    """A batch of users to recommend for, with all that the scorer reads of them."""

    ids: pa.Array
    rows: Indices  # in the model, or UNKNOWN
    users: Users

    @staticmethod
    def of(
        predictor: Predictor, asked: pa.Array | range, folded: FoldedUsers | None = None
    ) -> "Queries":
        """Look up a batch of users. `asked` is their ids, or a range: of the folded-in users if
        there are any, and else of the model's rows. An unknown user gets the model's cold-start
        row."""
        if isinstance(asked, range) and not folded:
            rows = np.arange(asked.start, asked.stop, dtype=np.int32)
            return Queries(predictor.users.ids.take(rows), rows, predictor.user_batch(rows))
        ids = folded.ids[asked.start : asked.stop] if folded and isinstance(asked, range) else asked
        users = predictor.user_batch(rows := predictor.users.ids.find(ids))
        if folded:
            users = _with_folded(users, folded, positions := positions_in(ids, folded.ids))
            if users.events is not None:
                chosen = np.where(positions == UNKNOWN, np.arange(len(ids)), len(ids) + positions)
                users = users._replace(
                    events=sp.vstack([users.events, folded.events], "csr")[chosen]
                )
            users = predictor.with_item_links(users)
        return Queries(ids, rows, users)


def _with_folded(users: Users, folded: FoldedUsers, positions: Indices) -> Users:
    """Return `users` with each folded-in user's vector and neighbours in place of the model's, and
    their history added to their seen items. `positions` has each user's row in `folded`, or
    UNKNOWN."""
    is_folded = (positions != UNKNOWN)[:, None]
    stored = np.column_stack([users.factors, users.bias])
    vectors = np.where(is_folded, folded.vectors[positions], stored)
    neighbours = users.neighbours and SparseProduct(
        sp.hstack(
            [users.neighbours.left * ~is_folded, folded.neighbours.left[positions] * is_folded],
            "csr",
        ),
        sp.vstack([users.neighbours.right, folded.neighbours.right], "csr"),
    )
    (seen := users.seen + (folded.history[positions] * is_folded).tocsr()).eliminate_zeros()
    (disliked := (folded.disliked[positions] * is_folded).tocsr()).eliminate_zeros()
    users = users._replace(
        disliked=disliked if users.disliked is None else disliked + users.disliked
    )
    return users._replace(
        factors=vectors[:, :-1], bias=vectors[:, -1], seen=seen, neighbours=neighbours
    )
