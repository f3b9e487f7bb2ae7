"""Rating drift: whether new ratings or events follow what an earlier model version predicts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graem_dask._ids.arrays import UNKNOWN
from graem_dask._kernels.dense import unit_rows
from graem_dask._kernels.jit import Indices
from graem_dask._kernels.keys import pair_key
from graem_dask._refit.drift.agreement import (
    MIN_SAMPLE,
    Agreement,
    Sample,
    lift,
    lowest_ratio,
    sample_true,
    swap_margins,
)
from graem_dask._scores import value_of
from graem_dask._serve.predictor import Predictor
from graem_dask._sides import SIDES
from graem_dask._store.arrays import Array
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import StoredModel
from graem_dask._store.views import BeforeFinalSweeps
from graem_dask._summary import held_out_score

_Pairs = tuple[Indices, Indices]  # a version's rows of users, and of items

# How much better the data must fit with users and items swapped, to be reported as swapped.
_SWAP_AGREEMENT_MARGIN, _SWAP_OVERLAP_MARGIN = 0.25, 0.1
# Tastes drift, so future events show only about this share of the lift of randomly held-out ones.
_TASTE_PERSISTENCE = 1 / 3


class NewRows(NamedTuple):
    """How well an earlier model predicts the ratings or events that are new since it was fitted."""

    rows: int  # estimated, on big data
    agreement: Agreement | None = None  # None where it cannot be told
    look_swapped: bool = False
    rmse: float | None = None
    expected_rmse: float | None = None


def new_rows(dataset: Dataset, model: StoredModel) -> NewRows:
    """Measure how well `model` predicts a sample of the (user, item) pairs that it never saw, and
    whether they would fit better with the user and item columns swapped.
    """
    sample = Sample.of(dataset.ratings("user"))
    predictor = Predictor.load(BeforeFinalSweeps(model.group), held=())
    users = predictor.users.ids.join(dataset.ids("user"), sample.rows)
    items = predictor.items.ids.join(dataset.ids("item"), sample.columns)
    is_new = ~predictor.were_rated(users, items)
    count, new = round(is_new.sum() / sample.share), sample_true(is_new)
    if len(new) < MIN_SAMPLE:
        return NewRows(count)
    given = users[new], items[new]
    swapped = (
        predictor.users.ids.join(dataset.ids("item"), sample.columns[new]),
        predictor.items.ids.join(dataset.ids("user"), sample.rows[new]),
    )
    if predictor.objective.predicts_ratings:
        found, if_swapped = (
            _rating_agreement(dataset, model, predictor, pairs, sample.values[new])
            for pairs in (given, swapped)
        )
        lead = _SWAP_AGREEMENT_MARGIN + (max(0, found.agreement.value) if found.agreement else 0)
        look_swapped = bool(if_swapped.agreement and if_swapped.agreement.is_surely_above(lead))
        return found._replace(rows=count, look_swapped=look_swapped)
    by_popularity, by_taste = _event_lifts(predictor, *_held_out_pairs(dataset, model, predictor))
    by_taste = by_taste and Agreement(*(_TASTE_PERSISTENCE * part for part in by_taste))
    agreement = lowest_ratio(_event_lifts(predictor, *given), [by_popularity, by_taste])
    overlap, overlap_if_swapped = (_popularity_overlap(model, pairs) for pairs in (given, swapped))
    return NewRows(count, agreement, overlap_if_swapped > overlap + _SWAP_OVERLAP_MARGIN)


def _held_out_pairs(dataset: Dataset, model: StoredModel, predictor: Predictor) -> _Pairs:
    """Return a sample of the events that `model` held out, as its rows of users and items."""
    if model.holdout.by == "random":
        sample = Sample.of(dataset.ratings("user"))
        keys = dataset.keys("user").take(sample.rows), dataset.keys("item").take(sample.columns)
        is_held_out = model.holdout.contains(pair_key(*keys))
    elif dataset.timeline():
        events = dataset.events("user")
        sample = Sample.of(replace(events.matrix, values=events.times))
        is_held_out = sample.values >= model.holdout.start
    else:
        return np.zeros(0, np.int32), np.zeros(0, np.int32)
    users = predictor.users.ids.join(dataset.ids("user"), sample.rows[is_held_out])
    items = predictor.items.ids.join(dataset.ids("item"), sample.columns[is_held_out])
    old = sample_true(predictor.were_rated(users, items))
    return users[old], items[old]


def _popularity_overlap(model: StoredModel, pairs: _Pairs) -> float:
    """Return how closely these pairs' distributions over users and over items match those of the
    model's training events: the sum of the two Bhattacharyya coefficients, from 0 to 2.
    """
    total = 0.0
    for side, rows in zip(SIDES, pairs, strict=True):
        known, counts = np.unique(rows[rows != UNKNOWN], return_counts=True)
        before = model.array(side, "rating_counts").take(known) / model.summary["ratings"]
        total += float(np.sqrt(counts / len(rows) * before).sum())
    return total


def _rating_agreement(
    dataset: Dataset, model: StoredModel, predictor: Predictor, pairs: _Pairs, ratings: Array
) -> NewRows:
    """Return the model's RMSE on these ratings, the RMSE to be expected, and their agreement, which
    is the slope of the regression of the ratings on their predictions.
    """
    predictions, spread = predictor.predict(*pairs), dataset.statistics.std
    # The held-out error holds for well-rated nodes. For others, the mean rating is the yardstick.
    usual = value_of(held_out_score(model.summary)) or spread
    are_well_rated = [
        2 * nodes.rating_counts[rows] >= model.summary["ratings"] / nodes.size
        for nodes, rows in zip((predictor.users, predictor.items), pairs, strict=True)
    ]
    expected = np.where(np.all(are_well_rated, axis=0), usual, max(usual, spread))
    rmse, expected_rmse = (float(np.mean(e**2)) ** 0.5 for e in (predictions - ratings, expected))
    centred, agreement = predictions - predictions.mean(), None
    if np.ptp(predictions):
        squares = float(centred @ centred)
        agreement = Agreement(float(centred @ ratings) / squares, expected_rmse / squares**0.5)
    return NewRows(0, agreement, False, rmse, expected_rmse)


def _event_lifts(predictor: Predictor, users: Indices, items: Indices) -> list[Agreement | None]:
    """Return two lifts for implicit events. Popularity: how often an event's item is more popular
    than a random one. Taste: how often two events score higher than if their users swapped items.
    """
    users, items = users[items != UNKNOWN], items[items != UNKNOWN]
    counts, were_rated = predictor.items.rating_counts, predictor.were_rated
    drawn = np.random.default_rng(0).integers(predictor.items.size, size=len(items))
    by_popularity = lift(counts[items] - counts[drawn], users)
    users, items = users[users != UNKNOWN], items[users != UNKNOWN]
    user_factors = unit_rows(predictor.users.factors[users])
    margins = swap_margins(user_factors, predictor.items.factors[items])
    other_users, other_items = np.roll(users, 1), np.roll(items, 1)
    were_seen = were_rated(users, other_items) | were_rated(other_users, items)
    can_swap = (users != other_users) & ~were_seen
    return [by_popularity, lift(margins[can_swap], users[can_swap])]
