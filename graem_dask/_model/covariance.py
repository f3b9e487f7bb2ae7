"""The posterior covariance on a graph's edges, one column at a time (the paper's section 3.3).

Up to the noise variance, column d has the precision `P_d = Q_d + diag(C_d)`. Solving `P_d x = b`,
for noise b whose covariance is `P_d`, gives a sample x whose covariance is `P_d^-1`. Both samplers
solve for the same b: one by a sparse Cholesky factor, the other by CG across blocks.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from graem_dask._cluster import cg
from graem_dask._cluster.blocks import Each, PerWorker, Piece, map_blocks, stack, tables
from graem_dask._cluster.runner import Ref, Runner
from graem_dask._events import Reporter
from graem_dask._kernels.edges import SAMPLES, edge_covariances, precision_noise
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.keys import stream
from graem_dask._kernels.sparse import Rows, degrees, inner, multiply
from graem_dask._model import cholesky
from graem_dask._model.problem import Graph

Sampler = Literal["cholesky", "cg"]

# Under a second for each column. Beyond it, CG is quicker by far.
_CHOLESKY_OPERATIONS = 4e9
_CHOLESKY_SIZE = 1_000_000  # nodes and edges: each task holds the whole graph
CG_STEPS = 6  # between restarts, which keep the s-step basis well conditioned
CG_TOLERANCE = 2e-3  # a restart that adds less than this share of the samples' energy is the last
_MOST_RESTARTS = 40


class Samples(NamedTuple):
    """One column's samples x of all nodes."""

    values: Matrix
    pulls: Matrix  # W x
    diagonal: Vector  # of P


class _Diagonal(NamedTuple):
    entries: Matrix  # (rows, 1)

    def apply_inverse(self, vectors: Matrix) -> Matrix:
        return vectors / self.entries

    def energy(self, vectors: Matrix) -> float:
        return inner(vectors, vectors * self.entries)


class _Column(NamedTuple):
    number: int
    weight: float
    stream_key: np.uint64


def choose_sampler(runner: Runner, graph: Graph, nodes: int, edges: int) -> Sampler:
    if nodes + edges > _CHOLESKY_SIZE:
        return "cg"
    operations = runner.fetch_one(runner.task(cholesky.envelope_operations, graph))
    return "cholesky" if operations <= _CHOLESKY_OPERATIONS else "cg"


@dataclass(frozen=True)
class Posterior:
    runner: Runner
    bounds: list[int]
    graph: Graph  # every edge to be scored; those that are not in the prior have weight 0
    node_precision: list[Ref[Matrix]]  # ridge_d + C_d
    weight: Vector
    reporter: Reporter

    def summed_covariance(
        self, sampler: Sampler, seed: int, *labels: str | int
    ) -> list[Ref[Vector]]:
        """Return the sum over columns of `P_d^-1[i, j]`, for each block's entries."""
        sums: list[Any] = [None] * len(self.graph)
        for index, weight in enumerate(self.weight):
            column = _Column(index, float(weight), stream(seed, "covariance", index, *labels))
            if sampler == "cholesky":
                samples: Any = self.runner.task(
                    _sample_by_cholesky, self.graph, self.node_precision, column
                )
            else:
                self.reporter.progress("sampling by CG", index, len(self.weight))
                samples = Each(self._sample_by_cg(column))
            sums = self._map(_add_covariances, column, Each(self.bounds), samples, Each(sums))
            if sampler == "cg":  # so that one column's samples are in memory at a time
                self.runner.start(sums)
        return sums

    def _map(self, function: Any, *args: Any) -> list[Ref[Any]]:
        return map_blocks(self.runner, len(self.graph), function, Each(self.graph), *args)

    def _sample_by_cg(self, column: _Column) -> PerWorker:
        runner = self.runner
        sides = self._map(_right_sides, column, Each(self.bounds), Each(self.node_precision))
        pieces: list[Ref[Piece]] = []
        energy = 0.0
        for _ in range(_MOST_RESTARTS):
            start = (Each(pieces), Each(tables(runner, pieces, SAMPLES))) if pieces else ()
            systems = self._map(_set_up, column, Each(sides), *start)
            pieces = cg.solve(runner, systems, self.graph, SAMPLES, CG_STEPS)
            losses = runner.fetch(self._map(_loss, Each(pieces)), keep=[*pieces, *sides])
            before, energy = energy, -sum(losses)
            if not energy - before > CG_TOLERANCE * energy:
                break
        else:
            self.reporter.warn(
                f"CG did not settle on column {column.number}, so its covariance is too small; "
                "--covariance cholesky is exact"
            )
        values = tables(runner, pieces, SAMPLES)
        rest = self._map(_pulls_and_diagonal, column, Each(sides), Each(values))
        return PerWorker(runner, _gather_samples, (pieces, rest))


def _scales(column: _Column) -> Vector:
    return np.full(SAMPLES, column.weight, np.float32)


def _right_sides(
    graph: Rows, column: _Column, first: int, node_precision: Matrix
) -> tuple[Matrix, Vector]:
    """Return the noise b, and the diagonal of P."""
    own = np.ascontiguousarray(node_precision[:, column.number])
    noise = precision_noise(graph, first, column.weight, own, column.stream_key)
    return noise, own + np.float32(column.weight) * degrees(graph)


def _sample_by_cholesky(blocks: list[Rows], precisions: list[Matrix], column: _Column) -> Samples:
    graph, node_precision = cholesky.join(blocks), np.concatenate(precisions)
    noise, diagonal = _right_sides(graph, column, 0, node_precision)
    values = cholesky.solve(graph, column.weight, node_precision[:, column.number], noise)
    return Samples(values, multiply(graph, values, _scales(column)), diagonal)


def _set_up(
    graph: Rows,
    column: _Column,
    sides: tuple[Matrix, Vector],
    start: Piece | None = None,
    table: Matrix | None = None,
) -> cg.System:
    noise, preconditioner = sides[0], _Diagonal(sides[1][:, None])
    if start is None or table is None:
        values = pull = np.zeros_like(noise)
    else:
        values, pull = start.rows, multiply(graph, table, _scales(column))
    target = noise + pull
    relaxed = preconditioner.apply_inverse(target)
    minimum = -inner(relaxed, target)
    return cg.System.at(values, pull, relaxed, minimum, preconditioner, _scales(column))


def _loss(graph: Rows, piece: Piece) -> float:
    return piece.sums[0]


def _pulls_and_diagonal(
    graph: Rows, column: _Column, sides: tuple[Matrix, Vector], table: Matrix
) -> tuple[Piece, Vector]:
    return Piece(multiply(graph, table, _scales(column))), sides[1]


def _gather_samples(pieces: list[Piece], rest: list[tuple[Piece, Vector]]) -> Samples:
    pulls, diagonals = zip(*rest, strict=True)
    return Samples(stack(pieces, SAMPLES), stack(list(pulls), SAMPLES), np.concatenate(diagonals))


def _add_covariances(
    graph: Rows, column: _Column, first: int, samples: Samples, sums: Vector | None
) -> Vector:
    covariances = edge_covariances(graph, first, column.weight, *samples)
    if sums is not None:
        covariances += sums
    return covariances
