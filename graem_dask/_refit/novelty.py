"""How what is new tonight looks to an earlier version, which has never seen it.

Tonight's own held-out score cannot tell: a model soon learns a day on which every rating is 1.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._kernels.dense import unit_rows
from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._kernels.keys import pair_key
from graem_dask._scores import held_out_score, value_of
from graem_dask._serve.predictor import row_products
from graem_dask._serve.scoring import scoring_of
from graem_dask._serve.sides import rated_items
from graem_dask._settings import SIDES, Side
from graem_dask._store.arrays import Array
from graem_dask._store.dataset import Dataset, StoredCsr
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN, from_stored
from graem_dask._tables.stored_ids import StoredIds

Mask = NDArray[np.bool_]
_Pairs = tuple[Indices, Indices]  # a version's rows of users, and of items

LEAST_JUDGED = 100  # rows or edges
_MOST_SAMPLED, _MOST_SCORED = 2**19, 2**15
_USERS_AT_ONCE = 2**14
# By which the swapped reading must lead: in agreement, and in affinity.
_CLEAR_LEAD, _CLEAR_AFFINITY = 0.25, 0.1
# People move on. In time order, their next events follow their tastes far less than held-out ones.
_LASTING_TASTE = 1 / 3
_EVENTS_OF_A_USER = 5  # more say little more, since they share the user's mood


class Agreement(NamedTuple):
    """How far new data follows the model: 1 if as old data does, and 0 if it is unrelated."""

    value: float
    standard_error: float

    def is_surely_below(self, least: float) -> bool:
        return self.value < least and self.value + 3 * self.standard_error < 2 * least

    def is_surely_above(self, least: float) -> bool:
        return self.value - 3 * self.standard_error > least


class NewRows(NamedTuple):
    rows: int  # estimated, on big data
    agreement: Agreement | None = None  # None where it cannot be told
    look_swapped: bool = False
    rmse: float | None = None
    expected_rmse: float | None = None


class NewEdges(NamedTuple):
    share: float  # of the edges between nodes that the version knew
    agreement: Agreement | None


class _Known(NamedTuple):
    """What a version has of some nodes, from before it trained on its held-out ratings."""

    rows: Indices  # in the version, or UNKNOWN
    factors: Array
    bias: Array
    counts: Offsets

    @staticmethod
    def of(model: StoredModel, side: Side, rows: Indices) -> "_Known":
        def taken(name: str, unknown: Array) -> Array:
            values = model.array(side, name).take(rows.clip(0))
            values[rows == UNKNOWN] = unknown
            return values

        factors, bias = (
            taken(f"before_final/{name}", model.array(side, f"unknown/{name}").read())
            for name in ("factors", "bias")
        )
        return _Known(rows, factors, bias, taken("rating_counts", np.zeros(1, int)))


class _Sample(NamedTuple):
    """Entries of one of tonight's matrices."""

    first: Offsets
    second: Indices
    values: Array
    share: float

    @staticmethod
    def of(matrix: StoredCsr) -> "_Sample":
        indptr, rng = matrix.indptr.read(), np.random.default_rng(0)
        entries = int(indptr[-1])
        at = np.arange(entries)
        if entries > _MOST_SAMPLED:
            at = np.unique(rng.integers(entries, size=_MOST_SAMPLED))
        rows = indptr.searchsorted(at, "right") - 1
        return _Sample(rows, matrix.indices.take(at), matrix.values.take(at), len(at) / entries)


