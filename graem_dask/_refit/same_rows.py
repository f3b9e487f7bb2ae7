"""A paired comparison of two model versions, on the rows of the new data that both held out.

The scores in their summaries come from different rows, and so differ by chance. An NDCG also falls
with the share of events that is held out.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._ids.arrays import UNKNOWN, IdColumn, node_keys
from graem_dask._ids.index import IdIndex
from graem_dask._kernels.jit import NO_VECTOR, Offsets, Vector
from graem_dask._kernels.keys import pair_key
from graem_dask._kernels.lists import list_quality
from graem_dask._kernels.sparse import SparseRows
from graem_dask._scores import LIST_LENGTH, Score
from graem_dask._serve.evaluation.user_sums import UserSums, user_groups
from graem_dask._serve.lists.catalogue import Catalogue
from graem_dask._serve.lists.rules import ItemFilter
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.queries import Queries
from graem_dask._sides import SIDES
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import StoredModel
from graem_dask._store.views import BeforeFinalSweeps
from graem_dask._summary import metric_of

_MAX_ROWS = 2**20  # of the sampled users, held out or not
_MAX_SCORES, _MIN_LISTS = 2**26, 1000  # the first is users times items


class Comparison(NamedTuple):
    """The scores of the new and the earlier model on the same held-out rows."""

    rows: int
    score: Score
    score_before: Score
    standard_error: float  # of their difference
    standard_error_before: float  # of `score_before` itself


class _SampledRatings(NamedTuple):
    """Every rating of a sample of users, with one entry in each field for each rating."""

    users: IdColumn
    items: IdColumn
    ratings: Vector
    weights: Vector
    is_test: NDArray[np.bool_]  # held out by both models, with a user and item that the old knows


def compare(dataset: Dataset, new: StoredModel, old: StoredModel) -> Comparison | None:
    """Score both models, by RMSE or NDCG, on a sample of the ratings that both held out. Return
    None if those come from too few users to give a standard error.
    """
    if "time" in (new.holdout.by, old.holdout.by):  # they share none
        return None
    models = [BeforeFinalSweeps(model.group) for model in (new, old)]
    rows = _sample_ratings(dataset, new, old)
    if len(np.unique(user_groups(rows.users.ids)[rows.users.codes[rows.is_test]])) < 2:
        return None
    predicts_ratings = served_objective(new).predicts_ratings
    measure, power = (_squared_errors, 0.5) if predicts_ratings else (_ndcgs, 1.0)
    now, before = (measure(model, rows) for model in models)
    scores = (Score(metric_of(new.summary), sums.mean**power) for sums in (now, before))
    errors = now.less(before, power)["standard_error"] or 0, before.standard_error(power)
    return Comparison(int(rows.is_test.sum()), next(scores), next(scores), *errors)


def _sample_ratings(dataset: Dataset, new: StoredModel, old: StoredModel) -> _SampledRatings:
    """Read all ratings of a random sample of users, and mark those that can test both models."""
    stored, weights = dataset.ratings("user"), dataset.weights("user")
    indptr, predicts_ratings = stored.indptr.read(), served_objective(new).predicts_ratings
    users = _sample_users(np.diff(indptr), None if predicts_ratings else dataset.nodes("item"))
    spans = SparseRows(indptr[users], indptr[users + 1], np.zeros(0, np.int32), NO_VECTOR)
    entries = spans.entries()
    items, item_codes = np.unique(stored.indices.take(entries), return_inverse=True)
    ends = {
        "user": IdColumn(spans.owners(), IdIndex(dataset.ids("user")).take(users)),
        "item": IdColumn(item_codes.astype(np.int32), IdIndex(dataset.ids("item")).take(items)),
    }
    keys = pair_key(*(node_keys(end.ids)[end.codes] for end in ends.values()))
    is_test = new.holdout.contains(keys) & old.holdout.contains(keys)
    for side, end in zip(SIDES, ends.values(), strict=True):
        is_test &= IdIndex.of(old, side).rows_of(end) != UNKNOWN
    ratings = stored.values.take(entries)
    row_weights = weights.values.take(entries) if weights else np.ones_like(ratings)
    return _SampledRatings(ends["user"], ends["item"], ratings, row_weights, is_test)


def _sample_users(counts: Offsets, items_to_rank: int | None) -> Offsets:
    """Return sorted random users who have about `_MAX_ROWS` ratings in all, given each user's
    count. If items must be ranked for them, take fewer, to bound the number of scores.
    """
    users = np.random.default_rng(0).permutation(np.flatnonzero(counts))
    enough = 1 + counts[users].cumsum().searchsorted(_MAX_ROWS)
    if items_to_rank:
        enough = min(enough, max(_MIN_LISTS, _MAX_SCORES // items_to_rank))
    return np.sort(users[:enough])


def _squared_errors(model: StoredModel, rows: _SampledRatings) -> UserSums:
    """Return the model's weighted squared errors on the test ratings, summed by group of users."""
    predictor, is_test, sums = Predictor.load(model, held=()), rows.is_test, UserSums()
    users, items = predictor.users.ids.rows_of(rows.users), predictor.items.ids.rows_of(rows.items)
    squares = (predictor.predict(users[is_test], items[is_test]) - rows.ratings[is_test]) ** 2
    sums.add(user_groups(rows.users.ids)[rows.users.codes[is_test]], squares, rows.weights[is_test])
    return sums


def _ndcgs(model: StoredModel, rows: _SampledRatings) -> UserSums:
    """Return the NDCG of the model's top-k lists, summed by group of users. The test rows are the
    ground truth, and a user's other items are excluded as seen.
    """
    predictor, sums = Predictor.load(model, held=()), UserSums()
    # The stored co-occurrence graph was made from all events, and so knows the test rows.
    terms = [term for term in predictor.terms if term.name != "co_occurrence"]
    predictor = predictor._replace(terms=terms, co_occurring=None)
    items = predictor.items.ids.rows_of(rows.items)
    users = np.unique(rows.users.codes[rows.is_test])

    def matrix(chosen: NDArray[np.bool_]) -> sp.csr_array:
        entries = np.ones(chosen.sum(), bool), (rows.users.codes[chosen], items[chosen])
        return sp.csr_array(entries, (len(rows.users.ids), predictor.items.size))[users]

    seen, relevant = matrix(~rows.is_test & (items != UNKNOWN)), matrix(rows.is_test)
    queries = Queries.of(predictor, rows.users.ids.take(users))
    catalogue = Catalogue.of(predictor, ItemFilter())
    lists = catalogue.top(queries.users._replace(seen=seen), LIST_LENGTH).items
    quality = list_quality(lists, relevant, np.diff(relevant.indptr), LIST_LENGTH)
    sums.add(user_groups(queries.ids), quality.ndcg)
    return sums
