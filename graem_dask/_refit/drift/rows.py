"""Whether tonight's new ratings or events follow what an earlier version predicts."""

from typing import NamedTuple

import numpy as np

from graem_dask._kernels.dense import unit_rows
from graem_dask._kernels.jit import Indices
from graem_dask._kernels.keys import pair_key
from graem_dask._refit.drift.agreement import (
    LEAST_JUDGED,
    Agreement,
    Sample,
    lift,
    lowest_ratio,
    some_of,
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
from graem_dask._tables.ids import UNKNOWN

_Pairs = tuple[Indices, Indices]  # a version's rows of users, and of items

# By which the swapped reading must lead: in agreement, and in affinity.
_CLEAR_LEAD, _CLEAR_AFFINITY = 0.25, 0.1
# People move on. In time order, their next events follow their tastes far less than held-out ones.
_LASTING_TASTE = 1 / 3


class NewRows(NamedTuple):
    rows: int  # estimated, on big data
    agreement: Agreement | None = None  # None where it cannot be told
    look_swapped: bool = False
    rmse: float | None = None
    expected_rmse: float | None = None


def new_rows(dataset: Dataset, model: StoredModel) -> NewRows:
    """Judges a sample of the pairs that `model` was not trained on, as given and with their users
    and items swapped."""
    sample = Sample.of(dataset.ratings("user"))
    predictor = Predictor.load(BeforeFinalSweeps(model.group), held=())
    users = predictor.users.ids.join(dataset.ids("user"), sample.rows)
    items = predictor.items.ids.join(dataset.ids("item"), sample.columns)
    is_new = ~predictor.were_rated(users, items)
    count, new = round(is_new.sum() / sample.share), some_of(is_new)
    if len(new) < LEAST_JUDGED:
        return NewRows(count)
    given = users[new], items[new]
    swapped = (
        predictor.users.ids.join(dataset.ids("item"), sample.columns[new]),
        predictor.items.ids.join(dataset.ids("user"), sample.rows[new]),
    )
    if predictor.objective.predicts_ratings:
        found, other = (
            _of_ratings(dataset, model, predictor, pairs, sample.values[new])
            for pairs in (given, swapped)
        )
        lead = _CLEAR_LEAD + (max(0, found.agreement.value) if found.agreement else 0)
        look_swapped = bool(other.agreement and other.agreement.is_surely_above(lead))
        return found._replace(rows=count, look_swapped=look_swapped)
    keys = dataset.keys("user").take(sample.rows), dataset.keys("item").take(sample.columns)
    old = some_of(~is_new & model.holdout.contains(pair_key(*keys)))
    by_popularity, by_taste = _lifts(predictor, users[old], items[old])
    usual = [by_popularity, by_taste and Agreement(*(_LASTING_TASTE * part for part in by_taste))]
    look_swapped = _affinity(model, swapped) > _affinity(model, given) + _CLEAR_AFFINITY
    return NewRows(count, lowest_ratio(_lifts(predictor, *given), usual), look_swapped)


def _affinity(model: StoredModel, pairs: _Pairs) -> float:
    """How far these pairs spread over the users and the items as the version's own events do:
    Bhattacharyya's coefficients, added up."""
    total = 0.0
    for side, rows in zip(SIDES, pairs, strict=True):
        known, counts = np.unique(rows[rows != UNKNOWN], return_counts=True)
        before = model.array(side, "rating_counts").take(known) / model.summary["ratings"]
        total += float(np.sqrt(counts / len(rows) * before).sum())
    return total


def _of_ratings(
    dataset: Dataset, model: StoredModel, predictor: Predictor, pairs: _Pairs, ratings: Array
) -> NewRows:
    """The agreement is the slope of the ratings on their predictions."""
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


def _lifts(predictor: Predictor, users: Indices, items: Indices) -> list[Agreement | None]:
    """How often an event's item is more popular than a random one; and how often two users' events
    suit them better than if they traded items."""
    users, items = users[items != UNKNOWN], items[items != UNKNOWN]
    counts, were_rated = predictor.items.rating_counts, predictor.were_rated
    drawn = np.random.default_rng(0).integers(predictor.items.size, size=len(items))
    by_popularity = lift(counts[items] - counts[drawn], users)
    users, items = users[users != UNKNOWN], items[users != UNKNOWN]
    margins = swap_margins(
        unit_rows(predictor.users.factors[users]), predictor.items.factors[items]
    )
    other_users, other_items = np.roll(users, 1), np.roll(items, 1)
    were_seen = were_rated(users, other_items) | were_rated(other_users, items)
    could_trade = (users != other_users) & ~were_seen
    return [by_popularity, lift(margins[could_trade], users[could_trade])]
