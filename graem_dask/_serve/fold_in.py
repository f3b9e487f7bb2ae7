"""Factors for users from their own ratings and edges, with everything else held as it is.

This is the users' half-step for those rows alone, under the prior that the model was fitted with.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._events import Reporter
from graem_dask._model.bayes.chain import LEVEL_SHAPES
from graem_dask._model.rating.prior import by_column
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._serve.history import history_graph, history_ratings
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.queries import Queries, rated_items
from graem_dask._store.model import Scaling, StoredModel
from graem_dask._tables.ids import UNKNOWN, find, text
from graem_dask._tables.reader import Table

Floats = NDArray[np.float64]

_MOST_ROUNDS, _SETTLED = 200, 1e-5
_LEVEL_ROUNDS = 4


class _Prior(NamedTuple):
    """Over the columns, with the bias last."""

    ridge: Floats  # a precision matrix
    weight: Floats
    mean: Floats
    item_precisions: Floats  # of each item's ratings
    term: Floats | None = None  # the sampler's rated-items term


def fold_in(
    model: StoredModel,
    predictor: Predictor,
    history: Table,
    edges: Table | None,
    asked: pa.Array | None,
) -> Queries:
    """The users of `history`, or else those that are `asked` for, of whom some may be in it."""
    reporter = Reporter()
    ids, ratings = history_ratings(history, predictor, reporter)
    rows = find(ids, predictor.users.ids)
    graph = history_graph(model, predictor, ids, rows, edges, reporter)
    vectors = _solve(model, predictor, ratings, graph).astype(np.float32)
    rated = sp.csr_array(
        (np.ones(ratings.nnz, bool), ratings.indices, ratings.indptr), ratings.shape
    )
    if asked is None:
        return Queries(ids, vectors, rows, rated, reporter.warnings)
    known, at = Queries.of(predictor, asked), find(text(asked), text(ids))
    vectors = np.where((at == UNKNOWN)[:, None], known.vectors, vectors[at])
    rated = sp.vstack([rated, sp.csr_array((1, rated.shape[1]), dtype=bool)], format="csr")[at]
    return Queries(asked, vectors, known.rows, rated, reporter.warnings)


def _prior(model: StoredModel, stranger: Floats, items: int) -> _Prior:
    columns = len(stranger)
    if not model.has("user", "prior/ridge"):
        hyper = Hyperparameters(model.summary["ridge"], model.summary["graph_weight"])
        ridge, weight = (
            np.diag(part.astype(float)) for part in by_column(hyper, columns, model.scaling.biased)
        )
        return _Prior(ridge, weight, np.zeros(columns), np.ones(items))
    ridge, weight = (
        model.array("user", f"prior/{n}").read().astype(float) for n in ("ridge", "graph_weight")
    )
    noise = model.group.array("noise").read()[0] * model.array("item", "variance/noise").read()
    term = None
    if model.has("item", "rated_term/factors"):
        parts = (model.array("item", f"rated_term/{name}").read() for name in ("factors", "bias"))
        term = np.column_stack(list(parts))[:, :columns]
    return _Prior(ridge, weight, stranger, 1 / noise.astype(float), term)


def _solve(
    model: StoredModel, predictor: Predictor, ratings: sp.csr_array, graph: sp.csr_array
) -> Floats:
    """Solve for each user's factors less their rated-items term, which is what the prior is on."""
    scaling, is_sampled = model.scaling, model.has("user", "prior/ridge")
    items, count = predictor.items.vectors()[:-1].astype(float), len(predictor.users.ids)
    stranger = predictor.users.vectors([UNKNOWN])[0].astype(float)
    columns = items.shape[1] - (not scaling.biased)
    prior = _prior(model, stranger[:columns], len(items))
    offsets = _offsets(ratings, prior.term, columns)
    grams, sums, squares = _normal_equations(ratings, items, offsets, prior, scaling)

    neighbours = np.unique(graph.indices[graph.indices < count]).astype(np.int32)
    their_offsets = _offsets(rated_items(model, neighbours), prior.term, columns)
    rest = predictor.users.vectors(neighbours)[:, :columns] - their_offsets
    if is_sampled and graph.nnz:
        graph = _normalised(graph, model)
    pull = graph[:, neighbours] @ rest @ prior.weight + prior.mean @ prior.ridge
    stiffness = prior.ridge + graph.sum(axis=1)[:, None, None] * prior.weight
    among, counts = graph[:, count:], np.diff(ratings.indptr)
    solution, levels = np.zeros_like(sums), np.ones(len(sums))
    for _ in range(_LEVEL_ROUNDS if is_sampled else 1):
        inverses = np.linalg.inv(levels[:, None, None] * grams + stiffness)
        for _ in range(_MOST_ROUNDS):  # folded users who are friends pull on each other
            right = levels[:, None] * sums + pull + among @ solution @ prior.weight
            before, solution = solution, np.einsum("nij,nj->ni", inverses, right)
            if not among.nnz or abs(solution - before).max() < _SETTLED:
                break
        errors = squares - 2 * (sums * solution).sum(axis=1)
        errors += np.einsum("ni,nij,nj->n", solution, grams, solution)
        errors += np.einsum("nij,nij->n", grams, inverses)  # what the posterior's spread adds
        levels = (LEVEL_SHAPES["user"] + counts / 2) / (LEVEL_SHAPES["user"] + errors / 2)
    vectors = np.pad(solution + offsets, ((0, 0), (0, items.shape[1] - columns)))
    is_blank = (counts == 0) & (np.diff(graph.indptr) == 0)
    return np.where(is_blank[:, None], stranger, vectors)


def _normal_equations(
    ratings: sp.csr_array, items: Floats, offsets: Floats, prior: _Prior, scaling: Scaling
) -> tuple[Floats, Floats, Floats]:
    """Each user's `G_i`, `B_i` and weighted sum of squared targets.

    The fit's kernel solves them as it builds them, but here they are solved again and again.
    """
    count, columns = offsets.shape
    design = np.column_stack([items[:, :-1], np.ones(len(items))])[:, :columns]
    targets = scaling.standardise(ratings.data) - items[ratings.indices, -1]
    grams = np.empty((count, columns, columns))
    sums, squares = np.empty((count, columns)), np.empty(count)
    for user, own in enumerate(map(slice, ratings.indptr[:-1], ratings.indptr[1:])):
        rows, weights = design[ratings.indices[own]], prior.item_precisions[ratings.indices[own]]
        left = targets[own] - rows @ offsets[user]
        grams[user], sums[user] = rows.T * weights @ rows, weights * left @ rows
        squares[user] = weights @ left**2
    return grams, sums, squares


def _offsets(rated: sp.csr_array, term: Floats | None, columns: int) -> Floats:
    if term is None:
        return np.zeros((rated.shape[0], columns))
    pattern = sp.csr_array((np.ones(rated.nnz), rated.indices, rated.indptr), rated.shape)
    return pattern @ term / np.sqrt(np.maximum(np.diff(rated.indptr), 1))[:, None]


def _normalised(graph: sp.csr_array, model: StoredModel) -> sp.csr_array:
    """As the sampler has it: each weight over the root of its ends' degrees."""
    own, old = graph.sum(axis=1), model.adjacency("user").sum(axis=1)
    degrees = np.append(np.maximum(old, graph.max(axis=0).toarray().ravel()[: len(old)]), own)
    rows = np.repeat(np.arange(len(own)), np.diff(graph.indptr))
    scaled = graph.data / np.sqrt(own[rows] * degrees[graph.indices])
    return sp.csr_array((scaled, graph.indices, graph.indptr), graph.shape)
