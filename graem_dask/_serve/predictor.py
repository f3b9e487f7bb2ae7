"""A stored model, as loaded on each worker that serves it. It gathers batches of users and items
for the scorer."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._cluster.blocks import ByPlace, start_on_each_worker
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.workers import may_hold_whole
from graem_dask._ids.arrays import UNKNOWN
from graem_dask._kernels.jit import Indices, Matrix, Offsets
from graem_dask._kernels.lists import select_columns
from graem_dask._kernels.ordering import distinct, distinct_and_places
from graem_dask._kernels.sparse_product import SparseProduct
from graem_dask._scoring.batches import (
    ItemEdges,
    ItemLinks,
    Items,
    SparseTerm,
    Term,
    Users,
    neighbour_weights,
    pattern,
)
from graem_dask._scoring.scorer import Scorer
from graem_dask._scoring.terms import weighted_terms, weights_as_settings
from graem_dask._scoring.time_terms import successor_sources
from graem_dask._serve.objectives import ServedObjective, served_objective
from graem_dask._serve.sides import Rows, SideFactors, StoredMatrix
from graem_dask._sides import SIDES, Side, other_side
from graem_dask._store.model import Scaling, StoredModel

_USERS_AT_ONCE = 2**14
_SUCCESSORS_BYTES, _CO_OCCURRENCE_BYTES = 800, 1600  # of an item, at 8 for each edge
_VALUES_AT_ONCE = 2**23  # large, since each read of a side in storage decodes its chunks again
_SPARSE_PAIRS_AT_ONCE = 2**15  # the events of all their users' neighbours must fit in memory


class Predictor(NamedTuple):
    """A model that is ready to score. Its methods take row numbers and not ids, with UNKNOWN for a
    cold-start user or item."""

    users: SideFactors
    items: SideFactors
    rank: int
    scaling: Scaling
    objective: ServedObjective
    terms: list[Term]
    terms_with_seen: list[Term]  # for lists that include the user's own items
    rated: Rows  # what each user has rated
    disliked: Rows | None
    only_disliked: Indices  # the items that have dislikes and no event, and are never listed
    graphs: dict[Side, Rows]  # the adjacencies that the terms read
    events: Rows | None  # each user's latest, if the terms read them
    successors: Rows | None
    co_occurring: Rows | None
    noise: float | None  # the overall variance of the noise, if `std` can be asked for
    std_scale: float

    @staticmethod
    def load(
        model: StoredModel, with_std: bool = False, held: Collection[Side] = SIDES
    ) -> "Predictor":
        """Open a stored model. The sides in `held` are read into memory, and the others on demand.
        `with_std` also loads the posterior variances, which `std` needs."""

        def matrix(side: Side, name: str, in_memory: bool) -> Rows:
            stored = StoredMatrix(model, side, name)
            return stored.read_all() if in_memory else stored

        def item_links(name: str) -> Rows | None:
            is_stored = model.has("item", f"{name}/indptr")
            return matrix("item", name, "item" in held) if is_stored else None

        def constant(name: str) -> float | None:
            is_stored = with_std and name in model.group
            return float(model.group.array(name).read()[0]) if is_stored else None

        users, items = (SideFactors.load(model, side, with_std, side in held) for side in SIDES)
        terms, terms_with_seen = _terms_of(model)
        in_use = {term.name for term in (*terms, *terms_with_seen)}
        graph_sides = [side for side in SIDES if f"{side}_neighbour" in in_use]
        has_events = model.summary.get("blend") is not None
        disliked, only_disliked = None, np.zeros(0, np.int32)
        if model.has("user", "disliked/indptr"):
            disliked = matrix("user", "disliked", "user" in held)
            only_disliked = distinct(model.array("user", "disliked/indices").read())
            only_disliked = only_disliked[items.rating_counts[only_disliked] == 0]
        return Predictor(
            users=users,
            items=items,
            rank=model.summary["rank"],
            scaling=model.scaling,
            objective=served_objective(model),
            terms=terms,
            terms_with_seen=terms_with_seen,
            rated=matrix("user", "rated", "user" in held and "user" in graph_sides),
            disliked=disliked,
            only_disliked=only_disliked,
            graphs={side: matrix(side, "graph", side in held) for side in graph_sides},
            events=matrix("user", "events", "user" in held) if has_events else None,
            successors=item_links("successors"),
            co_occurring=item_links("co_occurrence"),
            noise=constant("noise"),
            std_scale=constant("std_scale") or 1.0,  # models of release 0.2 have none
        )

    @property
    def has_sparse_terms(self) -> bool:
        """Whether the score has a sparse term, beside the inner product of vectors."""
        return any(isinstance(term, SparseTerm) for term in self.terms)

    def including_seen(self) -> "Predictor":
        """Return the model with the weights for lists that include the user's own items."""
        return self._replace(terms=self.terms_with_seen)

    def side(self, side: Side) -> SideFactors:
        return self.users if side == "user" else self.items

    def user_batch(self, rows: Indices, with_seen: bool = True) -> Users:
        """Gather what the scorer reads of these users. Without `with_seen`, their seen items are
        left empty, which saves a read from storage."""
        seen = self.rated[rows] if with_seen else sp.csr_array((len(rows), self.items.size))
        users = Users(self.users.factors[rows], self.users.bias[rows], seen, self.neighbours(rows))
        if not with_seen:
            return users
        if self.disliked is not None:
            users = users._replace(disliked=self.disliked[rows])
        if self.events is not None:
            users = users._replace(events=self.events[rows])
        return self.with_item_links(users)

    def with_item_links(self, users: Users) -> Users:
        """Give users the rows of the item-item graphs that the terms read for their events."""
        if self.successors is not None:
            sources = successor_sources(users.events)
            users = users._replace(successors=ItemLinks(sources, self.successors[sources]))
        if self.co_occurring is not None:
            sources = distinct(users.seen.indices)
            users = users._replace(co_occurring=ItemLinks(sources, self.co_occurring[sources]))
        return users

    def neighbours(self, users: Indices) -> SparseProduct | None:
        """Return these users' `Users.neighbours`: the weights of their graph neighbours, and the
        items that those have seen. Return None if the score has no user-neighbour term."""
        if "user" not in self.graphs:
            return None
        weights = neighbour_weights(self.graphs["user"][users], self.users.rating_counts)
        nodes = distinct(weights.indices)
        return SparseProduct(select_columns(weights, nodes), pattern(self.rated[nodes]))

    def item_batch(self, rows: Indices | Offsets) -> Items:
        """Gather what the scorer reads of these items. `rows` must ascend, and the first may be
        UNKNOWN."""
        items, edges = self.items, None
        if "item" in self.graphs:
            edges = ItemEdges.of(neighbour_weights(self.graphs["item"][rows], items.rating_counts))
        batch = Items(rows, items.factors[rows], items.bias[rows], items.rating_counts[rows], edges)
        return batch if items.trend is None else batch._replace(trend=items.trend[rows])

    def scorer(self, items: Indices | Offsets) -> Scorer:
        """Return a scorer for these candidate items, which are ascending rows of the model."""
        return Scorer.of(self.terms, self.item_batch(items))

    def were_rated(self, users: Indices, items: Indices) -> NDArray[np.bool_]:
        """Return whether each pair `(users[n], items[n])` was in the training data."""
        known = np.flatnonzero(np.minimum(users, items) != UNKNOWN)
        nodes, places = np.unique(users[known], return_inverse=True)
        found = np.zeros(len(users), bool)
        for first in range(0, len(nodes), _USERS_AT_ONCE):
            batch = (places >= first) & (places < first + _USERS_AT_ONCE)
            rated = self.rated[nodes[first : first + _USERS_AT_ONCE]]
            found[known[batch]] = rated[places[batch] - first, items[known[batch]]]
        return found

    def predict(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        """Predict the rating of each pair `(users[n], items[n])`, clipped to the range of the
        training ratings."""
        ratings = self.scaling.unstandardise(self._in_batches(self._scores, users, items))
        return ratings.clip(self.scaling.lowest, self.scaling.highest)

    def std(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        """Return each pair's predictive standard deviation, noise included, treating all factors
        and biases as independent."""
        variances = self._in_batches(self._variances, users, items)
        return self.scaling.scale * self.std_scale * np.sqrt(variances)

    def _scores(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        """Return the standardised score of each pair, reading each distinct user and item once."""
        (users, rows), (items, columns) = map(distinct_and_places, (users, items))
        batch = self.user_batch(users, with_seen=self.has_sparse_terms)
        return self.scorer(items).pairs(batch, rows, columns)

    def _variances(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        """Return each pair's standardised predictive variance:
        `sum(var(u) * (var(v) + v^2) + u^2 * var(v))` over the factors u and v, plus the variances
        of both biases and of the noise."""
        if not (self.users.variances and self.items.variances and self.noise):
            raise ValueError("this predictor was loaded without variances")
        u, user_bias, user_noise = (part[users] for part in self.users.variances)
        v, item_bias, item_noise = (part[items] for part in self.items.variances)
        variance = _row_dots(u, v + self.items.factors[items] ** 2)
        variance += _row_dots(self.users.factors[users] ** 2, v)
        return variance + (user_bias + item_bias + self.noise * user_noise * item_noise)

    def _in_batches(
        self, function: Callable[[Indices, Indices], Any], users: Indices, items: Indices
    ) -> NDArray[np.float64]:
        """Apply `function` to the pairs in batches of bounded size, and return the results in the
        pairs' order. Pairs are sorted first where that saves reads from storage."""
        order, step = np.arange(len(users)), max(1, _VALUES_AT_ONCE // self.rank)
        if self.has_sparse_terms:
            order, step = np.argsort(users), min(step, _SPARSE_PAIRS_AT_ONCE)
        elif not (self.users.in_memory and self.items.in_memory):
            order = np.argsort(users if self.users.size >= self.items.size else items)
        results = np.empty(len(users))
        for first in range(0, len(users), step):
            batch = order[first : first + step]
            results[batch] = function(users[batch], items[batch])
        return results


def _terms_of(model: StoredModel) -> tuple[list[Term], list[Term]]:
    """Return a model's weighted terms: for lists of new items, and for lists with seen ones too.

    A cold-start user's score is the item's trend, or else the share of the users who have it.
    """
    has_trend, blend = model.has("item", "trend"), model.summary.get("blend")
    cold = {"cold_start_trend": 1.0} if has_trend else {"cold_start": 1 / model.size("user")}

    def terms(learnt: dict[str, float]) -> list[Term]:
        settings = {**model.summary, **weights_as_settings(cold | learnt)}
        return weighted_terms(model.objective, settings)

    if not blend:
        return terms({}), terms({})
    return terms(blend["weights"]), terms(blend["weights_with_seen"] or blend["weights"])


def start_predictors(
    runner: Runner, model: StoredModel, with_std: bool = False
) -> ByPlace[Predictor]:
    """Start loading the model once on each worker, and return references to those predictors."""
    held = sides_in_memory(runner, model, with_std)
    return start_on_each_worker(runner, Predictor.load, model, with_std, held)


def sides_in_memory(runner: Runner, model: StoredModel, with_std: bool = False) -> list[Side]:
    """Return the sides that are small enough for every worker to hold in memory."""
    summary, held = model.summary, []
    for side in SIDES:
        nodes, row_bytes = model.size(side), 24 + 4 * summary["rank"] * (1 + with_std)
        if summary.get("blend"):
            row_bytes += 8 * summary["ratings"] // nodes if side == "user" else _SUCCESSORS_BYTES
        if side == "item" and summary.get("co_occurrence_weight"):
            row_bytes += _CO_OCCURRENCE_BYTES
        is_blended = summary.get("blend") and side in summary["graphs"]
        if is_blended or summary.get(f"{side}_neighbour_weight"):
            row_bytes += (16 * summary["graphs"][side]["kept"] + 5 * summary["ratings"]) // nodes
        if may_hold_whole(runner, nodes, model.size(other_side(side)), row_bytes):
            held.append(side)
    return held


def _row_dots(left: Matrix, right: Matrix) -> NDArray[np.float64]:
    return np.einsum("ij,ij->i", left, right, dtype=float)
