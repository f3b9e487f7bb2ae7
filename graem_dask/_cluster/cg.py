"""Preconditioned conjugate gradients across row blocks, for `(D - W) X = B`.

D is block diagonal, one small block to a row, and is the preconditioner. W is a graph's adjacency,
scaled for each column.

Textbook CG needs two sums over all blocks in every iteration, and each is a round of tasks. This is
its s-step form (Chronopoulos and Gear, 1989), which reaches the same point with one sum in all:

    u_0 = D^-1 (B - (D - W) X_0),   u_j = D^-1 W u_(j-1),   X = X_0 + sum of c_j u_j for j < s

The c that minimises the error solves an s x s system in the moments `m_(i+j) = u_i^T D u_j`.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import Piece, each, map_blocks, to_be_summed
from graem_dask._cluster.exchange import Exchange, stack
from graem_dask._cluster.runner import Ref
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.sparse import SparseRows, combination, inner, multiply

# The moments carry float32 rounding, so directions that gain less than this are damped.
_DAMPING = 2e-6


class Preconditioner(Protocol):
    def apply_inverse(self, vectors: Matrix) -> Matrix: ...

    def energy(self, vectors: Matrix) -> float: ...


class System(NamedTuple):
    """One block's rows of the system, at its starting point."""

    preconditioner: Preconditioner  # D
    scales: Vector  # W is the graph times these, column by column
    start: Piece  # X_0; its sums and its extra pass on to the solution
    residual: Piece  # u_0, with the moment m_0
    loss: float  # this block's share of the quadratic loss at X_0

    @staticmethod
    def at(
        start: Piece,
        pull: Matrix,
        relaxed: Matrix,
        minimum: float,
        preconditioner: Preconditioner,
        scales: Vector,
    ) -> "System":
        """Set up from `pull = W X_0`, and `relaxed`, the solution while the pull is held fixed.

        `minimum` is the loss there: its constant, less `relaxed^T D relaxed`.
        """
        residual = relaxed - start.rows
        moment = preconditioner.energy(residual)
        loss = minimum + moment + inner(start.rows, pull)
        return System(preconditioner, scales, start, Piece(residual, (moment,)), loss)


def solve(
    exchange: Exchange,
    systems: list[Ref[System]],
    graph: list[Ref[SparseRows]],
    width: int,
    steps: int,
) -> list[Ref[Piece]]:
    """Describe `steps` iterations of CG.

    The pieces' first two sums add up to the loss that remains, and to the last step's gain.
    """
    runner = exchange.runner
    blocks, system, rows = len(systems), each(systems), each(graph)
    if blocks == 1:
        return map_blocks(runner, blocks, _solve_alone, system, rows, width, steps)
    basis = [map_blocks(runner, blocks, _residual, system)]
    for _ in range(steps - 1):
        table = each(exchange.tables(basis[-1], width))
        basis.append(
            map_blocks(runner, blocks, _next_direction, system, rows, each(basis[-1]), table)
        )
    table = each(exchange.tables(basis[-1], width))
    moments = map_blocks(runner, blocks, _all_moments, system, rows, each(basis[-1]), table)
    own_basis = each([list(own) for own in zip(*basis, strict=True)])
    return map_blocks(runner, blocks, _combine, system, own_basis, to_be_summed(runner, moments))


def _solve_alone(system: System, graph: SparseRows, width: int, steps: int) -> Piece:
    """The same iterations inside one task, for a side that has a single block."""
    basis, bounds = [system.residual], [0, len(system.start.rows)]
    for _ in range(steps - 1):
        basis.append(_next_direction(system, graph, basis[-1], stack(basis[-1:], bounds, width)))
    return _combine(
        system, basis, [_all_moments(system, graph, basis[-1], stack(basis[-1:], bounds, width))]
    )


def _residual(system: System) -> Piece:
    return system.residual


def _next_direction(system: System, graph: SparseRows, last: Piece, table: Matrix) -> Piece:
    pull = multiply(graph, table, system.scales)
    direction = system.preconditioner.apply_inverse(pull)
    return Piece(direction, (*last.sums, inner(last.rows, pull), inner(direction, pull)))


def _all_moments(
    system: System, graph: SparseRows, last: Piece, table: Matrix
) -> tuple[float, ...]:
    return (*last.sums, inner(last.rows, multiply(graph, table, system.scales)))


def _combine(system: System, basis: list[Piece], moments: list[tuple[float, ...]]) -> Piece:
    total, own = np.sum(moments, axis=0), np.array(basis[-1].sums)
    coefficients, shorter = _coefficients(total), _coefficients(total[:-2])
    solution = combination(system.start.rows, coefficients.tolist(), [term.rows for term in basis])
    # CG's gain is c . m; the blocks' shares of it add up because the moments do.
    gain, earlier_gain = (float(c @ own[: len(c)]) for c in (coefficients, shorter))
    return Piece(
        solution, (system.loss - gain, gain - earlier_gain, *system.start.sums), system.start.extra
    )


def _coefficients(moments: NDArray[np.float64]) -> NDArray[np.float64]:
    steps = len(moments) // 2
    if not np.isfinite(moments).all():
        return np.full(steps, np.nan)
    order = np.add.outer(np.arange(steps), np.arange(steps))
    scale = 1 / np.sqrt(np.maximum(moments[::2], np.finfo(np.float32).tiny))
    curvature = (moments[order] - moments[order + 1]) * np.outer(scale, scale)
    values, vectors = np.linalg.eigh(curvature)
    return scale * (vectors @ (vectors.T @ (scale * moments[:steps]) / (abs(values) + _DAMPING)))