def new_rows(dataset: Dataset, model: StoredModel) -> NewRows:
    sample = _Sample.of(dataset.ratings("user"))
    users = _rows_in(model, "user", dataset, "user", sample.first)
    items = _rows_in(model, "item", dataset, "item", sample.second)
    is_new = ~_were_rated(model, users, items)
    count, new = round(is_new.sum() / sample.share), _some(is_new)
    if len(new) < LEAST_JUDGED:
        return NewRows(count)
    given = users[new], items[new]
    swapped = (
        _rows_in(model, "user", dataset, "item", sample.second[new]),
        _rows_in(model, "item", dataset, "user", sample.first[new]),
    )
    if scoring_of(model).predicts_ratings:
        judged = _judge_ratings(dataset, model, given, swapped, sample.values[new])
        return judged._replace(rows=count)
    keys = dataset.keys("user").take(sample.first), dataset.keys("item").take(sample.second)
    old = _some(~is_new & (pair_key(*keys) / 2**64 < model.summary["held_out"]["share"]))
    by_popularity, by_taste = _lifts(model, users[old], items[old])
    usual = [by_popularity, by_taste and Agreement(*(_LASTING_TASTE * part for part in by_taste))]
    look_swapped = _affinity(model, swapped) > _affinity(model, given) + _CLEAR_AFFINITY
    return NewRows(count, _least(_lifts(model, *given), usual), look_swapped)


def _judge_ratings(
    dataset: Dataset, model: StoredModel, given: _Pairs, swapped: _Pairs, ratings: Array
) -> NewRows:
    found, other = (_of_ratings(dataset, model, *own, ratings) for own in (given, swapped))
    as_given = max(0, found.agreement.value) if found.agreement else 0
    fits_swapped = other.agreement and other.agreement.is_surely_above(as_given + _CLEAR_LEAD)
    return found._replace(look_swapped=bool(fits_swapped))


def _affinity(model: StoredModel, pairs: _Pairs) -> float:
    """How far these pairs spread over the users and the items as the version's own events do:
    Bhattacharyya's coefficients, added up."""
    total = 0.0
    for side, rows in zip(SIDES, pairs, strict=True):
        known, counts = np.unique(rows[rows != UNKNOWN], return_counts=True)
        before = model.array(side, "rating_counts").take(known) / model.summary["ratings"]
        total += float(np.sqrt(counts / len(rows) * before).sum())
    return total


