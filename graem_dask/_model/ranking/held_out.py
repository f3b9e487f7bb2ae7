"""The NDCG of top-k lists on held-out events, at a cost that does not grow with the data.

A hash of their ids picks a sample of the users who have held-out events. Each block of items ranks
its candidate items for them, and one task merges the lists. On a huge catalogue, only the most
popular items are candidates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece, each, ranges
from graem_dask._cluster.exchange import Numbering
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.sums import fetch_sum, fetch_sums
from graem_dask._kernels.jit import NO_MATRIX, Indices, Matrix, Offsets, Vector
from graem_dask._kernels.lists import list_quality, select_columns
from graem_dask._kernels.ordering import distinct
from graem_dask._kernels.sparse import SparseRows
from graem_dask._kernels.sparse_product import SparseProduct
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import BlockNodes, Graphs, Problem
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._model.ranking.item_links import LinkGraph
from graem_dask._model.ranking.weights import node_sizes
from graem_dask._scores import ACTIVITY, LIST_LENGTH, Breakdown, Score, ndcg_score
from graem_dask._scoring.batches import (
    DenseTerm,
    ItemEdges,
    ItemLinks,
    Items,
    Users,
    neighbour_weights,
    pattern,
)
from graem_dask._scoring.scorer import Scorer, TopLists
from graem_dask._scoring.terms import weighted_terms
from graem_dask._sides import SIDES, Side

Which = Literal["training", "held_out", "all"]

MOST_SCORES = 2**28  # users times items, in one measurement
MOST_CANDIDATES = 2**17
_VERY_POPULAR = 2**12  # events; the cutoff does not tell items with more apart
_ENOUGH_EVENTS = 40_000  # with fewer, noise leads the search astray
_LEAST_RETURNING = 0.02  # of the held-out events
_SMALL_CATALOGUE = 2**14  # in a larger one, items with a single event are no candidates


class _PopularityCutoff(NamedTuple):
    """Selects candidate items: those with more than `least` events, and the fraction `share` of
    those with exactly that many."""

    least: int
    share: float

    @staticmethod
    def of(histogram: Offsets, least: int) -> "_PopularityCutoff":
        """Return the cutoff that admits about MOST_CANDIDATES items at most, none with fewer than
        `least` events. `histogram[n]` is the number of items with n events."""
        above = histogram.sum() - np.cumsum(histogram)
        least = max(least, int((above < MOST_CANDIDATES).argmax()))
        return _PopularityCutoff(least, (MOST_CANDIDATES - above[least]) / max(1, histogram[least]))


class BlockScoring(NamedTuple):
    """All that a task needs to score one block's candidate items for the sampled users."""

    users: Users
    user_factors: Matrix
    items: Items
    piece: Piece  # the factors of all the block's items
    first: int  # the block's first item

    def prepared(self, settings: Mapping[str, Any]) -> tuple[Users, Scorer]:
        """Return the users with their factors, and a scorer with the weights in `settings`. A
        neighbour term is left out of the score if the fit does not use that graph."""
        graphs = {"user_neighbour": self.users.neighbours, "item_neighbour": self.items.edges}
        terms = [t for t in weighted_terms("ranking", settings) if graphs.get(t.name, True)]
        items = self.items._replace(factors=_some_rows(self.piece, self.items.rows - self.first))
        return self.users._replace(factors=self.user_factors), Scorer.of(terms, items)

    def top(self, settings: Mapping[str, Any], k: int, include_seen: bool) -> TopLists:
        users, scorer = self.prepared(settings)
        return scorer.top(users, k, None if include_seen else users.seen)


