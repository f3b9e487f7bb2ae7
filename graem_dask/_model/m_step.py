"""The M-step: score every input edge by the expected sample covariance, and drop the contested.

E[S]_ij = mean over columns d of (Cov_d[i, j] + x_id * x_jd),   kept if E[S]_ij >= tau
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import Each, Piece, map_blocks
from graem_dask._cluster.checkpoints import Checkpoints, Lease
from graem_dask._cluster.runner import Ref
from graem_dask._events import Reporter
from graem_dask._kernels.edges import edge_products
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.sparse import Rows, sum_squares
from graem_dask._model.covariance import Posterior, Sampler, choose_sampler
from graem_dask._model.factors import Factors
from graem_dask._model.prior import Prior
from graem_dask._model.problem import Graph, RatingsBlock
from graem_dask._settings import ModelSettings, Side, other_side


@dataclass(frozen=True)
class Pruning:
    """One side's outcome."""

    scores: list[Ref[Piece]]  # one for each entry of the input graph
    threshold: float
    graph: Graph  # the kept edges
    kept: int
    sampler: Sampler
    lease: Lease


@dataclass(frozen=True)
class MStep:
    settings: ModelSettings
    checkpoints: Checkpoints
    reporter: Reporter
    round_number: int

    def run(
        self, factors: Factors, side: Side, prior: Prior, sigma: float, previous: Pruning | None
    ) -> Pruning:
        """Prune the input graph of `side`. The prior has the edges that `previous` kept, or all."""
        problem = factors.problem
        runner, blocks, given = problem.runner, problem.sides[side], problem.graphs()[side]
        current = given
        if previous:
            old = Each(previous.scores), previous.threshold
            current = map_blocks(runner, blocks.count, _mute_dropped, Each(given), *old)
        other = Each(factors.tables[other_side(side)])
        data = Each(blocks.ratings), other, problem.scaling.biased, prior.ridge
        precision = map_blocks(runner, blocks.count, _node_precision, *data)
        runner.start([*current, *precision])

        sampler, size = (
            self.settings.covariance,
            blocks.bounds[-1] + problem.dataset.edges[side].count,
        )
        if sampler == "auto":
            sampler = choose_sampler(runner, current, size)
        self.reporter.progress(f"scoring {side} edges ({sampler})")
        posterior = Posterior(
            blocks.for_graph, current, size, precision, prior.weight, self.reporter
        )
        covariance = posterior.summed_covariance(
            sampler, self.settings.seed, side, self.round_number
        )

        parts = Each(given), Each(blocks.bounds), _centred(factors, side), Each(covariance)
        scores = map_blocks(runner, blocks.count, _score, *parts, sigma, problem.columns)
        (scores,), lease = self.checkpoints.save([scores])
        threshold = -np.inf if self.settings.prune == "none" else self.settings.tau
        graph = map_blocks(runner, blocks.count, _keep_edges, Each(given), Each(scores), threshold)
        entries = runner.fetch(
            map_blocks(runner, blocks.count, _entries, Each(graph)), graph + scores
        )
        return Pruning(scores, threshold, graph, sum(entries) // 2, sampler, lease)


def is_kept(scores: Piece, threshold: float) -> NDArray[np.bool_]:
    return scores.rows >= np.float64(threshold)


def _keep_edges(graph: Rows, scores: Piece, threshold: float) -> Rows:
    return graph.where(is_kept(scores, threshold))


def _mute_dropped(graph: Rows, scores: Piece, threshold: float) -> Rows:
    return graph._replace(values=graph.values * is_kept(scores, threshold))


def _node_precision(ratings: RatingsBlock, other: Matrix, biased: bool, ridge: Vector) -> Matrix:
    """`ridge_d + C_d`, where C_d sums the other side's squared column d over a row's ratings."""
    training = ratings.training()
    curvature = sum_squares(training, other, len(ridge))
    if biased:
        curvature[:, -1] = training.stops - training.starts
    return curvature + ridge


def mean_of_rated(factors: Factors, side: Side) -> Ref[Vector]:
    runner, blocks = factors.problem.runner, factors.problem.sides[side]
    own = Each(factors.pieces[side]), Each(blocks.ratings)
    return runner.task(_mean, map_blocks(runner, blocks.count, _rated_sums, *own))


def _centred(factors: Factors, side: Side) -> Each:
    """Tables of the factors less their mean. A node without ratings sits at the mean: it has
    nothing to contest an edge with."""
    runner, blocks = factors.problem.runner, factors.problem.sides[side]
    own = Each(factors.pieces[side]), Each(blocks.ratings)
    pieces = map_blocks(runner, blocks.count, _centre, *own, mean_of_rated(factors, side))
    return Each(blocks.for_graph.tables(pieces, factors.problem.width))


def _rated(ratings: RatingsBlock) -> NDArray[np.bool_]:
    return ratings.splits > ratings.indptr[:-1]


def _rated_sums(piece: Piece, ratings: RatingsBlock) -> tuple[NDArray[np.float64], int]:
    rated = _rated(ratings)
    return piece.rows[rated].sum(axis=0, dtype=np.float64), int(rated.sum())


def _mean(sums: list[tuple[NDArray[np.float64], int]]) -> Vector:
    totals, counts = zip(*sums, strict=True)
    return (np.sum(totals, axis=0) / max(1, sum(counts))).astype(np.float32)


def _centre(piece: Piece, ratings: RatingsBlock, mean: Vector) -> Piece:
    return Piece((piece.rows - mean) * _rated(ratings)[:, None])


def _score(
    graph: Rows, first: int, centred: Matrix, covariance: Vector, sigma: float, columns: int
) -> Piece:
    scores = np.float32(sigma**2) * covariance + edge_products(graph, first, centred)
    return Piece((scores / columns).astype(np.float32, copy=False))


def _entries(graph: Rows) -> int:
    return len(graph.indices)
