"""Each event's confidence, and each node's share in the weight of every pair, on the workers."""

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
    """Before scaling. Confidences are scaled to a mean of 1, and so are the items' shares; the
    users' shares, to a mean of the unseen weight."""

    confidence: float
    user_share: float
    item_share: float


class RowWeights(NamedTuple):
    shares: Vector  # each row's factor in the weight of every pair
    totals: Vector  # all the weight in each row


@dataclass(frozen=True)
class Weighting:
    confidences: dict[Side, Parts[Vector]]  # for each event, in place of its weight
    rows: dict[Side, list[Ref[RowWeights]]]
    means: Means
    mean_totals: dict[Side, float]  # of the weight in a row


class Events(NamedTuple):
    """One block's, or one part's, with all that their confidences depend on."""

    side: Side
    ratings: RatingsBlock
    with_held_out: bool
    sizes: Piece  # one column
    other_sizes: Matrix
    least_number: float | None  # None if the numbers are not used
    hyper: RankingHyperparameters

    def confidences(self, mean: float = 1) -> Vector:
        ratings, hyper = self.ratings, self.hyper
        others = hyper.discounts(other_side(self.side), self.other_sizes[:, 0].clip(1))
        confidences = others[ratings.indices]
        own = hyper.discounts(self.side, self.sizes.rows[:, 0]) / np.float32(mean)
        confidences *= np.repeat(own, np.diff(ratings.indptr))
        if self.least_number is not None:
            confidences *= hyper.strengths(ratings.targets, self.least_number)
        if ratings.weights is not None:
            confidences *= ratings.weights
        return confidences


def least_number(dataset: Dataset) -> float | None:
    """None where each pair counts once: its numbers are all alike, or are settled ratings."""
    numbers = dataset.statistics
    is_used = dataset.objective == "ranking" and numbers.highest > numbers.lowest
    return numbers.lowest if is_used else None


def node_sizes(problem: Problem, side: Side, with_held_out: bool) -> Pieces:
    blocks = problem.sides[side]
    return blocks.map(_sizes, each(blocks.counts), with_held_out)


def weigh(problem: Problem, hyper: RankingHyperparameters, with_held_out: bool) -> Weighting:
    runner, sides, least = problem.runner, problem.sides, least_number(problem.dataset)
    nodes, events = {side: problem.dataset.nodes(side) for side in SIDES}, {}
    sizes = {side: node_sizes(problem, side, with_held_out) for side in SIDES}
    for side, blocks in sides.items():
        ends = each(sizes[side]), each(blocks.others.tables(sizes[other_side(side)], 1))
        events[side] = Events(side, each(blocks.ratings), with_held_out, *ends, least, hyper)
    confidence, *shares = fetch_sums(
        runner,
        [
            sides["user"].others.map(_total_confidence, events["user"]),
            *(sides[side].map(_total_share, side, each(sizes[side]), hyper) for side in SIDES),
        ],
    )
    count = problem.counts.ratings - (0 if with_held_out else problem.counts.held_out)
    means = Means(
        confidence / count if count else 1.0,
        *(total / nodes[side] for side, total in zip(SIDES, shares, strict=True)),
    )
    scaled, rows = {}, {}
    for side, blocks in sides.items():
        scaled[side] = blocks.others.map(Events.confidences, events[side], means.confidence)
        sums = blocks.others.sums(row_sums, each(blocks.ratings), with_held_out, each(scaled[side]))
        own = side, each(sizes[side]), each(sums)
        rows[side] = blocks.map(row_weights, *own, hyper, means, nodes[other_side(side)])
    runner.start([ref for side in SIDES for ref in (*scaled[side], *rows[side])])
    totals = {
        side: mean_total(count, hyper, nodes[side], nodes[other_side(side)]) for side in SIDES
    }
    return Weighting(scaled, rows, means, totals)


def mean_total(events: int, hyper: RankingHyperparameters, nodes: int, other_nodes: int) -> float:
    """The mean, over a side's rows, of all the weight in a row."""
    return events / nodes + hyper.unseen_weight * other_nodes


def row_sums(ratings: RatingsBlock, with_held_out: bool, confidences: Vector) -> Vector:
    return degrees(ratings.training(with_held_out)._replace(values=confidences))


def row_weights(
    side: Side,
    sizes: Piece,
    confidence_sums: Vector,
    hyper: RankingHyperparameters,
    means: Means,
    other_nodes: int,
) -> RowWeights:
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
