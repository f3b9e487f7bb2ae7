"""Each event's confidence, and each node's share in the weight of every pair, on the workers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import PerWorker, Piece, each
from graem_dask._cluster.runner import Ref
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.sparse import degrees
from graem_dask._model.data.problem import Problem, RatingsBlock
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.system.loss import EventWeights
from graem_dask._settings import SIDES, Side, other_side
from graem_dask._store.dataset import Dataset


class Means(NamedTuple):
    """Before scaling. Confidences are scaled to a mean of 1, and so are the items' shares; the
    users' shares, to a mean of the unseen weight."""

    confidence: float
    user_share: float
    item_share: float


@dataclass(frozen=True)
class Weighting:
    blocks: dict[Side, list[Ref[EventWeights]]]
    means: Means
    mean_totals: dict[Side, float]  # of the weight in a row


class Events(NamedTuple):
    """One block's, with all that their weights depend on."""

    side: Side
    ratings: RatingsBlock
    with_held_out: bool
    other_sizes: Matrix  # one column
    least_number: float | None  # None if the numbers are not used
    hyper: RankingHyperparameters

    def sizes(self) -> Vector:
        return _sizes(self.ratings, self.with_held_out).rows[:, 0]

    def confidences(self) -> Vector:
        """Not yet scaled."""
        ratings, hyper = self.ratings, self.hyper
        others = hyper.discounts(other_side(self.side), self.other_sizes[:, 0].clip(1))
        confidences = others[ratings.indices]
        confidences *= np.repeat(hyper.discounts(self.side, self.sizes()), np.diff(ratings.indptr))
        if self.least_number is not None:
            confidences *= hyper.strengths(ratings.targets, self.least_number)
        if ratings.weights is not None:
            confidences *= ratings.weights
        return confidences

    def row_sums(self, confidences: Vector) -> Vector:
        return degrees(self.ratings.training(self.with_held_out)._replace(values=confidences))


def least_number(dataset: Dataset) -> float | None:
    """None where each pair counts once: its numbers are all alike, or are settled ratings."""
    numbers = dataset.statistics
    is_used = dataset.objective == "ranking" and numbers.highest > numbers.lowest
    return numbers.lowest if is_used else None


def size_tables(problem: Problem, side: Side, with_held_out: bool) -> PerWorker[Matrix]:
    blocks = problem.sides[side]
    return blocks.for_all.tables(blocks.map(_sizes, each(blocks.ratings), with_held_out), 1)


def weigh(problem: Problem, hyper: RankingHyperparameters, with_held_out: bool) -> Weighting:
    runner, sides, least = problem.runner, problem.sides, least_number(problem.dataset)
    nodes, events = {side: problem.dataset.nodes(side) for side in SIDES}, {}
    for side in SIDES:
        ratings, sizes = sides[side].ratings, size_tables(problem, other_side(side), with_held_out)
        events[side] = Events(side, each(ratings), with_held_out, each(sizes), least, hyper)
    confidences, *shares = runner.fetch_groups(
        [
            sides["user"].map(_total_confidence, events["user"]),
            *(sides[side].map(_total_share, events[side]) for side in SIDES),
        ]
    )
    count = problem.ratings - (0 if with_held_out else problem.held_out)
    means = Means(
        sum(confidences) / count if count else 1.0,
        *(sum(parts) / nodes[side] for side, parts in zip(SIDES, shares, strict=True)),
    )
    blocks = {
        side: sides[side].map(event_weights, events[side], means, nodes[other_side(side)])
        for side in SIDES
    }
    runner.start([*blocks["user"], *blocks["item"]])
    totals = {
        side: mean_total(count, hyper, nodes[side], nodes[other_side(side)]) for side in SIDES
    }
    return Weighting(blocks, means, totals)


def mean_total(events: int, hyper: RankingHyperparameters, nodes: int, other_nodes: int) -> float:
    """The mean, over a side's rows, of all the weight in a row."""
    return events / nodes + hyper.unseen_weight * other_nodes


def event_weights(events: Events, means: Means, other_nodes: int) -> EventWeights:
    confidences, unseen = events.confidences(), events.hyper.unseen_weight
    confidences /= np.float32(means.confidence)
    shares = events.hyper.shares(events.side, events.sizes())
    shares /= np.float32(means.user_share if events.side == "user" else means.item_share)
    totals = events.row_sums(confidences) + shares * np.float32(unseen * other_nodes)
    return EventWeights(
        confidences, shares * np.float32(unseen if events.side == "user" else 1), totals
    )


def _sizes(ratings: RatingsBlock, with_held_out: bool) -> Piece:
    return Piece(ratings.counts(with_held_out).astype(np.float32)[:, None] + 1)


def _total_confidence(events: Events) -> float:
    return float(events.row_sums(events.confidences()).sum(dtype=np.float64))


def _total_share(events: Events) -> float:
    return float(events.hyper.shares(events.side, events.sizes()).sum(dtype=np.float64))
