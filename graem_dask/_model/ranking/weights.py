"""The weights of implicit ALS, computed on the workers: each event's confidence, and each node's
weight (its *share*) in the term over all pairs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Parts, Piece, Pieces, each
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import fetch_sums
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.sparse import degrees
from graem_dask._model.data.problem import Problem
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._sides import SIDES, Side, other_side
from graem_dask._store.dataset import Dataset


class Means(NamedTuple):
    """The means of the raw weights, by which they are normalised. Confidences and the items' shares
    are scaled to a mean of 1, and the users' shares to a mean of the unseen weight."""

    confidence: float
    user_share: float
    item_share: float


class RowWeights(NamedTuple):
    shares: Vector  # each row's weight in the all-pairs term
    totals: Vector  # the total weight of each row's loss terms, which scales its ridge


@dataclass(frozen=True)
class Weighting:
    """All the weights of the implicit ALS loss, for one choice of hyperparameters."""

    confidences: dict[Side, Parts[Vector]]  # for each event, in place of its weight
    rows: dict[Side, list[Ref[RowWeights]]]
    means: Means
    mean_totals: dict[Side, float]  # the mean of `RowWeights.totals`


class Events(NamedTuple):
    """The events of one block, or of one part of it, with all that their confidences depend on."""

    side: Side
    ratings: RatingsBlock
    with_held_out: bool
    sizes: Piece  # each row's number of events plus one, as a column
    other_sizes: Matrix
    least_number: float | None  # None if the numbers are not used
    hyper: RankingHyperparameters

    def confidences(self, mean: float = 1) -> Vector:
        """Return each event's confidence, divided by `mean`: the product of its user's and its
        item's discounts, its value's strength, and its input weight."""
        ratings, hyper = self.ratings, self.hyper
        others = hyper.discounts(other_side(self.side), self.other_sizes[:, 0].clip(1))
        confidences = others[ratings.indices]
        by_row = hyper.discounts(self.side, self.sizes.rows[:, 0]) / np.float32(mean)
        confidences *= np.repeat(by_row, np.diff(ratings.indptr))
        if self.least_number is not None:
            confidences *= hyper.strengths(ratings.targets, self.least_number)
        if ratings.weights is not None:
            confidences *= ratings.weights
        return confidences


def least_number(dataset: Dataset) -> float | None:
    """Return the smallest event value (such as a play count), against which confidences are
    measured. Return None if values do not affect confidences: they are all equal, or the data set
    was built as ratings."""
    numbers = dataset.statistics
    is_used = dataset.objective == "ranking" and numbers.highest > numbers.lowest
    return numbers.lowest if is_used else None


def node_sizes(problem: Problem, side: Side, with_held_out: bool) -> Pieces:
    """Return each node's number of training events plus one, as a column in blocks."""
    blocks = problem.sides[side]
    return blocks.map(_sizes, each(blocks.counts), with_held_out)


def weigh(problem: Problem, hyper: RankingHyperparameters, with_held_out: bool) -> Weighting:
    """Compute every event's confidence and every row's weights on the workers. A first pass finds
    the raw weights' means, and a second normalises by them."""
    runner, sides, least = problem.runner, problem.sides, least_number(problem.dataset)
    nodes, events = {side: problem.dataset.nodes(side) for side in SIDES}, {}
    sizes = {side: node_sizes(problem, side, with_held_out) for side in SIDES}
    for side, blocks in sides.items():
        ends = each(sizes[side]), each(blocks.others.tables(sizes[other_side(side)], 1))
        events[side] = Events(side, each(blocks.ratings), with_held_out, *ends, least, hyper)
    raw_confidences = sides["user"].others.map(_total_confidence, events["user"])
    raw_shares = [sides[side].map(_total_share, side, each(sizes[side]), hyper) for side in SIDES]
    confidence, user, item = fetch_sums(runner, [raw_confidences, *raw_shares])
    count = problem.counts.trained_on(with_held_out)
    means = Means(confidence / count if count else 1.0, user / nodes["user"], item / nodes["item"])
    scaled, rows, totals = {}, {}, {}
    for side, blocks in sides.items():
        scaled[side] = blocks.others.map(Events.confidences, events[side], means.confidence)
        sums = blocks.others.sums(row_sums, each(blocks.ratings), with_held_out, each(scaled[side]))
        block = side, each(sizes[side]), each(sums)
        rows[side] = blocks.map(row_weights, *block, hyper, means, nodes[other_side(side)])
        totals[side] = mean_total(count, hyper, nodes[side], nodes[other_side(side)])
    runner.start([ref for side in SIDES for ref in (*scaled[side], *rows[side])])
    return Weighting(scaled, rows, means, totals)


def mean_total(events: int, hyper: RankingHyperparameters, nodes: int, other_nodes: int) -> float:
    """Return the mean total weight of a row's loss terms: its events, at a mean confidence of 1,
    plus the unseen weight for each node of the other side."""
    return events / nodes + hyper.unseen_weight * other_nodes


def row_sums(ratings: RatingsBlock, with_held_out: bool, confidences: Vector) -> Vector:
    """Return each row's sum of confidences, over the events that are trained on."""
    return degrees(ratings.training(with_held_out)._replace(values=confidences))


def row_weights(
    side: Side,
    sizes: Piece,
    confidence_sums: Vector,
    hyper: RankingHyperparameters,
    means: Means,
    other_nodes: int,
) -> RowWeights:
    """Return a block's normalised weights in the all-pairs term, and each row's total weight: its
    events' confidences, plus its weight over all pairs."""
    shares, unseen = hyper.shares(side, sizes.rows[:, 0]), hyper.unseen_weight
    shares /= np.float32(means.user_share if side == "user" else means.item_share)
    totals = confidence_sums + shares * np.float32(unseen * other_nodes)
    return RowWeights(shares * np.float32(unseen if side == "user" else 1), totals)


def _sizes(counts: Counts, with_held_out: bool) -> Piece:
    return Piece(counts.trained_on(with_held_out).astype(np.float32)[:, None] + 1)


def _total_confidence(events: Events) -> float:
    sums = row_sums(events.ratings, events.with_held_out, events.confidences())
    return float(sums.sum(dtype=np.float64))


def _total_share(side: Side, sizes: Piece, hyper: RankingHyperparameters) -> float:
    return float(hyper.shares(side, sizes.rows[:, 0]).sum(dtype=np.float64))
