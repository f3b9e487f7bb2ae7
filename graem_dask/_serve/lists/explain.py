"""Why an item is in a list: the term that lifts it most, and the user's own item without which its
score would fall most.

For the factors, that fall follows from the user's least-squares problem `A u = sum of c_j y_j z_j`,
as in section 5 of Hu, Koren and Volinsky (2008). By Sherman and Morrison, item i loses

    c_j (y_j - u . z_j) (z_i^T A^-1 z_j) / (1 - c_j z_j^T A^-1 z_j)

without the rating j. The sparse terms are computed again without j, for the few likeliest j.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._ids.arrays import UNKNOWN
from graem_dask._kernels.jit import Indices, Offsets, Vector
from graem_dask._kernels.ordering import distinct_and_places
from graem_dask._kernels.sparse import as_rows
from graem_dask._kernels.sparse_product import SparseProduct
from graem_dask._scoring.batches import Users
from graem_dask._scoring.scorer import Scorer
from graem_dask._serve.folding.edges import uses_graph
from graem_dask._serve.folding.fold_in import Solver, solver_for
from graem_dask._serve.folding.history import History
from graem_dask._serve.folding.relaxation import FoldIn
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.queries import FoldedUsers, Queries, rows_replaced
from graem_dask._serve.sides import StoredMatrix
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel

# Each reason, with how its terms' names begin.
REASONS = {
    "taste": ("factors",),
    "well_rated": ("item_bias",),
    "trending": ("trend", "count", "cold_start_trend"),
    "popular": ("cold_start",),
    "together": ("co_occurrence",),
    "follows": ("after",),
    "similar": ("like", "item_neighbour"),
    "friends": ("user_neighbour",),
    "repeat": ("own",),
}
_LIKELIEST = 4
_SAMPLED_ITEMS = 4096


class _Pairs(NamedTuple):
    """Distinct pairs of a batch's user and a scorer's item, sorted, with each user's range."""

    users: Offsets
    columns: Offsets
    indptr: Offsets


