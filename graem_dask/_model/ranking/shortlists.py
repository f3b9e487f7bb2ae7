"""A hundred or so likely items for each sampled user, on which scores are compared cheaply.

Ranking the whole catalogue costs more than a sweep. So each term of the score proposes its best
items once, and trials and weights are then judged by how they order those.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._kernels.jit import IntMatrix, Matrix, Offsets, Vector
from graem_dask._kernels.shortlists import listed_products, ranks_at
from graem_dask._model.data.factors import Factors
from graem_dask._model.ranking.held_out import BlockScoring, HeldOutLists
from graem_dask._scores import LIST_LENGTH
from graem_dask._scoring.scorer import TopLists
from graem_dask._scoring.terms import weights_as_settings

Doubles = NDArray[np.float64]
_ENOUGH_LISTS = 200
_GAINS = 1 / np.log2(np.arange(LIST_LENGTH) + 2)


class Shortlists(NamedTuple):
    """A row of items for each user, with each term's unweighted value. The factors come first."""

    items: IntMatrix  # -1 where a row is padded
    values: NDArray[np.float32]  # (users, items, terms)
    is_hit: NDArray[np.bool_]
    relevant: Offsets  # each user's number of held-out items, listed or not

    @property
    def is_listed(self) -> NDArray[np.bool_]:
        return self.items >= 0

    def of_users(self, rows: slice | Offsets) -> "Shortlists":
        return Shortlists._make(field[rows] for field in self)

    @property
    def users_with_hits(self) -> Offsets:
        """The others score 0 in any order."""
        return np.flatnonzero(self.is_hit.any(axis=1))

    def spreads(self) -> Doubles:
        """Return each term's standard deviation, over some of the lists that have a hit."""
        some = self.of_users((users := self.users_with_hits)[:: 1 + len(users) // _ENOUGH_LISTS])
        values = some.values[some.is_listed]
        return values.std(axis=0, dtype=float) if len(values) else np.zeros(self.values.shape[2])

    def ndcg(self, weights: Doubles) -> float:
        """Return the mean NDCG@20 of the score with these weights."""
        return float(self.ndcgs(weights).mean()) if len(self.items) else 0.0

    def ndcgs(self, weights: Doubles) -> Doubles:
        scores = np.where(self.is_listed, self.values @ weights.astype(np.float32), -np.inf)
        top = np.argsort(-scores)[:, :LIST_LENGTH]
        hits = np.take_along_axis(self.is_hit, top, axis=1)
        return hits @ _GAINS[: top.shape[1]] / self._ideals()

    def soft_ndcgs(self, weights: Doubles) -> Vector:
        """Return each user's NDCG, with a cut at 20 that is soft: a hit at rank r, from 0, gains
        `1 / (log2(r + 2) (1 + (r / 30)^2))`. It has less noise, since no hit falls off an edge."""
        places, values = np.flatnonzero(self.is_hit), self.values.reshape(-1, len(weights))
        ranks = ranks_at(values, weights.astype(np.float32), self.items, places)
        gains = 1 / (np.log2(ranks + 2) * (1 + (ranks / (1.5 * LIST_LENGTH)) ** 2))
        totals = np.bincount(places // self.items.shape[1], gains, len(self.items))
        return (totals / self._ideals()).astype(np.float32)

    def _ideals(self) -> Doubles:
        return _GAINS.cumsum()[self.relevant.clip(1, LIST_LENGTH) - 1]


class Shortlister(NamedTuple):
    """Describes the tasks that make shortlists for one fit's factors."""

    lists: HeldOutLists
    scoring: BlockScoring
    include_seen: bool

    @staticmethod
    def of(lists: HeldOutLists, factors: Factors, include_seen: bool = False) -> "Shortlister":
        return Shortlister(lists, lists.scoring(factors, keep=True), include_seen)

    def proposals(self, weights: Mapping[str, float], k: int) -> Ref[TopLists]:
        """Return a task for each user's top k by a score with only these terms."""
        problem, settings = self.lists.problem, weights_as_settings({"factors": 0, **weights})
        arguments = self.scoring, settings, k, self.include_seen
        parts = problem.sides["item"].map(BlockScoring.top, *arguments)
        return problem.runner.task(TopLists.merged, result_of(parts), k, home=0)

    def shortlists(
        self, proposed: list[Ref[TopLists]], terms: list[str], relevant: Ref[sp.csr_array]
    ) -> Ref[Shortlists]:
        """Return a task for all the proposed items, with the values of `terms`, of which the first
        is the factors'."""
        runner, blocks = self.lists.problem.runner, self.lists.problem.sides["item"]
        items = result_of(runner.task(_union, result_of(proposed), home=0))
        values = result_of(blocks.map(_term_values, self.scoring, items, terms))
        return runner.task(_shortlists, items, values, result_of(relevant), home=0)


def rescored(lists: HeldOutLists, shortlists: Ref[Shortlists], factors: Factors) -> Ref[Shortlists]:
    """Return a task for the same shortlists, with the term of other factors."""
    runner, blocks = lists.problem.runner, lists.problem.sides["item"]
    items = result_of(runner.task(_items_of_users_with_hits, result_of(shortlists), home=0))
    block = lists.user_factors(factors), each(factors.pieces["item"]), each(blocks.bounds)
    parts = result_of(blocks.map(_factor_values, items, *block))
    return runner.task(_with_factor_values, result_of(shortlists), parts, home=0)


def _union(proposed: list[TopLists]) -> IntMatrix:
    """Return each user's distinct proposed items, padded at the end with -1."""
    items = np.sort(np.hstack([lists.items for lists in proposed]))
    items[:, 1:][items[:, 1:] == items[:, :-1]] = -1
    items = -np.sort(-items)
    return np.ascontiguousarray(items[:, : max(1, (items >= 0).sum(axis=1).max())])


def _places(items: IntMatrix, first: int, piece: Piece) -> Offsets:
    """Return where the items of one block lie in the flattened `items`."""
    return np.flatnonzero((items >= first) & (items < first + len(piece.rows)))


def _factor_values(
    items: IntMatrix, users: Matrix, piece: Piece, first: int
) -> tuple[Offsets, Vector]:
    """Return the places of one block's items, and `u . v` for each."""
    places = _places(items, first, piece)
    return places, listed_products(users, piece.rows, items - np.int32(first), places)


def _term_values(
    scoring: BlockScoring, items: IntMatrix, terms: list[str]
) -> tuple[Offsets, Matrix]:
    """Return the places of one block's items, and each term's unweighted value for them."""
    places, factors = _factor_values(items, scoring.user_factors, scoring.piece, scoring.first)
    if len(terms) == 1:
        return places, factors[:, None]
    weights = dict.fromkeys(terms, 1) | {"factors": 0}
    users, scorer = scoring.prepared(weights_as_settings(weights))
    columns = np.zeros(len(scoring.piece.rows), np.int64)
    columns[scorer.items.rows - scoring.first] = np.arange(len(scorer.items.rows))
    pairs = places // items.shape[1], columns[items.ravel()[places] - scoring.first]
    values = scorer.values(users, *pairs) | {"factors": factors}
    return places, np.stack([values[term] for term in terms], axis=1, dtype=np.float32)


def _shortlists(
    items: IntMatrix, parts: list[tuple[Offsets, Matrix]], relevant: sp.csr_array
) -> Shortlists:
    """Put the blocks' values of the terms together with the ground truth."""
    values = np.zeros((items.size, parts[0][1].shape[1]), np.float32)
    for places, of_block in parts:
        values[places] = of_block
    counts, is_hit = np.diff(relevant.indptr), np.zeros(items.shape, bool)
    users = np.repeat(np.arange(len(items)), counts)
    events, places = (items[users] == relevant.indices[:, None]).nonzero()
    is_hit[users[events], places] = True
    return Shortlists(items, values.reshape(*items.shape, -1), is_hit, counts)


def _items_of_users_with_hits(shortlists: Shortlists) -> IntMatrix:
    return np.where(shortlists.is_hit.any(axis=1, keepdims=True), shortlists.items, np.int32(-1))


def _with_factor_values(shortlists: Shortlists, parts: list[tuple[Offsets, Vector]]) -> Shortlists:
    values = shortlists.values.copy()
    for places, of_block in parts:
        values.reshape(-1, values.shape[2])[places, 0] = of_block
    return shortlists._replace(values=values)
