"""The posterior covariance on a graph's edges, under the paper's column-wise independence.

Up to the noise variance, column d has the precision `P_d = Q_d + diag(C_d)`. Solving `P_d x = b`,
for noise b whose covariance is `P_d`, gives a sample x whose covariance is `P_d^-1`. Both solvers
solve for the same b: one by a sparse Cholesky factor, the other by CG across blocks. Samples are
drawn in batches of LANES.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar, TypeVarTuple

import numpy as np

from graem_dask._cluster import cg
from graem_dask._cluster.blocks import Piece, Pieces, SolveSums, each, map_blocks
from graem_dask._cluster.exchange import Exchange, Numbering
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.sums import fetch_sum
from graem_dask._kernels.dense import inner
from graem_dask._kernels.edges import Samples, edge_covariances, precision_noise
from graem_dask._kernels.jit import Matrix, Offsets, Vector
from graem_dask._kernels.keys import stream
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.sparse import SparseRows, degrees, join_rows, multiply
from graem_dask._model.data.problem import Graph
from graem_dask._model.pruning import cholesky
from graem_dask._progress import Reporter

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
CovarianceSolver = Literal["cholesky", "cg"]

# A tenth of a second for each column, with an untuned BLAS. Beyond it, CG is quicker by far.
_CHOLESKY_OPERATIONS = 2e8
BIG_GRAPH = 1_000_000  # nodes and edges
_SAMPLES_OF_BIG_GRAPH = 4  # for each column; a small graph gets LANES
CG_STEPS = 6  # between restarts, which keep the s-step basis well conditioned
CG_TOLERANCE = 2e-4  # a step that adds less than this share of the samples' energy is the last
_MAX_RESTARTS = 40
_CHOLESKY_BATCHES_AT_ONCE = 8


class _SampleBatch(NamedTuple):
    """LANES samples that are drawn at once: for each, the factor column that it is of."""

    columns: Offsets
    weights: Vector  # the columns' graph weights
    shares: Vector  # one over the number of samples that the lane's column has in all
    stream_key: np.uint64


class _Equations(NamedTuple):
    """A block's rows of `P x = b`, without the off-diagonal entries, which the graph gives."""

    noise: Matrix  # b
    diagonal: Matrix  # of P


class _JacobiPreconditioner(NamedTuple):
    """The diagonal D of a matrix, as a preconditioner for CG."""

    entries: Matrix

    def apply_inverse(self, vectors: Matrix) -> Matrix:
        return vectors / self.entries

    def energy(self, vectors: Matrix) -> float:
        """Return `v^T D v`, summed over the columns v of `vectors`."""
        return inner(vectors, vectors * self.entries)


