"""A stored model, on each worker that serves it. It hands the scorer batches of users and items."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._cluster.blocks import ByPlace, start_on_each_worker
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.workers import may_hold_whole
from graem_dask._kernels.jit import Indices, Matrix, Offsets
from graem_dask._kernels.lists import SparseProduct, some_columns
from graem_dask._kernels.ordering import distinct, distinct_and_places
from graem_dask._scoring.scorer import Scorer
from graem_dask._scoring.terms import (
    ItemEdges,
    Items,
    SparseTerm,
    Term,
    Users,
    neighbour_weights,
    pattern,
    weighted_terms,
)
from graem_dask._serve.objectives import ServedObjective, served_objective
from graem_dask._serve.sides import Rows, SideFactors, StoredMatrix
from graem_dask._sides import SIDES, Side, other_side
from graem_dask._store.model import Scaling, StoredModel
from graem_dask._tables.ids import UNKNOWN

_USERS_AT_ONCE = 2**14
_VALUES_AT_ONCE = 2**23  # each reading of a side that is not held goes through its chunks
_SPARSE_PAIRS_AT_ONCE = 2**15  # their users' neighbours' events are in memory together


class Predictor(NamedTuple):
    users: SideFactors
    items: SideFactors
    rank: int
    scaling: Scaling
    objective: ServedObjective
    terms: list[Term]
    rated: Rows  # what each user has rated
    graphs: dict[Side, Rows]  # the adjacencies that the terms read
    noise: float | None  # the overall variance of the noise, if `std` can be asked for
    std_scale: float

    @staticmethod
    def load(
        model: StoredModel, with_std: bool = False, held: Collection[Side] = SIDES
    ) -> "Predictor":
        def matrix(side: Side, name: str, is_held: bool) -> Rows:
            return (
                StoredMatrix(model, side, name).held()
                if is_held
                else StoredMatrix(model, side, name)
            )

        def constant(name: str) -> float | None:
            is_there = with_std and name in model.group
            return float(model.group.array(name).read()[0]) if is_there else None

        users, items = (SideFactors.load(model, side, with_std, side in held) for side in SIDES)
        linked = [side for side in SIDES if model.summary.get(f"{side}_neighbour_weight")]
        return Predictor(
            users=users,
            items=items,
            rank=model.summary["rank"],
            scaling=model.scaling,
            objective=served_objective(model),
            # A cold-start user's score is the share of the users who have the item.
            terms=weighted_terms(
                model.objective, {**model.summary, "cold_start_weight": 1 / users.size}
            ),
            rated=matrix("user", "rated", "user" in held and "user" in linked),
            graphs={side: matrix(side, "graph", side in held) for side in linked},
            noise=constant("noise"),
            std_scale=constant("std_scale") or 1.0,  # models of release 0.2 have none
        )

    @property
    def has_sparse_terms(self) -> bool:
        return any(isinstance(term, SparseTerm) for term in self.terms)

    def side(self, side: Side) -> SideFactors:
        return self.users if side == "user" else self.items

    def user_batch(self, rows: Indices, with_seen: bool = True) -> Users:
        """These rows of the model, or UNKNOWN. What they have seen is a read from storage."""
        seen = self.rated[rows] if with_seen else sp.csr_array((len(rows), self.items.size))
        return Users(self.users.factors[rows], self.users.bias[rows], seen, self.neighbours(rows))

    def neighbours(self, users: Indices) -> SparseProduct | None:
        """For `Users.neighbours`, if a term reads it."""
        if "user" not in self.graphs:
            return None
        weights = neighbour_weights(self.graphs["user"][users], self.users.rating_counts)
        nodes = distinct(weights.indices)
        return SparseProduct(some_columns(weights, nodes), pattern(self.rated[nodes]))

    def item_batch(self, rows: Indices | Offsets) -> Items:
        """These rows of the model, ascending. The first may be UNKNOWN."""
        items, edges = self.items, None
        if "item" in self.graphs:
            edges = ItemEdges.of(neighbour_weights(self.graphs["item"][rows], items.rating_counts))
        return Items(rows, items.factors[rows], items.bias[rows], items.rating_counts[rows], edges)

    def scorer(self, items: Indices | Offsets) -> Scorer:
        return Scorer.of(self.terms, self.item_batch(items))

    def were_rated(self, users: Indices, items: Indices) -> NDArray[np.bool_]:
        """Whether the model was trained on each of these pairs of rows."""
        known = np.flatnonzero(np.minimum(users, items) != UNKNOWN)
        nodes, places = np.unique(users[known], return_inverse=True)
        found = np.zeros(len(users), bool)
        for first in range(0, len(nodes), _USERS_AT_ONCE):
            some = (places >= first) & (places < first + _USERS_AT_ONCE)
            rated = self.rated[nodes[first : first + _USERS_AT_ONCE]]
            found[known[some]] = rated[places[some] - first, items[known[some]]]
        return found

    def predict(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        """The ratings of pairs of rows, within the range of those that were trained on."""
        ratings = self.scaling.unstandardise(self._in_slices(self._scores, users, items))
        return ratings.clip(self.scaling.lowest, self.scaling.highest)

    def std(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        """The predictive standard deviation, noise included, taking all entries as independent."""
        variances = self._in_slices(self._variances, users, items)
        return self.scaling.scale * self.std_scale * np.sqrt(variances)

    def _scores(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        (users, rows), (items, columns) = map(distinct_and_places, (users, items))
        batch = self.user_batch(users, with_seen=self.has_sparse_terms)
        return self.scorer(items).pairs(batch, rows, columns)

    def _variances(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        if not (self.users.variances and self.items.variances and self.noise):
            raise ValueError("this predictor was loaded without variances")
        u, user_bias, user_noise = (part[users] for part in self.users.variances)
        v, item_bias, item_noise = (part[items] for part in self.items.variances)
        variance = _dots(u, v + self.items.factors[items] ** 2)
        variance += _dots(self.users.factors[users] ** 2, v)
        return variance + (user_bias + item_bias + self.noise * user_noise * item_noise)

    def _in_slices(
        self, function: Callable[[Indices, Indices], Any], users: Indices, items: Indices
    ) -> NDArray[np.float64]:
        """Apply `function` to a bounded number of pairs at a time, in an order that reads least."""
        order, step = np.arange(len(users)), max(1, _VALUES_AT_ONCE // self.rank)
        if self.has_sparse_terms:
            order, step = np.argsort(users), min(step, _SPARSE_PAIRS_AT_ONCE)
        elif not (self.users.is_held and self.items.is_held):
            order = np.argsort(users if self.users.size >= self.items.size else items)
        results = np.empty(len(users))
        for first in range(0, len(users), step):
            some = order[first : first + step]
            results[some] = function(users[some], items[some])
        return results


def start_predictors(
    runner: Runner, model: StoredModel, with_std: bool = False
) -> ByPlace[Predictor]:
    held = held_sides(runner, model, with_std)
    return start_on_each_worker(runner, Predictor.load, model, with_std, held)


def held_sides(runner: Runner, model: StoredModel, with_std: bool = False) -> list[Side]:
    """Those that are small enough for every worker to hold."""
    summary, held = model.summary, []
    for side in SIDES:
        nodes, row = model.size(side), 24 + 4 * summary["rank"] * (1 + with_std)
        if summary.get(f"{side}_neighbour_weight"):
            row += (16 * summary["graphs"][side]["kept"] + 5 * summary["ratings"]) // nodes
        if may_hold_whole(runner, nodes, model.size(other_side(side)), row):
            held.append(side)
    return held


def _dots(left: Matrix, right: Matrix) -> NDArray[np.float64]:
    return np.einsum("ij,ij->i", left, right, dtype=float)
