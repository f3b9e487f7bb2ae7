"""Scores two versions on the same rows: those of tonight's data that both held out.

Their summaries' scores are of different rows, and so differ by chance. An NDCG also falls with the
share of events that is held out.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.jit import NO_VECTOR, Offsets, Vector
from graem_dask._kernels.keys import pair_key
from graem_dask._kernels.lists import list_quality
from graem_dask._kernels.sparse import SparseRows
from graem_dask._scores import LIST_LENGTH, Score
from graem_dask._serve.catalogue import Catalogue, ItemFilter
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.queries import Queries
from graem_dask._serve.user_sums import UserSums, groups_of
from graem_dask._sides import SIDES
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import StoredModel
from graem_dask._store.views import BeforeFinalSweeps
from graem_dask._summary import metric_of
from graem_dask._tables.id_index import IdIndex
from graem_dask._tables.ids import UNKNOWN, IdColumn, node_keys

_MOST_ROWS = 2**20  # of the sampled users, held out or not
_MOST_SCORES, _FEWEST_LISTS = 2**26, 1000  # the first is users times items


class Comparison(NamedTuple):
    rows: int
    score: Score
    score_before: Score
    standard_error: float  # of their difference
    standard_error_before: float  # of `score_before` itself


class _Rows(NamedTuple):
    """All that a sample of users has rated."""

    users: IdColumn
    items: IdColumn
    ratings: Vector
    weights: Vector
    are_judged: NDArray[np.bool_]


def compare(dataset: Dataset, new: StoredModel, old: StoredModel) -> Comparison | None:
    """None if they share too few users."""
    models = [BeforeFinalSweeps(model.group) for model in (new, old)]
    rows = _sample(dataset, new, old)
    if len(np.unique(groups_of(rows.users.ids)[rows.users.codes[rows.are_judged]])) < 2:
        return None
    measure, power = (_errors, 0.5) if served_objective(new).predicts_ratings else (_ndcgs, 1.0)
    now, before = (measure(model, rows) for model in models)
    scores = (Score(metric_of(new.summary), sums.mean**power) for sums in (now, before))
    errors = now.less(before, power)["standard_error"] or 0, before.standard_error(power)
    return Comparison(int(rows.are_judged.sum()), next(scores), next(scores), *errors)


def _sample(dataset: Dataset, new: StoredModel, old: StoredModel) -> _Rows:
    stored, weights = dataset.ratings("user"), dataset.weights("user")
    indptr, predicts_ratings = stored.indptr.read(), served_objective(new).predicts_ratings
    users = _some_users(np.diff(indptr), None if predicts_ratings else dataset.nodes("item"))
    spans = SparseRows(indptr[users], indptr[users + 1], np.zeros(0, np.int32), NO_VECTOR)
    entries = spans.entries()
    items, item_codes = np.unique(stored.indices.take(entries), return_inverse=True)
    ends = {
        "user": IdColumn(spans.owners(), IdIndex(dataset.ids("user")).take(users)),
        "item": IdColumn(item_codes.astype(np.int32), IdIndex(dataset.ids("item")).take(items)),
    }
    keys = pair_key(*(node_keys(end.ids)[end.codes] for end in ends.values()))
    are_judged = new.holdout.contains(keys) & old.holdout.contains(keys)
    for side, end in zip(SIDES, ends.values(), strict=True):
        are_judged &= IdIndex.of(old, side).rows_of(end) != UNKNOWN
    ratings = stored.values.take(entries)
    row_weights = weights.values.take(entries) if weights else np.ones_like(ratings)
    return _Rows(ends["user"], ends["item"], ratings, row_weights, are_judged)


def _some_users(counts: Offsets, items_to_rank: int | None) -> Offsets:
    users = np.random.default_rng(0).permutation(np.flatnonzero(counts))
    enough = 1 + counts[users].cumsum().searchsorted(_MOST_ROWS)
    if items_to_rank:
        enough = min(enough, max(_FEWEST_LISTS, _MOST_SCORES // items_to_rank))
    return np.sort(users[:enough])


def _errors(model: StoredModel, rows: _Rows) -> UserSums:
    predictor, judged, sums = Predictor.load(model, held=()), rows.are_judged, UserSums()
    users, items = predictor.users.ids.rows_of(rows.users), predictor.items.ids.rows_of(rows.items)
    squares = (predictor.predict(users[judged], items[judged]) - rows.ratings[judged]) ** 2
    sums.add(groups_of(rows.users.ids)[rows.users.codes[judged]], squares, rows.weights[judged])
    return sums


def _ndcgs(model: StoredModel, rows: _Rows) -> UserSums:
    predictor, sums = Predictor.load(model, held=()), UserSums()
    items, users = (
        predictor.items.ids.rows_of(rows.items),
        np.unique(rows.users.codes[rows.are_judged]),
    )

    def matrix(chosen: NDArray[np.bool_]) -> sp.csr_array:
        entries = np.ones(chosen.sum(), bool), (rows.users.codes[chosen], items[chosen])
        return sp.csr_array(entries, (len(rows.users.ids), predictor.items.size))[users]

    seen, relevant = matrix(~rows.are_judged & (items != UNKNOWN)), matrix(rows.are_judged)
    queries = Queries.of(predictor, rows.users.ids.take(users))
    lists = (
        Catalogue.of(predictor, ItemFilter())
        .top(queries.users._replace(seen=seen), LIST_LENGTH)
        .items
    )
    quality = list_quality(lists, relevant, np.diff(relevant.indptr), LIST_LENGTH)
    sums.add(groups_of(queries.ids), quality.ndcg)
    return sums
