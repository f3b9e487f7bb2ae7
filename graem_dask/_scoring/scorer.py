"""Scores a batch of items for any users: the top k, the scores of pairs, and each term's value."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.candidates import top_k_among
from graem_dask._kernels.dense import pair_products
from graem_dask._kernels.jit import NO_MATRIX, IntMatrix, Matrix, Offsets
from graem_dask._kernels.lists import TOP_K, Selection, select_columns, top_k_columns
from graem_dask._kernels.sparse_product import SparseProduct
from graem_dask._scoring.batches import DenseTerm, Items, SparseTerm, Term, Users


class TopLists(NamedTuple):
    """Top-k lists, with a row for each user, best first. Ties go to the lower item index."""

    scores: Matrix
    items: IntMatrix  # rows of the model; -1 where no item is left

    @staticmethod
    def merged(parts: Iterable["TopLists"], k: int, selection: Selection = TOP_K) -> "TopLists":
        """Merge the same users' lists from several batches of items into their overall top k."""
        so_far = next(parts := iter(parts))
        for part in parts:
            length = min(k, so_far.items.shape[1] + part.items.shape[1])
            best = selection.start(len(part.items), length)
            for lists in (so_far, part):
                best.offer(lists.scores, columns=lists.items)
            so_far = TopLists(*best.ranked())
        return so_far


class Scorer(NamedTuple):
    """Scores a fixed batch of candidate items for any users. The items' vectors are built once and
    never change, so threads may share it."""

    dense: list[DenseTerm]
    sparse: list[SparseTerm]
    items: Items
    item_vectors: Matrix  # the dense terms' item vectors, weighted and stacked as columns

    @staticmethod
    def of(terms: Sequence[Term], items: Items) -> "Scorer":
        """Build a scorer for these items, whose score is the weighted sum of `terms`."""
        dense = [term for term in terms if isinstance(term, DenseTerm)]
        sparse = [term for term in terms if isinstance(term, SparseTerm)]
        vectors = _stack_columns(
            [_weighted(t.of_items(items), t.weight) for t in dense], len(items.rows)
        )
        # The factors are dropped, since `vectors` holds them too.
        return Scorer(dense, sparse, items._replace(factors=NO_MATRIX), vectors)

    def user_vectors(self, users: Users) -> Matrix:
        """Return a vector for each user, whose inner product with a row of `item_vectors` is the
        sum of the dense terms."""
        return _stack_columns([term.of_users(users) for term in self.dense], len(users.bias))

    def top(
        self,
        users: Users,
        k: int,
        banned: sp.csr_array | None,
        candidates: sp.csr_array | None = None,
        selection: Selection = TOP_K,
    ) -> TopLists:
        """Return each user's top k items, as rows of the model. `banned` marks items to leave out
        for each user, and `candidates` the only ones to list. Both have a column for every item of
        the model."""
        rows, vectors = self.items.rows, (self.user_vectors(users), self.item_vectors)
        banned = None if banned is None else select_columns(banned, rows)
        products = [*self.sparse_products(users).values()]
        if candidates is None:
            scores, columns = top_k_columns(*vectors, banned, k, products, selection)
        else:
            left, right = map(np.ascontiguousarray, vectors)
            among = select_columns(candidates, rows)
            scores, columns = top_k_among(left, right, among, banned, k, products, selection)
        return TopLists(scores, np.where(columns < 0, -1, rows[columns]).astype(np.int32))

    def pairs(self, users: Users, rows: Offsets, columns: Offsets) -> NDArray[np.float64]:
        """Return the score of user `rows[n]` of the batch for this scorer's item `columns[n]`, for
        each n."""
        dense = pair_products(self.user_vectors(users), rows, self.item_vectors, columns)
        products = self.sparse_products(users).values()
        return sum((product.at(rows, columns) for product in products), dense)

    def values(self, users: Users, rows: Offsets, columns: Offsets) -> dict[str, Any]:
        """Break the scores of `pairs` down by term: return each term's contribution, by its
        name."""
        values, first = {}, 0
        for term in self.dense:
            left = _stack_columns([term.of_users(users)], len(users.bias))
            right = self.item_vectors[:, first : (first := first + left.shape[1])]
            values[term.name] = pair_products(left, rows, right, columns)
        products = self.sparse_products(users)
        return values | {name: product.at(rows, columns) for name, product in products.items()}

    def sparse_products(self, users: Users) -> dict[str, SparseProduct]:
        """Return each sparse term as a weighted, unevaluated users-by-items product, by its
        name."""
        return {
            term.name: term.product(users, self.items)._replace(weight=term.weight)
            for term in self.sparse
        }


def _weighted(values: Any, weight: float) -> Any:
    return values if weight == 1 else values * weight


def _stack_columns(parts: list[Any], rows: int) -> Matrix:
    """Stack matrices and vectors as the columns of one float32 matrix. A single float32 part is not
    copied, and no part gives a column of zeros."""
    parts = [part if part.ndim == 2 else part[:, None] for part in parts or [np.zeros(rows)]]
    return np.asarray(parts[0], "f4") if len(parts) == 1 else np.hstack(parts, dtype=np.float32)