@dataclass(frozen=True)
class Posterior:
    """The Gaussian posterior of a side's factors, from which edges' covariances are sampled."""

    exchange: Exchange
    graph: Graph  # every edge to be scored; those that are not in the prior have weight 0
    size: int  # its nodes and edges
    node_precision: list[Ref[Matrix]]  # ridge_d + C_d
    weight: Vector
    reporter: Reporter

    def choose_solver(self) -> CovarianceSolver:
        """Choose sparse Cholesky if the graph is small and cheap to factorise, and else CG."""
        if self.size > BIG_GRAPH:
            return "cg"
        runner, graph = self.exchange.runner, result_of(self.exchange.by_node(self.graph))
        operations = runner.fetch_one(runner.task(cholesky.envelope_operations, graph))
        return "cholesky" if operations <= _CHOLESKY_OPERATIONS else "cg"

    def summed_covariance(
        self, solver: CovarianceSolver, seed: int, *labels: str | int
    ) -> list[Ref[Vector]]:
        """Estimate the sum over columns d of `P_d^-1[i, j]`, for each edge (i, j), by sampling.

        Returns a vector for each block, with a value for each entry of its graph.
        """
        runner, count = self.exchange.runner, len(self.weight)
        use_fewer_samples = solver == "cg" and self.size > BIG_GRAPH
        batches = -(-count * _SAMPLES_OF_BIG_GRAPH // LANES) if use_fewer_samples else count
        lanes = np.arange(batches * LANES) * count // (batches * LANES)
        shares = (1 / np.bincount(lanes)).astype(np.float32)
        sums: list[Any] = [None] * len(self.graph)
        graph, numbering = self.graph, self.exchange.numbering
        if solver == "cholesky":  # its samples are of the whole side
            bounds = self.exchange.bounds
            graph = self.exchange.by_node(graph)
            numbering = Exchange(runner, bounds, bounds).numbering
        edges = each(graph), numbering
        for number, columns in enumerate(lanes.reshape(batches, LANES)):
            key = stream(seed, "covariance", number, *labels)
            batch = _SampleBatch(columns, self.weight[columns], shares[columns], key)
            if solver == "cholesky":
                whole_side = result_of(graph), result_of(self.node_precision)
                samples: Any = runner.task(_sample_by_cholesky, *whole_side, batch)
            else:
                self.reporter.progress("sampling by CG", number, batches)
                samples = self._sample_by_cg(batch)
            sums = map_blocks(
                runner, len(graph), _add_covariances, *edges, batch, samples, each(sums)
            )
            # So that the samples of only a few batches are in memory at a time.
            if solver == "cg" or (number + 1) % _CHOLESKY_BATCHES_AT_ONCE == 0:
                runner.start(sums)
        return sums

    def _map(self, function: Callable[[SparseRows, *Ts], T], *args: *Ts) -> list[Ref[T]]:
        """Describe a task for each block, whose first argument is the block's graph."""
        return map_blocks(self.exchange.runner, len(self.graph), function, each(self.graph), *args)

    def _sample_by_cg(self, batch: _SampleBatch) -> Samples:
        """Draw a batch of posterior samples by restarted CG across blocks, as a task's argument.

        Warns if CG has not converged after the last restart.
        """
        exchange, runner = self.exchange, self.exchange.runner
        equations = self._map(_equations, batch, exchange.numbering, each(self.node_precision))
        pieces: Pieces = []
        for _ in range(_MAX_RESTARTS):
            table = each(exchange.tables(pieces, LANES) if pieces else None)
            starts = self._map(_start_cg, batch, each(equations), each(pieces or None), table)
            pieces = cg.solve(exchange, starts, each(self.graph), LANES, CG_STEPS)
            progress = map_blocks(runner, len(pieces), _sums, each(pieces))
            sums = fetch_sum(runner, progress, keep=[*pieces, *equations])
            if not sums.last_gain > CG_TOLERANCE * -sums.objective:
                break
        else:
            self.reporter.warn(
                "CG did not settle, so covariances are too small; --covariance cholesky is exact"
            )
        values = exchange.tables(pieces, LANES)
        pulls = exchange.tables(self._map(_neighbour_sums, batch, each(values)), LANES)
        diagonals = exchange.tables(self._map(_diagonal, each(equations)), LANES)

        return Samples(each(values), each(pulls), each(diagonals))


def _equations(
    graph: SparseRows, batch: _SampleBatch, numbering: Numbering, node_precision: Matrix
) -> _Equations:
    """Return a block's rows of noise b with covariance P, and of the precision P's diagonal."""
    diagonal = node_precision.take(batch.columns, axis=1)
    edges, first = numbering.by_node(graph), numbering.first
    noise = precision_noise(edges, first, batch.weights, diagonal, batch.stream_key)
    diagonal += degrees(graph)[:, None] * batch.weights
    return _Equations(noise, diagonal)


def _sample_by_cholesky(
    blocks: list[SparseRows], precisions: list[Matrix], batch: _SampleBatch
) -> Samples:
    """Draw a batch of posterior samples of one column, by a Cholesky factor of the whole side."""
    graph, node_precision = join_rows(blocks), np.concatenate(precisions)
    numbering = Numbering(range(len(node_precision)), 0)
    noise, diagonal = _equations(graph, batch, numbering, node_precision)
    values = cholesky.solve(
        graph, float(batch.weights[0]), node_precision[:, batch.columns[0]], noise
    )
    return Samples(values, multiply(graph, values, batch.weights), diagonal)


def _start_cg(
    graph: SparseRows,
    batch: _SampleBatch,
    equations: _Equations,
    start: Piece | None,
    table: Matrix | None,
) -> cg.Start:
    """Return a block's starting state for CG on `P x = b`: from zero, or from `start`.

    `table` holds the rows of `start` that the block's edges read.
    """
    target, preconditioner = equations.noise, _JacobiPreconditioner(equations.diagonal)
    if start is None or table is None:
        values = pull = np.zeros_like(target)
    else:
        values, pull = start.rows, multiply(graph, table, batch.weights)
        target = target + pull
    relaxed = preconditioner.apply_inverse(target)
    return cg.Start.at(
        Piece(values), pull, relaxed, -inner(relaxed, target), preconditioner, batch.weights
    )


def _sums(piece: Piece) -> SolveSums:
    return piece.sums


def _neighbour_sums(graph: SparseRows, batch: _SampleBatch, table: Matrix) -> Piece:
    """Return a block's rows of `weight * A x`, for the adjacency A and the samples x in `table`."""
    return Piece(multiply(graph, table, batch.weights))


def _diagonal(graph: SparseRows, equations: _Equations) -> Piece:
    return Piece(equations.diagonal)


def _add_covariances(
    graph: SparseRows,
    numbering: Numbering,
    batch: _SampleBatch,
    samples: Samples,
    sums: Vector | None,
) -> Vector:
    """Return `sums` plus one batch's estimate of the covariance on each of a block's edges."""
    covariances = edge_covariances(graph, numbering.first_row, batch.weights, batch.shares, samples)
    if sums is not None:
        covariances += sums
    return covariances
