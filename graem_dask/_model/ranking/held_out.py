"""The NDCG of lists on held-out events, at a cost that does not grow with the data.

A hash of their ids picks a sample of the users who have such events. Each block of items ranks its
own for them, and one task merges the lists. On a huge catalogue only the most popular items stand.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.runner import Ref, result_of
from graem_dask._kernels.jit import IntMatrix, Matrix, Offsets, Vector
from graem_dask._kernels.keys import mix
from graem_dask._kernels.lists import Bonus, best_columns, list_quality
from graem_dask._kernels.sparse import SparseRows
from graem_dask._kernels.top_k import TopK
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import BlockNodes, Graphs, Problem, RatingsBlock
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.neighbours import joined, pattern, scaled_edges
from graem_dask._model.ranking.weights import size_tables
from graem_dask._scores import LIST_LENGTH
from graem_dask._settings import SIDES, Side

MOST_SCORES = 2**28  # users times items, in one measurement
MOST_CANDIDATES = 2**17
_ENOUGH_EVENTS = 40_000  # with fewer, noise leads the search astray
_SMALL_CATALOGUE = 2**14  # in a larger one, items with a single event do not stand


class _Users(NamedTuple):
    """The sample's users, of one block or of all."""

    rows: Offsets  # within their blocks
    seen: sp.csr_array  # by item
    held_out: sp.csr_array
    neighbours: sp.csr_array  # by user, as terms


class _Candidates(NamedTuple):
    """One block's items that stand, and what the sample's lists need of them."""

    rows: Offsets  # within the block
    first: int
    counts: Vector
    seen: sp.csr_array  # the sample by these items
    terms: dict[Side, Bonus]


class _Bar(NamedTuple):
    """Which items stand: the most popular `share` of those with at least `least` events."""

    least: int
    share: float


class _Lists(NamedTuple):
    scores: Matrix
    items: IntMatrix


@dataclass(frozen=True)
class HeldOutLists:
    problem: Problem
    by_block: list[Ref[_Users]]
    users: Ref[_Users]
    candidates: list[Ref[_Candidates]]

    @staticmethod
    def of(problem: Problem, graphs: Graphs) -> "HeldOutLists":
        runner, (users, items) = problem.runner, (problem.sides[side] for side in SIDES)
        shape = problem.dataset.nodes("user"), problem.dataset.nodes("item")
        sizes = {side: each(size_tables(problem, side, with_held_out=False)) for side in SIDES}
        least = 2 if shape[1] > _SMALL_CATALOGUE else 0
        counts = (
            users.map(_count_eligible, each(users.ratings)),
            items.map(_count_standing, each(items.ratings), least),
        )
        eligible, standing = (max(1, sum(parts)) for parts in runner.fetch_groups(counts))
        share = min(
            MOST_SCORES / min(standing, MOST_CANDIDATES) / eligible,
            _ENOUGH_EVENTS / max(1, problem.held_out),
        )
        edges = each(graphs.get("user")), sizes["user"]
        by_block = users.map(_sample, each(users.ratings), users.nodes, *edges, shape, share)
        sample = runner.task(_stacked, result_of(by_block), home=0)
        edges, bar = (
            (each(graphs.get("item")), sizes["item"]),
            _Bar(least, MOST_CANDIDATES / standing),
        )
        candidates = items.map(
            _candidates, each(items.ratings), items.nodes, *edges, result_of(sample), bar
        )
        runner.start([*by_block, sample, *candidates])
        return HeldOutLists(problem, by_block, sample, candidates)

    def describe_ndcg(self, factors: Factors, hyper: RankingHyperparameters) -> list[Ref[float]]:
        """One task, or none if nothing is held out."""
        users, items = (self.problem.sides[side] for side in SIDES)
        parts = users.map(_vectors, each(factors.pieces["user"]), each(self.by_block))
        vectors = result_of(self.problem.runner.task(_concatenated, result_of(parts), home=0))
        own = each(factors.pieces["item"]), each(self.candidates)
        return self._describe_quality(items.map(_best, vectors, *own, hyper))

    def describe_popularity(self) -> list[Ref[float]]:
        lists = self.problem.sides["item"].map(_most_popular, each(self.candidates))
        return self._describe_quality(lists)

    def _describe_quality(self, lists: list[Ref[_Lists]]) -> list[Ref[float]]:
        ndcg = self.problem.runner.task(_ndcg, result_of(lists), result_of(self.users), home=0)
        return [ndcg] if self.problem.held_out else []