class Explainer(NamedTuple):
    model: StoredModel
    solver: Solver
    mean_item: Vector  # of `Scorer.item_vectors`, over the catalogue

    @staticmethod
    def of(model: StoredModel, predictor: Predictor) -> "Explainer":
        sample = np.arange(0, size := predictor.items.size, -(-size // _SAMPLED_ITEMS))
        mean_item = predictor.scorer(sample).item_vectors.mean(axis=0)
        return Explainer(model, solver_for(model, predictor, "user"), mean_item)

    def explain(
        self,
        predictor: Predictor,
        queries: Queries,
        folded: FoldedUsers | None,
        users: Offsets,
        items: Indices,
    ) -> tuple[pa.Array, pa.Array]:
        """Return the reason and the `because` item for each pair of a user of the batch, by
        position, and a row of the model's items."""
        if not len(items):
            return pa.array([], pa.large_string()), predictor.items.examples[:0]
        rows, columns = distinct_and_places(items)
        keys, places = np.unique(users * len(rows) + columns, return_inverse=True)
        users, columns = np.divmod(keys, len(rows))
        pairs = _Pairs(users, columns, users.searchsorted(np.arange(len(queries.rows) + 1)))
        scorer, batch = predictor.scorer(rows), queries.users
        batch = batch._replace(seen=batch.seen.sorted_indices())
        losses = self._factor_losses(
            predictor, queries._replace(users=batch), folded, scorer, pairs
        )
        because = _most_missed(scorer, batch, pairs, losses)[places]
        ids = predictor.items.ids.take(because.clip(0))
        nulls = pa.array(np.arange(len(ids)), mask=because == UNKNOWN)
        return self._reasons(scorer, batch, pairs).take(places), ids.take(nulls)

    def _reasons(self, scorer: Scorer, users: Users, pairs: _Pairs) -> pa.Array:
        """Return the reason whose terms lift each item furthest above the average item."""
        centred = scorer._replace(item_vectors=scorer.item_vectors - self.mean_item)
        lifts: dict[str, Array] = {}
        for name, values in centred.values(users, pairs.users, pairs.columns).items():
            if reason := next(
                (r for r, starts in REASONS.items() if name.startswith(starts)), None
            ):
                lifts[reason] = values + lifts.get(reason, 0)
        # A term that is 0, as the factors' is for an unknown user, put nothing there.
        best = np.argmax([np.where(lift == 0, -np.inf, lift) for lift in lifts.values()], axis=0)
        return pa.array([*lifts], pa.large_string()).take(best)

    def _factor_losses(
        self,
        predictor: Predictor,
        queries: Queries,
        folded: FoldedUsers | None,
        scorer: Scorer,
        pairs: _Pairs,
    ) -> list[Array]:
        """Return a matrix for each user: what each listed item's dense terms lose, in a column,
        without each seen item, in a row."""
        folding, users = self._fold_in_problem(predictor, queries, folded), queries.users
        ratings, items, seen = folding.ratings, predictor.items, users.seen
        shapes = zip(np.diff(seen.indptr), np.diff(pairs.indptr), strict=True)
        losses = [np.zeros(shape) for shape in shapes]
        if not ratings.nnz:
            return losses
        equations = self.solver.equations(folding)
        places = folding.rated.searchsorted(ratings.indices)
        own, listed = (items.vectors(rows) for rows in (folding.rated, scorer.items.rows))
        targets = predictor.scaling.standardise(ratings.data)
        if predictor.objective.predicts_ratings:
            targets = targets - own[places, -1]
        else:
            targets = np.ones_like(targets)
        own[:, -1] = listed[:, -1] = 1
        vectors = np.column_stack([users.factors, users.bias])
        own_z, listed_z = (rows[:, : folding.columns] @ equations.basis for rows in (own, listed))
        diagonals = np.broadcast_to(equations.diagonal, (len(losses), folding.columns))
        for user, diagonal in enumerate(diagonals.astype(float)):
            some = slice(*ratings.indptr[user : user + 2])
            if not (losses[user].size and len(at := places[some])):
                continue
            weights, design = equations.weights[some].astype(float), own_z[at].astype(float)
            wanted = listed_z[pairs.columns[slice(*pairs.indptr[user : user + 2])]]
            solved, leverages = _solve(wanted, design, weights, diagonal)
            errors = targets[some] - own[at] @ vectors[user]
            pulls = design * (weights * errors / (1 - leverages).clip(1e-9))[:, None]
            if equations.offsets is not None:
                pulls += equations.offsets[at] * diagonal / len(at) ** 0.5
            among_seen = _row(seen, user).searchsorted(ratings.indices[some])
            losses[user][among_seen] = pulls @ solved.T
        return losses

    def _fold_in_problem(
        self, predictor: Predictor, queries: Queries, folded: FoldedUsers | None
    ) -> FoldIn:
        """Return the problem whose solution is these users' vectors."""
        model, rows, positions = self.model, queries.rows, queries.positions
        stored = np.where(positions == UNKNOWN, rows, UNKNOWN)
        history = History.of(model, predictor._replace(events=None), stored)[:2]
        ratings, weights = (
            rows_replaced(part, folded.history[at], positions) if folded else part
            for at, part in enumerate(history)
        )
        graph = sp.csr_array((len(rows), predictor.users.size))
        if uses_graph(model, "user"):
            graph = StoredMatrix(model, "user", "graph")[rows]
        graph.resize(len(rows), predictor.users.size + len(rows))
        return replace(FoldIn.of(model, predictor, ratings, graph), weights=weights.data)


def _solve(rows: Array, design: Array, weights: Array, diagonal: Array) -> tuple[Array, Array]:
    """Return `rows A^-1` and each rating's leverage `c_j z_j^T A^-1 z_j`, for
    `A = diag(diagonal) + design^T diag(weights) design`. With few ratings, Woodbury's identity
    leaves a smaller matrix to invert."""
    scales = diagonal**-0.5
    scaled, rows = design * scales * weights[:, None] ** 0.5, rows * scales
    if len(design) >= len(diagonal):
        inverse = np.linalg.inv(scaled.T @ scaled + np.eye(len(diagonal)))
        return rows @ inverse * scales, (scaled @ inverse * scaled).sum(axis=1)
    inverse = np.linalg.inv(scaled @ scaled.T + np.eye(len(design)))
    return (rows - rows @ scaled.T @ inverse @ scaled) * scales, 1 - inverse.diagonal()


def _row(matrix: sp.csr_array, row: int) -> Indices:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]


def _most_missed(scorer: Scorer, users: Users, pairs: _Pairs, of_factors: list[Array]) -> Indices:
    """Return the seen item whose loss lowers each pair's score most, or UNKNOWN if none does."""
    products = {n: p for n, p in scorer.sparse_products(users).items() if p.sources is not None}
    firsts = np.cumsum([0, *(matrix.size for matrix in of_factors)])
    shares = np.zeros(firsts[-1])
    for product in products.values():
        shares += np.bincount(*_shares(product, users.seen, pairs, firsts), firsts[-1])
    likeliest = np.full((len(pairs.users), _LIKELIEST), UNKNOWN, np.int32)
    losses = np.full(likeliest.shape, -np.inf)
    for user, dense in enumerate(of_factors):
        rough = dense + shares[firsts[user] : firsts[user + 1]].reshape(dense.shape)
        best = np.argsort(-rough, axis=0)[:_LIKELIEST]
        cells = slice(*pairs.indptr[user : user + 2]), slice(len(best))
        likeliest[cells] = _row(users.seen, user)[best].T
        losses[cells] = np.take_along_axis(dense, best, 0).T
    is_tried = likeliest != UNKNOWN
    if products and is_tried.any():
        scorer = scorer._replace(sparse=[term for term in scorer.sparse if term.name in products])
        tried = np.nonzero(is_tried)[0]
        width = users.seen.shape[1]
        keys, rows = np.unique(
            pairs.users[tried] * width + likeliest[is_tried], return_inverse=True
        )
        lesser = scorer.sparse_products(_without(users, *np.divmod(keys, width)))
        for name, product in products.items():
            whole = product.at(pairs.users, pairs.columns)[tried]
            losses[is_tried] += whole - lesser[name].at(rows, pairs.columns[tried])
    best = losses.argmax(axis=1)[:, None]
    return np.where(losses.max(axis=1) > 0, np.take_along_axis(likeliest, best, 1)[:, 0], UNKNOWN)


def _shares(
    product: SparseProduct, seen: sp.csr_array, pairs: _Pairs, firsts: Offsets
) -> tuple[Offsets, Any]:
    """Return what each seen item adds to a sparse term, and its place in the users' flattened
    matrices, which begin at `firsts`."""
    assert product.sources is not None
    left, right = as_rows(product.left), as_rows(product.right)
    numbers = np.full((seen.shape[0], product.right.shape[1]), -1, np.int32)
    numbers[pairs.users, pairs.columns] = np.arange(len(pairs.users))
    read, owners = right.some(left.indices), left.owners().astype(np.int64)
    of_left, entries = read.owners(), read.entries()
    found = numbers[owners[of_left], right.indices[entries]]
    of_left, entries, found = of_left[found >= 0], entries[found >= 0], found[found >= 0]
    values = left.values[of_left].astype(float) * right.values[entries]
    if product.takes_root:
        totals = np.bincount(found, values)[found]
        values = np.sqrt(totals) - np.sqrt((totals - values).clip(0))
    users, width = owners[of_left], seen.shape[1]
    seen_keys = as_rows(seen).owners().astype(np.int64) * width + seen.indices
    own = seen_keys.searchsorted(users * width + product.sources[left.indices[of_left]])
    rows, columns = own - seen.indptr[users], found - pairs.indptr[users]
    return firsts[users] + rows * np.diff(pairs.indptr)[users] + columns, product.weight * values


def _without(users: Users, rows: Offsets, items: Offsets) -> Users:
    """Return the users at `rows`, each without the seen item at the same place in `items`."""

    def less(matrix: sp.csr_array) -> sp.csr_array:
        chosen = as_rows(matrix).some(rows).packed()
        return chosen.where(chosen.indices != items[chosen.owners()]).as_scipy(matrix.shape[1])

    events = None if users.events is None else less(users.events)
    return users._replace(bias=users.bias[rows], seen=less(users.seen), events=events)