@dataclass(frozen=True)
class HeldOutLists:
    """The sampled users, ground truth and candidate items for the held-out NDCG. None of it depends
    on the factors, so many fits can be scored with it."""

    problem: Problem
    sample: list[Ref[Offsets]]  # the sampled users' rows, within each block
    users: Ref[Users]
    relevant: Ref[sp.csr_array]  # the ground truth: their held-out events
    candidates: list[Ref[Items]]  # of each block of items
    is_empty: bool

    @staticmethod
    def of(problem: Problem, graphs: Graphs, most_users: float = np.inf) -> "HeldOutLists":
        """Sample the users and choose the candidate items, within a budget of scores, and start
        computing them on the workers.

        By time, an item with no earlier event is a candidate only if it has edges. That the others
        are in the data at all would tell of the held-out events.
        """
        runner, (users, items) = problem.runner, (problem.sides[side] for side in SIDES)
        is_by_time = problem.holdout.by == "time"
        least = 2 if items.bounds[-1] > _SMALL_CATALOGUE else int(is_by_time)
        judged = users.map(_judged_events, each(users.counts), is_by_time)
        histograms = items.map(_histogram, each(items.counts))
        (eligible, events), histogram = fetch_sums(
            runner, [users.map(_tally, each(judged)), histograms]
        )
        candidate_count = np.clip(histogram[least:].sum(), 1, MOST_CANDIDATES)
        most_users = min(most_users, MOST_SCORES / candidate_count)
        share = min(most_users / max(1, eligible), _ENOUGH_EVENTS / max(1, events))
        sample = users.map(_sampled_rows, each(judged), users.nodes, share)
        batch = _describe_users(problem, graphs, sample)
        relevant = _describe_events(problem, sample, "held_out")
        cutoff = _PopularityCutoff.of(histogram, least)
        graph = graphs.get("item") if is_by_time else None
        rows = items.map(_candidate_rows, each(items.counts), each(graph), items.nodes, cutoff)
        edges = each(_describe_edges(problem, "item", graphs, rows))
        candidates = items.map(_items, each(rows), each(items.bounds), each(items.counts), edges)
        runner.start([*sample, batch, relevant, *candidates])
        return HeldOutLists(problem, sample, batch, relevant, candidates, not eligible)

    def co_occurring(self, graph: LinkGraph) -> Ref[ItemLinks]:
        """Start a task for the graph's edges from the items that the sampled users have seen."""
        runner = self.problem.runner
        sources = runner.task(_seen_items, result_of(self.users), home=0)
        runner.start([links := graph.rows_of(result_of(sources))])
        return links

    def with_co_occurring(self, links: Ref[ItemLinks]) -> "HeldOutLists":
        """Return lists that can have the co-occurrence term."""
        users = result_of(self.users), result_of(links)
        return replace(self, users=self.problem.runner.task(_with_co_occurring, *users, home=0))

    def user_factors(self, factors: Factors, keep: bool = False) -> Matrix:
        """Return the sampled users' factors, as a task argument."""
        users, runner = self.problem.sides["user"], self.problem.runner
        parts = result_of(users.map(_some_rows, each(factors.pieces["user"]), each(self.sample)))
        vectors = runner.task(np.concatenate, parts, home=0)
        if keep:
            runner.start([vectors, self.users, *factors.pieces["item"]])
        return result_of(vectors)

    def scoring(self, factors: Factors, keep: bool = False) -> BlockScoring:
        """Return an argument for a task on each block of items. With `keep`, it can serve many."""
        bounds = self.problem.sides["item"].bounds
        block = each(self.candidates), each(factors.pieces["item"]), each(bounds)
        return BlockScoring(result_of(self.users), self.user_factors(factors, keep), *block)

    def describe_ndcg(self, factors: Factors, settings: Mapping[str, Any]) -> list[Ref[Vector]]:
        """Return a task that ranks the candidate items for the sampled users, with the weights in
        `settings`, and gives each user's term of the mean NDCG. With no such user, no task."""
        scoring, items = self.scoring(factors), self.problem.sides["item"]
        lists = items.map(BlockScoring.top, scoring, settings, LIST_LENGTH, False)
        return self._describe_list_ndcg(lists)

    def baseline(self, term: DenseTerm) -> Score | None:
        """Return the NDCG of lists by one term that needs no factors."""
        items, users = self.problem.sides["item"], result_of(self.users)
        lists = items.map(_top_by, term, users, each(self.candidates))
        scores = self.problem.runner.fetch(self.describe_score(self._describe_list_ndcg(lists)))
        return ndcg_score(next(iter(scores), None))

    def describe_score(self, terms: list[Ref[Vector]]) -> list[Ref[Breakdown]]:
        """Return a task for each result of `describe_ndcg`, which gives the mean."""
        runner, users = self.problem.runner, result_of(self.users)
        return [runner.task(mean_ndcg, result_of(part), users, home=0) for part in terms]

    def _describe_list_ndcg(self, lists: list[Ref[TopLists]]) -> list[Ref[Vector]]:
        """Return a task that merges the item blocks' top-k lists and scores them against the ground
        truth, or no task if nothing is held out."""
        ndcg = self.problem.runner.task(_ndcg, result_of(lists), result_of(self.relevant), home=0)
        return [] if self.is_empty else [ndcg]


