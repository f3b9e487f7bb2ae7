"""The NDCG of top-k lists on held-out events, at a cost that does not grow with the data.

A hash of their ids picks a sample of the users who have such events. Each block of items ranks its
items for them, and one task merges the lists. On a huge catalogue, only the most popular items are
candidates.
"""

from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece, each, ranges
from graem_dask._cluster.exchange import Numbering
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.sums import fetch_sums
from graem_dask._kernels.jit import NO_MATRIX, Indices, Matrix, Offsets, Vector
from graem_dask._kernels.lists import SparseProduct, list_quality, some_columns
from graem_dask._kernels.ordering import distinct
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import BlockNodes, Graphs, Problem
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.weights import node_sizes
from graem_dask._scores import LIST_LENGTH
from graem_dask._scoring.scorer import Scorer, TopLists
from graem_dask._scoring.terms import (
    POPULARITY,
    ItemEdges,
    Items,
    Users,
    neighbour_weights,
    pattern,
    weighted_terms,
)
from graem_dask._sides import SIDES, Side

MOST_SCORES = 2**28  # users times items, in one measurement
MOST_CANDIDATES = 2**17
_VERY_POPULAR = 2**12  # events; the cutoff does not tell items with more apart
_ENOUGH_EVENTS = 40_000  # with fewer, noise leads the search astray
_SMALL_CATALOGUE = 2**14  # in a larger one, items with a single event are no candidates


class _Cutoff(NamedTuple):
    """Candidate items have over `least` events, or are in a `share` of those with exactly that."""

    least: int
    share: float

    @staticmethod
    def of(histogram: Offsets, least: int) -> "_Cutoff":
        above = histogram.sum() - np.cumsum(histogram)
        least = max(least, int((above < MOST_CANDIDATES).argmax()))
        return _Cutoff(least, (MOST_CANDIDATES - above[least]) / max(1, histogram[least]))


@dataclass(frozen=True)
class HeldOutLists:
    """All that the lists need but the factors, so that many fits can be scored with it."""

    problem: Problem
    sample: list[Ref[Offsets]]  # the sampled users' rows, within each block
    users: Ref[Users]
    relevant: Ref[sp.csr_array]  # their held-out events
    candidates: list[Ref[Items]]  # of each block of items

    @staticmethod
    def of(problem: Problem, graphs: Graphs) -> "HeldOutLists":
        runner, (users, items) = problem.runner, (problem.sides[side] for side in SIDES)
        least = 2 if items.bounds[-1] > _SMALL_CATALOGUE else 0
        counts = (
            users.map(_count_eligible, each(users.counts)),
            items.map(_histogram, each(items.counts)),
        )
        eligible, histogram = fetch_sums(runner, counts)
        share = min(
            MOST_SCORES / np.clip(histogram[least:].sum(), 1, MOST_CANDIDATES) / max(1, eligible),
            _ENOUGH_EVENTS / max(1, problem.counts.held_out),
        )
        sample = users.map(_sampled_rows, each(users.counts), users.nodes, share)
        batch = _describe_users(problem, graphs, sample)
        relevant = _describe_events(problem, sample, are_held_out=True)
        cutoff = _Cutoff.of(histogram, least)
        rows = items.map(_candidate_rows, each(items.counts), items.nodes, cutoff)
        edges = each(_describe_edges(problem, "item", graphs, rows))
        candidates = items.map(_items, each(rows), each(items.bounds), each(items.counts), edges)
        runner.start([*sample, batch, relevant, *candidates])
        return HeldOutLists(problem, sample, batch, relevant, candidates)

    def describe_ndcg(self, factors: Factors, hyper: RankingHyperparameters) -> list[Ref[Vector]]:
        """Each sampled user's share of the mean NDCG, as one task; none if nothing is held out."""
        users, items = (self.problem.sides[side] for side in SIDES)
        parts = result_of(users.map(_some_rows, each(factors.pieces["user"]), each(self.sample)))
        vectors = result_of(self.problem.runner.task(_concatenated, parts, home=0))
        block = each(self.candidates), each(factors.pieces["item"]), each(items.bounds)
        return self._describe_quality(
            items.map(_top, result_of(self.users), vectors, *block, hyper)
        )

    def describe_popularity(self) -> list[Ref[float]]:
        """The mean NDCG of lists of the most popular items."""
        items, users = self.problem.sides["item"], result_of(self.users)
        lists = items.map(_most_popular, users, each(self.candidates))
        return summed(self.problem.runner, self._describe_quality(lists))

    def _describe_quality(self, lists: list[Ref[TopLists]]) -> list[Ref[Vector]]:
        ndcg = self.problem.runner.task(_ndcg, result_of(lists), result_of(self.relevant), home=0)
        return [ndcg] if self.problem.counts.held_out else []


def summed(runner: Runner, shares: list[Ref[Vector]]) -> list[Ref[float]]:
    return [runner.task(_total, result_of(part), home=part.home) for part in shares]


def _total(shares: Vector) -> float:
    return float(shares.sum(dtype=np.float64))


def _describe_events(
    problem: Problem, rows: list[Ref[Offsets]], are_held_out: bool = False
) -> Ref[sp.csr_array]:
    """The events of these rows of each block of users, as one matrix."""
    users, items = problem.sides["user"], problem.dataset.nodes("item")
    block = each(users.ratings), users.others.numbering, each(rows)
    parts = users.others.sums(_events, *block, are_held_out, items)
    return problem.runner.task(_stacked, result_of(parts), home=0)


