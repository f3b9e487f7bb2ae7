"""A stored model, on each worker that predicts."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import ByPlace, start_on_each_worker
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.workers import may_hold_whole
from graem_dask._kernels.jit import Indices, Matrix, Offsets, Vector
from graem_dask._serve.neighbours import NeighbourTerms
from graem_dask._serve.scoring import Scoring, scoring_of
from graem_dask._serve.sides import SideFactors
from graem_dask._settings import SIDES, Side, other_side
from graem_dask._store.model import Scaling, StoredModel

_VALUES_AT_ONCE = 2**20
_STORED_VALUES_AT_ONCE = 2**23  # of a side that is not held: each reading goes through its chunks


class Predictor(NamedTuple):
    users: SideFactors
    items: SideFactors
    rank: int
    scaling: Scaling
    noise: float | None  # the overall variance of the noise, if `std` can be asked for
    scoring: Scoring
    neighbours: NeighbourTerms | None
    std_scale: float = 1.0  # models of release 0.2 have none

    @staticmethod
    def load(
        model: StoredModel, with_std: bool = False, held: Collection[Side] = SIDES
    ) -> "Predictor":
        users, items = (SideFactors.load(model, side, with_std, side in held) for side in SIDES)
        noise = float(model.group.array("noise").read()[0]) if with_std else None
        terms, scoring = NeighbourTerms.load(model, users, items), scoring_of(model)
        is_calibrated = with_std and "std_scale" in model.group
        scale = float(model.group.array("std_scale").read()[0]) if is_calibrated else 1.0
        rank = model.summary["rank"]
        return Predictor(users, items, rank, model.scaling, noise, scoring, terms, scale)

    def side(self, side: Side) -> SideFactors:
        return self.users if side == "user" else self.items

    def item_vectors(self, items: Indices | Offsets) -> Matrix:
        """The factors, and last the items' own terms."""
        return np.column_stack([self.items.factors[items], self._own_terms(items)])

    def query_vectors(self, users: Matrix) -> Matrix:
        """To meet `item_vectors`, from users' factors and biases. The product lacks the bias."""
        factors = users[:, :-1]
        return np.column_stack([factors, self.scoring.takes_own_terms(factors)]).astype(np.float32)

    def predict(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        scores = self._in_slices(self._scores, users, items)
        if self.neighbours:
            scores += self.neighbours.of_pairs(users, items)
        scaling = self.scaling
        return (scaling.mean + scaling.scale * scores).clip(scaling.lowest, scaling.highest)

    def std(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        """The predictive standard deviation, noise included, taking all entries as independent."""
        variances = self._in_slices(self._variances, users, items)
        return self.scaling.scale * self.std_scale * np.sqrt(variances)

    def _scores(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        factors = self.users.factors[users]
        scores = _dots(factors, self.items.factors[items])
        own_terms = self._own_terms(items) * self.scoring.takes_own_terms(factors)
        return scores + (self.users.bias[users] + own_terms)

    def _own_terms(self, items: Indices | Offsets) -> Vector:
        return self.scoring.own_terms(self.items, items, self.users.size)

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
        order, step = np.arange(len(users)), _VALUES_AT_ONCE
        if not (self.users.is_held and self.items.is_held):
            bigger = users if self.users.size >= self.items.size else items
            order, step = np.argsort(bigger), _STORED_VALUES_AT_ONCE
        results, step = np.empty(len(users)), max(1, step // self.rank)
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
        nodes, row = summary[f"{side}s"], 24 + 4 * summary["rank"] * (1 + with_std)
        if summary.get(f"{side}_neighbour_weight"):
            row += (16 * summary["graphs"][side]["kept"] + 5 * summary["ratings"]) // nodes
        if may_hold_whole(runner, nodes, summary[f"{other_side(side)}s"], row):
            held.append(side)
    return held


def _dots(left: Matrix, right: Matrix) -> NDArray[np.float64]:
    return np.einsum("ij,ij->i", left, right, dtype=float)


def row_products(
    left: Matrix, rows: Indices, right: Matrix, other_rows: Indices
) -> NDArray[np.float64]:
    products, step = np.empty(len(rows)), max(1, _VALUES_AT_ONCE // left.shape[1])
    for first in range(0, len(rows), step):
        some = slice(first, first + step)
        products[some] = _dots(left[rows[some]], right[other_rows[some]])
    return products
