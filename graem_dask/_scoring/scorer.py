"""Scores a batch of items for any users: the top k, the scores of pairs, and each term's value."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.dense import pair_products
from graem_dask._kernels.jit import NO_MATRIX, IntMatrix, Matrix, Offsets
from graem_dask._kernels.lists import SparseProduct, best_columns, some_columns
from graem_dask._kernels.top_k import TopK
from graem_dask._scoring.terms import DenseTerm, Items, SparseTerm, Term, Users


class TopLists(NamedTuple):
    """A row for each user, best first. Of equal scores, the lower item comes first."""

    scores: Matrix
    items: IntMatrix  # rows of the model; -1 where no item is left

    @staticmethod
    def merged(parts: Iterable["TopLists"], k: int) -> "TopLists":
        """The top k of the same users' lists from several batches of items."""
        so_far = next(parts := iter(parts))
        for part in parts:
            best = TopK(len(part.items), min(k, so_far.items.shape[1] + part.items.shape[1]))
            for lists in (so_far, part):
                best.offer(lists.scores, columns=lists.items)
            so_far = TopLists(*best.ranked())
        return so_far


class Scorer(NamedTuple):
    """It does the items' part of the work once, and never changes, so threads may share it."""

    dense: list[DenseTerm]
    sparse: list[SparseTerm]
    items: Items
    item_vectors: Matrix  # the dense terms' side by side, with their weights

    @staticmethod
    def of(terms: Sequence[Term], items: Items) -> "Scorer":
        dense = [term for term in terms if isinstance(term, DenseTerm)]
        sparse = [term for term in terms if isinstance(term, SparseTerm)]
        vectors = _side_by_side([_weighted(term.of_items(items), term.weight) for term in dense])
        return Scorer(
            dense, sparse, items._replace(factors=NO_MATRIX), vectors
        )  # one copy is enough

    def user_vectors(self, users: Users) -> Matrix:
        """Their product with `item_vectors` is the sum of the dense terms."""
        return _side_by_side([term.of_users(users) for term in self.dense])

    def top(self, users: Users, k: int, banned: sp.csr_array | None) -> TopLists:
        """Each user's k best items but for `banned`, which has a column for all of the model's."""
        rows, vectors = self.items.rows, (self.user_vectors(users), self.item_vectors)
        banned = None if banned is None else some_columns(banned, rows)
        scores, columns = best_columns(*vectors, banned, k, [*self._products(users).values()])
        return TopLists(scores, np.where(columns < 0, -1, rows[columns]).astype(np.int32))

    def pairs(self, users: Users, rows: Offsets, columns: Offsets) -> NDArray[np.float64]:
        """The score of `users[rows[n]]` for `items[columns[n]]`, for each n."""
        dense = pair_products(self.user_vectors(users), rows, self.item_vectors, columns)
        return sum((term.at(rows, columns) for term in self._products(users).values()), dense)

    def values(self, users: Users, rows: Offsets, columns: Offsets) -> dict[str, Any]:
        """What each term adds to those scores, by its name."""
        values, first = {}, 0
        for term in self.dense:
            left = _side_by_side([term.of_users(users)])
            right = self.item_vectors[:, first : (first := first + left.shape[1])]
            values[term.name] = pair_products(left, rows, right, columns)
        return values | {
            name: term.at(rows, columns) for name, term in self._products(users).items()
        }

    def _products(self, users: Users) -> dict[str, SparseProduct]:
        return {
            term.name: term.product(users, self.items)._replace(weight=term.weight)
            for term in self.sparse
        }


def _weighted(values: Any, weight: float) -> Any:
    return values if weight == 1 else values * weight


def _side_by_side(parts: list[Any]) -> Matrix:
    """Matrices and vectors as one float32 matrix. A lone one is not copied."""
    parts = [part if part.ndim == 2 else part[:, None] for part in parts]
    return np.asarray(parts[0], "f4") if len(parts) == 1 else np.hstack(parts, dtype=np.float32)