def count_judged(problem: Problem) -> int:
    """Return how many held-out events a holdout by time can judge lists on."""
    users = problem.sides["user"]
    judged = users.map(_judged_events, each(users.counts), True)
    return fetch_sum(problem.runner, users.map(_tally, each(judged)))[1]


def has_few_returning_users(problem: Problem) -> bool:
    """Whether nearly all of the latest events are by new users, and so cannot judge lists."""
    if problem.holdout.by != "time" or problem.settings.objective != "ranking":
        return False
    return count_judged(problem) < _LEAST_RETURNING * problem.counts.held_out


def mean_ndcg(terms: Any, users: Users) -> Breakdown:
    """Add up the users' terms of a mean NDCG, and break it down by how active they are."""
    classes = np.searchsorted(ACTIVITY, np.diff(users.seen.indptr), "right") - 1
    counts = np.bincount(classes, minlength=len(ACTIVITY))
    means = np.bincount(classes, terms, len(ACTIVITY)) * len(terms) / counts.clip(1)
    error = float(np.std(terms, dtype=float) * len(terms) ** 0.5) if len(terms) else 0.0
    return Breakdown(float(terms.sum(dtype=np.float64)), error, counts.tolist(), means.tolist())


def describe_block_events(
    problem: Problem, which: Which, rows: list[Ref[Offsets]] | None = None
) -> list[Ref[sp.csr_array]]:
    """Return a task for each block of users, which gives the events of these rows, or of all, as a
    binary sparse matrix with a column for every item."""
    users, items = problem.sides["user"], problem.dataset.nodes("item")
    block = each(users.ratings), users.others.numbering, each(rows)
    return users.others.sums(_events, *block, which, items)


def _describe_events(
    problem: Problem, rows: list[Ref[Offsets]], which: Which = "training"
) -> Ref[sp.csr_array]:
    """Return a task that gathers the events of these rows of each block of users."""
    parts = describe_block_events(problem, which, rows)
    return problem.runner.task(_stacked, result_of(parts), home=0)


def _describe_users(problem: Problem, graphs: Graphs, sample: list[Ref[Offsets]]) -> Ref[Users]:
    """Return a task that gathers what scoring needs about the sampled users: the items that they
    have seen and, with a user graph, their neighbours' events."""
    runner, users, neighbours = problem.runner, problem.sides["user"], None
    if edges := _describe_edges(problem, "user", graphs, sample):
        weights = result_of(runner.task(_stacked, result_of(edges), home=0))
        nodes = result_of(runner.task(_neighbours, weights, home=0))
        rows = users.map(_rows_within, nodes, each(ranges(users.bounds)))
        events = result_of(_describe_events(problem, rows))
        neighbours = result_of(runner.task(_neighbour_events, weights, nodes, events, home=0))
    return runner.task(_users, result_of(_describe_events(problem, sample)), neighbours, home=0)


def _describe_edges(
    problem: Problem, side: Side, graphs: Graphs, rows: list[Ref[Offsets]]
) -> list[Ref[sp.csr_array]] | None:
    """Return tasks for the `neighbour_weights` of the given rows of each block, or None if the side
    has no graph."""
    if side not in graphs:
        return None
    blocks = problem.sides[side]
    sizes = each(blocks.neighbours.tables(node_sizes(problem, side, with_held_out=False), 1))
    block = each(graphs[side]), blocks.neighbours.numbering, each(rows)
    return blocks.map(_edges, *block, sizes, blocks.bounds[-1])


def _judged_events(counts: Counts, is_by_time: bool) -> Indices:
    """Return each user's number of held-out events. By time, only returning users' count."""
    return counts.held_out * (counts.training > 0) if is_by_time else counts.held_out


def _tally(judged: Indices) -> tuple[int, int]:
    """Count a block's users who have events to judge, and those events."""
    return int(np.count_nonzero(judged)), int(judged.sum())


def _histogram(counts: Counts) -> Offsets:
    """Count a block's items by their number of training events, which is capped."""
    return np.bincount(counts.training.clip(max=_VERY_POPULAR), minlength=_VERY_POPULAR + 1)


def _sampled_rows(judged: Indices, nodes: BlockNodes, share: float) -> Offsets:
    """Return the rows of about `share` of a block's users who have held-out events."""
    return np.flatnonzero((judged > 0) & nodes.in_sample(share))