def new_edges(dataset: Dataset, model: StoredModel, side: Side) -> NewEdges | None:
    """None if there are too few to judge."""
    graph, before = dataset.graph(side), model.summary["graphs"].get(side)
    if not (graph and before and min(before["edges"], dataset.edges[side].count) >= LEAST_JUDGED):
        return None
    sample, size = _Sample.of(graph), model.summary[f"{side}s"]
    ends = np.array([_rows_in(model, side, dataset, side, nodes) for nodes in sample[:2]], np.int64)
    ends = ends[:, _some((ends[0] != UNKNOWN) & (ends[0] < ends[1]))]
    if ends.shape[1] < LEAST_JUDGED:
        return None
    keys, is_old, old = ends[0] * size + ends[1], np.zeros(ends.shape[1], bool), []
    chunks = (model.array(side, f"edges/{end}").open() for end in ("source", "target"))
    for source, target in zip(*chunks, strict=True):
        is_old |= np.isin(keys, source * np.int64(size) + target)
        step = -(-before["edges"] // _MOST_SCORED)
        old.append(np.array([source[::step], target[::step]]))
    new, usual = (_edge_lift(model, side, own) for own in (ends[:, ~is_old], np.hstack(old)))
    return NewEdges(float(1 - is_old.mean()), _least([new], [usual]))


def _rows_in(model: StoredModel, side: Side, dataset: Dataset, of: Side, nodes: Array) -> Indices:
    """The rows on a version's `side` that have the ids of these nodes `of` the data set."""
    distinct, places = np.unique(nodes, return_inverse=True)
    ids = from_stored(dataset.ids(of).take(distinct))
    return StoredIds(model.array(side, "ids")).find(ids)[places]


def _were_rated(model: StoredModel, users: Indices, items: Indices) -> Mask:
    known = np.flatnonzero(np.minimum(users, items) != UNKNOWN)
    distinct, places = np.unique(users[known], return_inverse=True)
    rated = np.zeros(len(users), bool)
    for first in range(0, len(distinct), _USERS_AT_ONCE):
        own = (places >= first) & (places < first + _USERS_AT_ONCE)
        rows = rated_items(model, distinct[first : first + _USERS_AT_ONCE])
        rated[known[own]] = rows[places[own] - first, items[known[own]]]
    return rated


def _some(chosen: Mask) -> Offsets:
    """A bounded number of them, in random order."""
    return np.random.default_rng(0).permutation(np.flatnonzero(chosen))[:_MOST_SCORED]


def _of_ratings(
    dataset: Dataset, model: StoredModel, users: Indices, items: Indices, ratings: Array
) -> NewRows:
    """The agreement is the slope of the ratings on their predictions."""
    summary, scaling, pairs = model.summary, model.scaling, np.arange(len(users), dtype=np.int32)
    sides = _Known.of(model, "user", users), _Known.of(model, "item", items)
    scores = row_products(sides[0].factors, pairs, sides[1].factors, pairs)
    scores += sides[0].bias + sides[1].bias
    predictions = (scaling.mean + scaling.scale * scores).clip(scaling.lowest, scaling.highest)
    # The held-out error holds for well-rated nodes. For others, the mean rating is the yardstick.
    usual = value_of(held_out_score(summary)) or dataset.statistics.std
    are_well_rated = [
        2 * own.counts >= summary["ratings"] / summary[f"{side}s"]
        for side, own in zip(SIDES, sides, strict=True)
    ]
    expected = np.where(np.all(are_well_rated, axis=0), usual, max(usual, dataset.statistics.std))
    rmse, expected_rmse = (float(np.mean(e**2)) ** 0.5 for e in (predictions - ratings, expected))
    centred, agreement = predictions - predictions.mean(), None
    if np.ptp(predictions):
        spread = float(centred @ centred)
        agreement = Agreement(float(centred @ ratings) / spread, expected_rmse / spread**0.5)
    return NewRows(0, agreement, False, rmse, expected_rmse)


def _lifts(model: StoredModel, users: Indices, items: Indices) -> list[Agreement | None]:
    """How often an event's item is more popular than a random one; and how often two users' events
    suit them better than if they traded items."""
    users, items = users[items != UNKNOWN], items[items != UNKNOWN]
    counts = model.array("item", "rating_counts")
    drawn = np.random.default_rng(0).integers(model.summary["items"], size=len(items))
    by_popularity = _lift(counts.take(items) - counts.take(drawn), users)
    users, items = users[users != UNKNOWN], items[users != UNKNOWN]
    tastes = unit_rows(_Known.of(model, "user", users).factors)
    margins = _margins(tastes, _Known.of(model, "item", items).factors)
    other_users, other_items = np.roll(users, 1), np.roll(items, 1)
    were_seen = _were_rated(model, users, other_items) | _were_rated(model, other_users, items)
    could_trade = (users != other_users) & ~were_seen
    return [by_popularity, _lift(margins[could_trade], users[could_trade])]


def _edge_lift(model: StoredModel, side: Side, ends: Array) -> Agreement | None:
    """How often two edges' ends are nearer than if the edges traded one."""
    ends = ends[:, _some(np.ones(ends.shape[1], bool))]
    nodes = (_Known.of(model, side, end) for end in ends)
    vectors = (unit_rows(np.column_stack([own.factors, own.bias])) for own in nodes)
    return _lift(_margins(*vectors), ends[0])


def _margins(first: Array, second: Array) -> Array:
    """What the products of each pair and the one before would lose by a trade of partners."""
    return np.einsum("ij,ij->i", *(own - np.roll(own, 1, axis=0) for own in (first, second)))


def _lift(margins: Array, owners: Indices) -> Agreement | None:
    """The share of wins less that of losses."""
    if len(margins) < LEAST_JUDGED:
        return None
    known, events = np.unique(owners, return_counts=True)
    telling = np.where(known == UNKNOWN, events, events.clip(max=_EVENTS_OF_A_USER)).sum()
    return Agreement(float(np.sign(margins).mean()), float(telling**-0.5))


def _least(new: list[Agreement | None], usual: list[Agreement | None]) -> Agreement | None:
    """Of the new data's lifts over the usual ones, where those are clear."""
    ratios = [
        Agreement(own.value / then.value, own.standard_error / then.value)
        for own, then in zip(new, usual, strict=True)
        if own and then and then.is_surely_above(0)
    ]
    return min(ratios, key=lambda ratio: ratio.value + 3 * ratio.standard_error, default=None)
