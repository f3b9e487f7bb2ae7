"""The NDCG of lists on held-out events, at a cost that does not grow with the data.

A hash of their ids picks a sample of the users who have such events. Each block of items ranks its
own for them, and one task merges the lists. On a huge catalogue only the most popular items stand.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece, each, ranges
from graem_dask._cluster.exchange import Numbering
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.sums import fetch_sums
from graem_dask._kernels.jit import Indices, IntMatrix, Matrix, Offsets, Vector
from graem_dask._kernels.lists import Bonus, best_columns, list_quality, some_columns
from graem_dask._kernels.ordering import distinct
from graem_dask._kernels.sparse import SparseRows
from graem_dask._kernels.top_k import TopK
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import BlockNodes, Graphs, Problem
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.neighbours import item_term, joined, pattern, scaled_edges
from graem_dask._model.ranking.weights import node_sizes
from graem_dask._scores import LIST_LENGTH
from graem_dask._settings import SIDES, Side

MOST_SCORES = 2**28  # users times items, in one measurement
MOST_CANDIDATES = 2**17
_VERY_POPULAR = 2**12  # events; items with more are alike to the bar
_ENOUGH_EVENTS = 40_000  # with fewer, noise leads the search astray
_SMALL_CATALOGUE = 2**14  # in a larger one, items with a single event do not stand


class _Users(NamedTuple):
    """The sample."""

    seen: sp.csr_array  # by item
    held_out: sp.csr_array
    neighbours: Bonus | None  # their terms, and their events


class _Candidates(NamedTuple):
    """One block's items that stand, and what the sample's lists need of them."""

    rows: Offsets  # within the block
    first: int
    counts: Vector
    seen: sp.csr_array  # the sample by these items
    terms: dict[Side, Bonus]


class _Bar(NamedTuple):
    """Which items stand: those with over `least` events, and a `share` of those with so many."""

    least: int
    share: float

    @staticmethod
    def of(histogram: Offsets, least: int) -> "_Bar":
        above = histogram.sum() - np.cumsum(histogram)
        least = max(least, int((above < MOST_CANDIDATES).argmax()))
        return _Bar(least, (MOST_CANDIDATES - above[least]) / max(1, histogram[least]))


class _Lists(NamedTuple):
    scores: Matrix
    items: IntMatrix


@dataclass(frozen=True)
class HeldOutLists:
    problem: Problem
    chosen: list[Ref[Offsets]]  # the sample, within each block
    users: Ref[_Users]
    candidates: list[Ref[_Candidates]]

    @staticmethod
    def of(problem: Problem, graphs: Graphs) -> "HeldOutLists":
        runner, (users, items) = problem.runner, (problem.sides[side] for side in SIDES)
        least = 2 if items.bounds[-1] > _SMALL_CATALOGUE else 0
        counts = (
            users.map(_count_eligible, each(users.counts)),
            items.map(_histogram, each(items.counts)),
        )
        eligible, histogram = fetch_sums(runner, counts)
        eligible, standing = max(1, int(eligible)), max(1, int(histogram[least:].sum()))
        share = min(
            MOST_SCORES / min(standing, MOST_CANDIDATES) / eligible,
            _ENOUGH_EVENTS / max(1, problem.counts.held_out),
        )
        chosen = users.map(_choose, each(users.counts), users.nodes, share)
        sample, bar = (
            _describe_sample(problem, graphs, chosen),
            _Bar.of(histogram, least),
        )
        rows = items.map(_standing, each(items.counts), items.nodes, bar)
        edges = each(_describe_edges(problem, "item", graphs, rows))
        own = each(rows), each(items.bounds), each(items.counts), edges
        candidates = items.map(_candidates, *own, result_of(sample))
        runner.start([*chosen, sample, *candidates])
        return HeldOutLists(problem, chosen, sample, candidates)

    def describe_ndcg(self, factors: Factors, hyper: RankingHyperparameters) -> list[Ref[Vector]]:
        """The users' shares of it, as one task; or none, if nothing is held out."""
        users, items = (self.problem.sides[side] for side in SIDES)
        parts = users.map(_vectors, each(factors.pieces["user"]), each(self.chosen))
        vectors = result_of(self.problem.runner.task(_concatenated, result_of(parts), home=0))
        own = each(factors.pieces["item"]), each(self.candidates)
        return self._describe_quality(items.map(_best, vectors, *own, hyper))

    def describe_popularity(self) -> list[Ref[float]]:
        lists = self.problem.sides["item"].map(_most_popular, each(self.candidates))
        return summed(self.problem.runner, self._describe_quality(lists))

    def _describe_quality(self, lists: list[Ref[_Lists]]) -> list[Ref[Vector]]:
        ndcg = self.problem.runner.task(_ndcg, result_of(lists), result_of(self.users), home=0)
        return [ndcg] if self.problem.counts.held_out else []


def summed(runner: Runner, shares: list[Ref[Vector]]) -> list[Ref[float]]:
    return [runner.task(_total, result_of(own), home=own.home) for own in shares]