def _candidate_rows(
    counts: Counts, graph: SparseRows | None, nodes: BlockNodes, cutoff: _PopularityCutoff
) -> Offsets:
    """Return the rows of a block's candidate items. If none passes the cutoff, its most popular
    item is returned, so that no block is empty. Edges in `graph` count as one event."""
    events, is_sampled = counts.training.clip(max=_VERY_POPULAR), nodes.in_sample(cutoff.share)
    if graph:
        events = np.maximum(events, graph.lengths > 0)
    is_candidate = (events > cutoff.least) | ((events == cutoff.least) & is_sampled)
    return np.flatnonzero(is_candidate) if is_candidate.any() else np.array([events.argmax()])


def _events(
    ratings: RatingsBlock, numbering: Numbering, rows: Offsets | None, which: Which, items: int
) -> sp.csr_array:
    events = ratings.held_out() if which == "held_out" else ratings.training(which == "all")
    events = events if rows is None else events.some(rows)
    return _by_node(pattern(events.as_scipy(len(numbering.nodes))), numbering, items)


def _edges(
    graph: SparseRows, numbering: Numbering, rows: Offsets, sizes: Matrix, nodes: int
) -> sp.csr_array:
    """Return the edges of a block's `rows`, weighted for the score's neighbour term, as a sparse
    matrix with a column for every node. `sizes` holds each neighbour's events plus one."""
    edges = graph.some(rows).as_scipy(len(sizes))
    return _by_node(neighbour_weights(edges, sizes[:, 0] - 1), numbering, nodes)


def _by_node(matrix: sp.csr_array, numbering: Numbering, nodes: int) -> sp.csr_array:
    """Renumber a matrix's columns from a block's local indices to global node indices."""
    arrays = matrix.data, numbering.nodes_at(matrix.indices), matrix.indptr
    matrix = sp.csr_array(arrays, (matrix.shape[0], nodes))
    matrix.sort_indices()  # or adding two of them takes memory for every column
    return matrix


def _stacked(parts: list[sp.csr_array]) -> sp.csr_array:
    return sp.vstack(parts, format="csr")


def _neighbours(edges: sp.csr_array) -> Indices:
    return distinct(edges.indices)


def _rows_within(nodes: Indices, span: range) -> Offsets:
    """Return the nodes that lie in `span`, as offsets from its start."""
    return nodes[(nodes >= span.start) & (nodes < span.stop)].astype(np.int64) - span.start


def _neighbour_events(weights: sp.csr_array, nodes: Indices, events: sp.csr_array) -> SparseProduct:
    """Return the lazy product of users' edge weights and their neighbours' events. `events` has a
    row for each of `nodes`."""
    return SparseProduct(select_columns(weights, nodes), events)


def _users(seen: sp.csr_array, neighbours: SparseProduct | None) -> Users:
    """Return the sampled users in the scorer's form, with their factors still to be filled in."""
    return Users(NO_MATRIX, np.zeros(seen.shape[0], np.float32), seen, neighbours)


def _seen_items(users: Users) -> Indices:
    return distinct(users.seen.indices)


def _with_co_occurring(users: Users, links: ItemLinks) -> Users:
    return users._replace(co_occurring=links)


def _items(rows: Offsets, first: int, counts: Counts, weights: sp.csr_array | None) -> Items:
    """Return a block's candidate items in the scorer's form, with their popularity and edges, and
    with their factors still to be filled in."""
    edges = None if weights is None else ItemEdges.of(weights)
    return Items(first + rows, NO_MATRIX, np.zeros(len(rows), "f4"), counts.training[rows], edges)


def _some_rows(piece: Piece, rows: Offsets | Indices) -> Matrix:
    return piece.rows if len(rows) == len(piece.rows) else piece.rows[rows]


def _top_by(term: DenseTerm, users: Users, items: Items) -> TopLists:
    """Return each sampled user's best unseen items by one term, among one block's candidates."""
    return Scorer.of([term], items).top(users, LIST_LENGTH, users.seen)


def _ndcg(parts: list[TopLists], relevant: sp.csr_array) -> Vector:
    """Merge the item blocks' top-k lists, and return each user's NDCG against the ground truth
    `relevant`, divided by the number of users so that the sum is the mean."""
    lists = TopLists.merged(parts, LIST_LENGTH).items
    ndcg = list_quality(lists, relevant, np.diff(relevant.indptr), LIST_LENGTH).ndcg
    return (ndcg / len(ndcg)).astype(np.float32)