def _count_eligible(ratings: RatingsBlock) -> int:
    return int(np.count_nonzero(ratings.held_out().lengths))


def _count_standing(ratings: RatingsBlock, least: int) -> int:
    return int(np.count_nonzero(ratings.counts() >= least))


def _sample(
    ratings: RatingsBlock,
    nodes: BlockNodes,
    graph: SparseRows | None,
    sizes: Matrix,
    shape: tuple[int, int],
    share: float,
) -> _Users:
    rows = np.flatnonzero((ratings.held_out().lengths > 0) & (mix(nodes.keys) / 2**64 <= share))
    seen, held_out = (
        pattern(part.some(rows).as_scipy(shape[1]))
        for part in (ratings.training(), ratings.held_out())
    )
    edges = graph.some(rows).as_scipy(shape[0]) if graph else sp.csr_array((len(rows), shape[0]))
    return _Users(rows, seen, held_out, scaled_edges(edges, sizes[:, 0]))


def _stacked(parts: list[_Users]) -> _Users:
    rows, *matrices = zip(*parts, strict=True)
    return _Users(np.concatenate(rows), *(sp.vstack(own, format="csr") for own in matrices))


def _candidates(
    ratings: RatingsBlock,
    nodes: BlockNodes,
    graph: SparseRows | None,
    sizes: Matrix,
    users: _Users,
    bar: _Bar,
) -> _Candidates:
    counts = ratings.counts()
    standing = _count_standing(ratings, bar.least)
    most = max(1, min(standing, int(np.ceil(bar.share * standing))))
    rows = np.sort(np.argsort(-counts, kind="stable")[:most])
    neighbours = np.unique(users.neighbours.indices)
    had_by = pattern(ratings.training().some(rows).as_scipy(users.neighbours.shape[1]))
    terms: dict[Side, Bonus] = {
        "user": Bonus(users.neighbours[:, neighbours], had_by[:, neighbours].T.tocsr())
    }
    if graph:
        edges = scaled_edges(graph.some(rows).as_scipy(len(sizes)), sizes[:, 0])
        terms["item"] = Bonus(users.seen, edges.T.tocsr())
    seen = users.seen[:, nodes.first + rows]
    return _Candidates(rows, nodes.first, counts[rows].astype(np.float32), seen, terms)


def _vectors(piece: Piece, users: _Users) -> Matrix:
    return piece.rows[users.rows]


def _concatenated(parts: list[Matrix]) -> Matrix:
    return np.concatenate(parts)


def _best(users: Matrix, piece: Piece, own: _Candidates, hyper: RankingHyperparameters) -> _Lists:
    bonus = joined([(hyper.neighbour_weight(side), term) for side, term in own.terms.items()])
    items = piece.rows if len(own.rows) == len(piece.rows) else piece.rows[own.rows]
    return _lists(users, items, own, bonus)


def _most_popular(own: _Candidates) -> _Lists:
    return _lists(np.ones((own.seen.shape[0], 1), np.float32), own.counts[:, None], own, None)


def _lists(users: Matrix, items: Matrix, own: _Candidates, bonus: Bonus | None) -> _Lists:
    scores, columns = best_columns(users, items, own.seen, LIST_LENGTH, bonus)
    return _Lists(scores, np.where(columns < 0, -1, own.first + own.rows[columns]).astype(np.int32))


def _ndcg(parts: list[_Lists], users: _Users) -> float:
    best = TopK(len(users.rows), LIST_LENGTH)
    for part in parts:
        best.offer(part.scores, columns=part.items)
    counts = np.diff(users.held_out.indptr)
    return float(list_quality(best.ranked()[1], users.held_out, counts, LIST_LENGTH).ndcg.mean())
