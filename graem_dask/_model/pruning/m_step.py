"""The M-step: score every input edge by the expected sample covariance, and drop the contested.

E[S]_ij = mean over columns d of (Cov_d[i, j] + x_id * x_jd),   kept if E[S]_ij >= tau
"""

from dataclasses import dataclass

import numpy as np

from graem_dask._cluster.blocks import Piece, each, map_blocks
from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._events import Reporter
from graem_dask._kernels.edges import edge_products
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.sparse import SparseRows, sum_squares
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import RatingsBlock
from graem_dask._model.pruning.centring import mean_of_rated
from graem_dask._model.pruning.covariance import Posterior, choose_solver
from graem_dask._model.pruning.kept import KEEP_ALL, Cutoff, Pruning, is_kept, prune
from graem_dask._model.system.prior import Prior
from graem_dask._settings import ModelSettings, Side, other_side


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
            old = each(previous.scores), previous.cutoff.threshold
            current = map_blocks(runner, blocks.count, _mute_dropped, each(given), *old)
        other = each(factors.tables[other_side(side)])
        data = each(blocks.ratings), other, problem.scaling.biased, prior.ridge
        precision = map_blocks(runner, blocks.count, _node_precision, *data)
        runner.start([*current, *precision])

        solver, size = (
            self.settings.covariance,
            blocks.bounds[-1] + problem.dataset.edges[side].count,
        )
        if solver == "auto":
            solver = choose_solver(runner, current, size)
        self.reporter.progress(f"scoring {side} edges ({solver})")
        posterior = Posterior(
            blocks.for_graph, current, size, precision, prior.weight, self.reporter
        )
        covariance = posterior.summed_covariance(
            solver, self.settings.seed, side, self.round_number
        )

        parts = each(given), each(blocks.bounds), _centred(factors, side), each(covariance)
        scores = map_blocks(runner, blocks.count, _score, *parts, sigma, problem.columns)
        threshold = KEEP_ALL if self.settings.prune == "none" else self.settings.tau
        return prune(
            problem,
            side,
            scores,
            Cutoff(threshold, covariance_solver=solver),
            previous,
            self.checkpoints,
        )


def _mute_dropped(graph: SparseRows, scores: Vector, threshold: float) -> SparseRows:
    return graph._replace(values=graph.values * is_kept(scores, threshold))


def _node_precision(ratings: RatingsBlock, other: Matrix, biased: bool, ridge: Vector) -> Matrix:
    """`ridge_d + C_d`, where C_d sums the other side's squared column d over a row's ratings."""
    curvature = sum_squares(ratings.training(), other, len(ridge))
    if biased:
        curvature[:, -1] = ratings.counts()
    return curvature + ridge


def _centred(factors: Factors, side: Side) -> Matrix:
    """Tables of the factors less their mean. A node without ratings sits at the mean: it has
    nothing to contest an edge with."""
    runner, blocks = factors.problem.runner, factors.problem.sides[side]
    own = each(factors.pieces[side]), each(blocks.ratings)
    pieces = map_blocks(runner, blocks.count, _centre, *own, mean_of_rated(factors, side))
    return each(blocks.for_graph.tables(pieces, factors.problem.width))


def _centre(piece: Piece, ratings: RatingsBlock, mean: Vector) -> Piece:
    return Piece((piece.rows - mean) * (ratings.counts() > 0)[:, None])


def _score(
    graph: SparseRows, first: int, centred: Matrix, covariance: Vector, sigma: float, columns: int
) -> Vector:
    scores = np.float32(sigma**2) * covariance + edge_products(graph, first, centred, columns)
    return (scores / columns).astype(np.float32, copy=False)