def _total(shares: Vector) -> float:
    return float(shares.sum(dtype=np.float64))


def _describe_sample(problem: Problem, graphs: Graphs, chosen: list[Ref[Offsets]]) -> Ref[_Users]:
    runner, users, items = problem.runner, problem.sides["user"], problem.dataset.nodes("item")

    def events(rows: list[Ref[Offsets]], are_held_out: bool) -> sp.csr_array:
        own = each(users.ratings), users.others.numbering, each(rows)
        parts = users.others.sums(_events, *own, are_held_out, items)
        return result_of(runner.task(_stacked, result_of(parts), home=0))

    neighbours = None
    if edges := _describe_edges(problem, "user", graphs, chosen):
        terms = result_of(runner.task(_stacked, result_of(edges), home=0))
        nodes = result_of(runner.task(_ends, terms, home=0))
        rows = users.map(_within, nodes, each(ranges(users.bounds)))
        neighbours = result_of(runner.task(_term, terms, nodes, events(rows, False), home=0))
    return runner.task(_Users, events(chosen, False), events(chosen, True), neighbours, home=0)


def _describe_edges(
    problem: Problem, side: Side, graphs: Graphs, rows: list[Ref[Offsets]]
) -> list[Ref[sp.csr_array]] | None:
    """These rows' edges, as terms."""
    if side not in graphs:
        return None
    blocks = problem.sides[side]
    sizes = each(blocks.neighbours.tables(node_sizes(problem, side, with_held_out=False), 1))
    own = each(graphs[side]), blocks.neighbours.numbering, each(rows)
    return blocks.map(_edges, *own, sizes, blocks.bounds[-1])


def _count_eligible(counts: Counts) -> int:
    return int(np.count_nonzero(counts.held_out))


def _histogram(counts: Counts) -> Offsets:
    return np.bincount(counts.training.clip(max=_VERY_POPULAR), minlength=_VERY_POPULAR + 1)


def _choose(counts: Counts, nodes: BlockNodes, share: float) -> Offsets:
    return np.flatnonzero((counts.held_out > 0) & nodes.in_sample(share))


def _standing(counts: Counts, nodes: BlockNodes, bar: _Bar) -> Offsets:
    events, is_lucky = counts.training.clip(max=_VERY_POPULAR), nodes.in_sample(bar.share)
    stands = (events > bar.least) | ((events == bar.least) & is_lucky)
    return np.flatnonzero(stands) if stands.any() else np.array([events.argmax()])


def _events(
    ratings: RatingsBlock, numbering: Numbering, rows: Offsets, are_held_out: bool, items: int
) -> sp.csr_array:
    events = (ratings.held_out() if are_held_out else ratings.training()).some(rows)
    return _by_node(pattern(events.as_scipy(len(numbering.nodes))), numbering, items)


def _edges(
    graph: SparseRows, numbering: Numbering, rows: Offsets, sizes: Matrix, nodes: int
) -> sp.csr_array:
    terms = scaled_edges(graph.some(rows).as_scipy(len(sizes)), sizes[:, 0])
    return _by_node(terms, numbering, nodes)


def _by_node(matrix: sp.csr_array, numbering: Numbering, nodes: int) -> sp.csr_array:
    arrays = matrix.data, numbering.nodes_at(matrix.indices), matrix.indptr
    matrix = sp.csr_array(arrays, (matrix.shape[0], nodes))
    matrix.sort_indices()  # or adding two of them takes memory for every column
    return matrix


def _stacked(parts: list[sp.csr_array]) -> sp.csr_array:
    return sp.vstack(parts, format="csr")


def _ends(edges: sp.csr_array) -> Indices:
    return distinct(edges.indices)


def _within(nodes: Indices, span: range) -> Offsets:
    return nodes[(nodes >= span.start) & (nodes < span.stop)].astype(np.int64) - span.start


def _term(edges: sp.csr_array, nodes: Indices, events: sp.csr_array) -> Bonus:
    return Bonus(some_columns(edges, nodes), events)


def _candidates(
    rows: Offsets, first: int, counts: Counts, edges: sp.csr_array | None, users: _Users
) -> _Candidates:
    terms: dict[Side, Bonus] = {}
    if users.neighbours:
        terms["user"] = users.neighbours.of_columns(first + rows)
    if edges is not None:
        terms["item"] = item_term(users.seen, edges)
    seen = some_columns(users.seen, first + rows)
    return _Candidates(rows, first, counts.training[rows].astype(np.float32), seen, terms)


def _vectors(piece: Piece, chosen: Offsets) -> Matrix:
    return piece.rows[chosen]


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


def _ndcg(parts: list[_Lists], users: _Users) -> Vector:
    best = TopK(users.seen.shape[0], LIST_LENGTH)
    for part in parts:
        best.offer(part.scores, columns=part.items)
    counts = np.diff(users.held_out.indptr)
    ndcg = list_quality(best.ranked()[1], users.held_out, counts, LIST_LENGTH).ndcg
    return (ndcg / len(ndcg)).astype(np.float32)
