"""Scores the published model on tonight's new events. It has seen none of them, so this is the
score that it really earned, before any rules for its lists."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._ids.arrays import UNKNOWN
from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._kernels.lists import list_quality
from graem_dask._scores import LIST_LENGTH
from graem_dask._scoring.time_terms import TRENDING
from graem_dask._serve.lists.catalogue import Catalogue
from graem_dask._serve.lists.rules import ItemFilter
from graem_dask._serve.predictor import Predictor
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import StoredModel

_MOST_USERS, _MOST_CHUNKS = 4000, 64  # a chunk has the times of a million events


class LastNight(NamedTuple):
    """The NDCG on the new pairs of returning users."""

    ndcg: float | None = None
    trending: float | None = None
    users: int = 0
    standard_error: float | None = None  # of `ndcg`


def score_last_night(dataset: Dataset, model: StoredModel) -> LastNight | None:
    """Return None unless `model` has a trend, and tonight's events have times."""
    if model.newest is None or not (model.has("item", "trend") and dataset.timeline()):
        return None
    predictor, pairs = Predictor.load(model, held=()), _pairs_after(dataset, model.newest)
    users = predictor.users.ids.join(dataset.ids("user"), pairs[0])
    items = predictor.items.ids.join(dataset.ids("item"), pairs[1])
    is_judged = (predictor.users.rating_counts[users] > 0) & ~predictor.were_rated(users, items)
    if not is_judged.any():
        return LastNight()
    users, rows = np.unique(users[is_judged], return_inverse=True)
    items = items[is_judged]
    entries = np.ones((known := items != UNKNOWN).sum(), bool), (rows[known], items[known])
    relevant = sp.csr_array(entries, (len(users), predictor.items.size))
    catalogue, batch = Catalogue.of(predictor, ItemFilter()), predictor.user_batch(users)
    lists = (catalogue.top(batch, LIST_LENGTH, baseline).items for baseline in (None, TRENDING))
    ndcg, trending = (
        list_quality(top, relevant, np.bincount(rows), LIST_LENGTH).ndcg for top in lists
    )
    error = float(ndcg.std() / len(users) ** 0.5)
    return LastNight(float(ndcg.mean()), float(trending.mean()), len(users), error)


def _pairs_after(dataset: Dataset, moment: float) -> tuple[Offsets, Indices]:
    """Return the distinct users and items of the events after `moment`, for a sample of users."""
    events, rng = dataset.events("user"), np.random.default_rng(0)
    chunks, found = events.times.open(), []
    for index in np.sort(rng.permutation(len(chunks))[:_MOST_CHUNKS]).tolist():
        times = chunks.whole(index)
        found.append(
            index * chunks.step + np.flatnonzero((times > moment) & (times <= events.newest))
        )
    users = events.matrix.indptr.read().searchsorted(entries := np.concatenate(found), "right") - 1
    is_sampled = np.isin(users, rng.permutation(np.unique(users))[:_MOST_USERS])
    users, items = users[is_sampled], events.matrix.indices.take(entries[is_sampled])
    return users[starts := events.pair_starts(users, items)], items[starts]
