"""The M-step: score every input edge by the expected sample covariance, and drop the contested.

E[S]_ij = mean over columns d of (Cov_d[i, j] + x_id * x_jd),   kept if E[S]_ij >= tau
"""

from dataclasses import dataclass

import numpy as np

from graem_dask._cluster.blocks import each
from graem_dask._cluster.exchange import Numbering
from graem_dask._kernels.edges import edge_products
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.centring import centred
from graem_dask._model.data.factors import Factors
from graem_dask._model.descent.training import Trainer
from graem_dask._model.pruning.covariance import Posterior
from graem_dask._model.pruning.kept import KEEP_ALL, Cutoff, Pruning, is_kept, prune
from graem_dask._model.system.loss import BlockLoss, Loss
from graem_dask._model.system.prior import Prior
from graem_dask._sides import Side


@dataclass(frozen=True)
class MStep:
    """The paper's M-step, which prunes edges whose ends' expected product is below tau."""

    trainer: Trainer
    loss: Loss
    sigma: float  # the noise level, in the units in which the prior is given
    round_number: int

    def run(self, factors: Factors, side: Side, prior: Prior, previous: Pruning | None) -> Pruning:
        """Prune the input graph of `side`, under the posterior that the loss and `prior` give.

        Whatever graph `prior` has, its edges here are those that `previous` kept, or else all.
        """
        problem, blocks = factors.problem, factors.problem.sides[side]
        posterior = self._posterior(factors, side, prior, previous)
        settings, solver = problem.settings, problem.settings.covariance
        if solver == "auto":
            solver = posterior.choose_solver()
        self.trainer.reporter.progress(f"scoring {side} edges ({solver})")
        covariance = posterior.summed_covariance(solver, settings.seed, side, self.round_number)
        edges = each(problem.graphs()[side]), blocks.neighbours.numbering
        tables = blocks.neighbours.tables(centred(blocks, factors.pieces[side]), problem.width)
        scores = blocks.map(
            _score, *edges, each(tables), each(covariance), self.sigma, problem.columns
        )
        threshold = settings.tau if problem.method.drops_edges else KEEP_ALL
        cutoff = Cutoff(threshold, covariance_solver=solver)
        return prune(problem, side, scores, cutoff, previous, self.trainer.checkpoints)

    def _posterior(
        self, factors: Factors, side: Side, prior: Prior, previous: Pruning | None
    ) -> Posterior:
        """Build the posterior of a side's factors, whose column d has precision `Q_d + diag(C_d)`.

        Q is the prior's precision, on the edges that `previous` kept, and C is the loss's
        curvature.
        """
        problem, blocks = factors.problem, factors.problem.sides[side]
        graph = problem.graphs()[side]
        if previous:
            threshold = previous.cutoff.threshold
            graph = blocks.map(_zero_dropped_edges, each(graph), each(previous.scores), threshold)
        _, loss = self.loss.of_blocks(factors, side)
        curvature = blocks.others.sums(BlockLoss.curvature, loss, problem.columns)
        precision = blocks.map(_node_precision, each(curvature), prior.ridge)
        problem.runner.start([*graph, *precision])
        size = blocks.bounds[-1] + problem.dataset.edges[side].count
        return Posterior(
            blocks.neighbours, graph, size, precision, prior.weight, self.trainer.reporter
        )


def _zero_dropped_edges(graph: SparseRows, scores: Vector, threshold: float) -> SparseRows:
    """Give weight 0 to the edges that score below `threshold`, so that they can still be scored."""
    return graph._replace(values=graph.values * is_kept(scores, threshold))


def _node_precision(curvature: Matrix, ridge: Vector) -> Matrix:
    return curvature + ridge


def _score(
    graph: SparseRows,
    numbering: Numbering,
    table: Matrix,
    covariance: Vector,
    sigma: float,
    columns: int,
) -> Vector:
    """Return `(sigma^2 * covariance + x_i . x_j) / columns` for each edge (i, j) of a block."""
    products = edge_products(graph, numbering.first_row, table, columns)
    scores = np.float32(sigma**2) * covariance + products
    return (scores / columns).astype(np.float32, copy=False)