def _describe_users(problem: Problem, graphs: Graphs, sample: list[Ref[Offsets]]) -> Ref[Users]:
    runner, users, neighbours = problem.runner, problem.sides["user"], None
    if edges := _describe_edges(problem, "user", graphs, sample):
        weights = result_of(runner.task(_stacked, result_of(edges), home=0))
        nodes = result_of(runner.task(_neighbours, weights, home=0))
        rows = users.map(_within, nodes, each(ranges(users.bounds)))
        neighbours = result_of(
            runner.task(
                _product, weights, nodes, result_of(_describe_events(problem, rows)), home=0
            )
        )
    return runner.task(_users, result_of(_describe_events(problem, sample)), neighbours, home=0)


def _describe_edges(
    problem: Problem, side: Side, graphs: Graphs, rows: list[Ref[Offsets]]
) -> list[Ref[sp.csr_array]] | None:
    """The `neighbour_weights` of these rows of each block, if the side has a graph."""
    if side not in graphs:
        return None
    blocks = problem.sides[side]
    sizes = each(blocks.neighbours.tables(node_sizes(problem, side, with_held_out=False), 1))
    block = each(graphs[side]), blocks.neighbours.numbering, each(rows)
    return blocks.map(_edges, *block, sizes, blocks.bounds[-1])


def _count_eligible(counts: Counts) -> int:
    return int(np.count_nonzero(counts.held_out))


def _histogram(counts: Counts) -> Offsets:
    return np.bincount(counts.training.clip(max=_VERY_POPULAR), minlength=_VERY_POPULAR + 1)


def _sampled_rows(counts: Counts, nodes: BlockNodes, share: float) -> Offsets:
    return np.flatnonzero((counts.held_out > 0) & nodes.in_sample(share))


def _candidate_rows(counts: Counts, nodes: BlockNodes, cutoff: _Cutoff) -> Offsets:
    events, is_lucky = counts.training.clip(max=_VERY_POPULAR), nodes.in_sample(cutoff.share)
    is_candidate = (events > cutoff.least) | ((events == cutoff.least) & is_lucky)
    return np.flatnonzero(is_candidate) if is_candidate.any() else np.array([events.argmax()])


def _events(
    ratings: RatingsBlock, numbering: Numbering, rows: Offsets, are_held_out: bool, items: int
) -> sp.csr_array:
    events = (ratings.held_out() if are_held_out else ratings.training()).some(rows)
    return _by_node(pattern(events.as_scipy(len(numbering.nodes))), numbering, items)


def _edges(
    graph: SparseRows, numbering: Numbering, rows: Offsets, sizes: Matrix, nodes: int
) -> sp.csr_array:
    edges = graph.some(rows).as_scipy(len(sizes))
    return _by_node(neighbour_weights(edges, sizes[:, 0] - 1), numbering, nodes)


def _by_node(matrix: sp.csr_array, numbering: Numbering, nodes: int) -> sp.csr_array:
    arrays = matrix.data, numbering.nodes_at(matrix.indices), matrix.indptr
    matrix = sp.csr_array(arrays, (matrix.shape[0], nodes))
    matrix.sort_indices()  # or adding two of them takes memory for every column
    return matrix


def _stacked(parts: list[sp.csr_array]) -> sp.csr_array:
    return sp.vstack(parts, format="csr")


def _neighbours(edges: sp.csr_array) -> Indices:
    return distinct(edges.indices)


def _within(nodes: Indices, span: range) -> Offsets:
    return nodes[(nodes >= span.start) & (nodes < span.stop)].astype(np.int64) - span.start


def _product(weights: sp.csr_array, nodes: Indices, events: sp.csr_array) -> SparseProduct:
    return SparseProduct(some_columns(weights, nodes), events)


def _users(seen: sp.csr_array, neighbours: SparseProduct | None) -> Users:
    return Users(NO_MATRIX, np.zeros(seen.shape[0], np.float32), seen, neighbours)


def _items(rows: Offsets, first: int, counts: Counts, weights: sp.csr_array | None) -> Items:
    edges = None if weights is None else ItemEdges.of(weights)
    return Items(first + rows, NO_MATRIX, np.zeros(len(rows), "f4"), counts.training[rows], edges)


def _some_rows(piece: Piece, rows: Offsets | Indices) -> Matrix:
    return piece.rows if len(rows) == len(piece.rows) else piece.rows[rows]


def _concatenated(parts: list[Matrix]) -> Matrix:
    return np.concatenate(parts)


def _top(
    users: Users,
    user_factors: Matrix,
    items: Items,
    piece: Piece,
    first: int,
    hyper: RankingHyperparameters,
) -> TopLists:
    """A neighbours' term is left out of a fit that does not use its graph."""
    graphs = {"user_neighbour": users.neighbours, "item_neighbour": items.edges}
    terms = [t for t in weighted_terms("ranking", asdict(hyper)) if graphs.get(t.name, True)]
    scorer = Scorer.of(terms, items._replace(factors=_some_rows(piece, items.rows - first)))
    return scorer.top(users._replace(factors=user_factors), LIST_LENGTH, users.seen)


def _most_popular(users: Users, items: Items) -> TopLists:
    return Scorer.of([POPULARITY], items).top(users, LIST_LENGTH, users.seen)


def _ndcg(parts: list[TopLists], relevant: sp.csr_array) -> Vector:
    lists = TopLists.merged(parts, LIST_LENGTH).items
    ndcg = list_quality(lists, relevant, np.diff(relevant.indptr), LIST_LENGTH).ndcg
    return (ndcg / len(ndcg)).astype(np.float32)
