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

from graem_dask._cluster.blocks import Piece, Pieces, each, each_of, map_blocks
from graem_dask._cluster.exchange import Exchange, stack
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import to_be_summed
from graem_dask._kernels.dense import combination, inner
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.sparse import SparseRows, multiply

# The moments carry float32 rounding, so directions that gain less than this are damped.
_DAMPING = 2e-6


class Preconditioner(Protocol):
    """One block's rows of the block-diagonal matrix D."""

    def apply_inverse(self, vectors: Matrix) -> Matrix:
        """Return `D_i^-1 v_i` for each row."""

    def energy(self, vectors: Matrix) -> float:
        """Return the sum over rows of `v_i^T D_i v_i`."""


class _Direction(NamedTuple):
    """One block's rows of a Krylov basis vector u_j."""

    rows: Matrix
    moments: tuple[float, ...]  # its shares of m_0 to m_2j


class Start(NamedTuple):
    """One block's rows of the system, at its starting point."""

    preconditioner: Preconditioner  # D
    scales: Vector  # W is the graph times these, column by column
    piece: Piece  # X_0, whose levels and sums pass on to the solution
    residual: _Direction  # u_0
    objective: float  # this block's share of the quadratic at X_0

    @staticmethod
    def at(
        piece: Piece,
        pull: Matrix,
        relaxed: Matrix,
        minimum: float,
        preconditioner: Preconditioner,
        scales: Vector,
    ) -> "Start":
        """Set up from `pull = W X_0`, and `relaxed`, the solution while the pull is held fixed.

        `minimum` is the quadratic there: its constant, less `relaxed^T D relaxed`.
        """
        residual = relaxed - piece.rows
        moment = preconditioner.energy(residual)
        objective = minimum + moment + inner(piece.rows, pull)
        return Start(preconditioner, scales, piece, _Direction(residual, (moment,)), objective)


def solve(
    exchange: Exchange,
    starts: list[Ref[Start]],
    graph: SparseRows,
    width: int,
    steps: int,
) -> Pieces:
    """Describe `steps` iterations of conjugate gradients, and return the solution's blocks.

    Each iteration sends the workers a table of `width` columns. `graph` is marked with `each`.
    """
    runner = exchange.runner
    blocks, start = len(starts), each(starts)
    if blocks == 1:
        return map_blocks(runner, blocks, _solve_alone, start, graph, width, steps)
    basis = [map_blocks(runner, blocks, _residual, start)]
    for _ in range(steps - 1):
        last, table = each(basis[-1]), each(exchange.tables(basis[-1], width))
        basis.append(map_blocks(runner, blocks, _next_direction, start, graph, last, table))
    last, table = each(basis[-1]), each(exchange.tables(basis[-1], width))
    moments = map_blocks(runner, blocks, _all_moments, start, graph, last, table)
    partial_moments = to_be_summed(runner, moments)
    return map_blocks(runner, blocks, _combine, start, each_of(basis), partial_moments)


def _solve_alone(start: Start, graph: SparseRows, width: int, steps: int) -> Piece:
    """Run all `steps` iterations of CG inside one task, for a side that has a single block."""
    basis = [start.residual]
    for _ in range(steps - 1):
        basis.append(_next_direction(start, graph, basis[-1], stack(basis[-1:], width)))
    moments = _all_moments(start, graph, basis[-1], stack(basis[-1:], width))
    return _combine(start, basis, [moments])


def _residual(start: Start) -> _Direction:
    return start.residual


def _next_direction(start: Start, graph: SparseRows, last: _Direction, table: Matrix) -> _Direction:
    """Return a block's rows of the next basis vector, `u_j = D^-1 W u_(j-1)`, with two more
    moments. `table` holds the rows of `u_(j-1)` that the block's graph reads.
    """
    pull = multiply(graph, table, start.scales)
    rows = start.preconditioner.apply_inverse(pull)
    return _Direction(rows, (*last.moments, inner(last.rows, pull), inner(rows, pull)))


def _all_moments(
    start: Start, graph: SparseRows, last: _Direction, table: Matrix
) -> tuple[float, ...]:
    """Return a block's shares of all 2s moments, adding the last one, `u^T W u` for the last basis
    vector u.
    """
    return (*last.moments, inner(last.rows, multiply(graph, table, start.scales)))


def _combine(start: Start, basis: list[_Direction], moments: list[tuple[float, ...]]) -> Piece:
    """Return a block's rows of the CG solution `X_0 + sum of c_j u_j`, with its shares of the
    objective and of the last step's gain. `moments` are partial sums over all blocks.
    """
    total, shares = np.sum(moments, axis=0), np.array(basis[-1].moments)
    coefficients, shorter = _coefficients(total), _coefficients(total[:-2])
    solution = combination(start.piece.rows, coefficients.tolist(), [term.rows for term in basis])
    # CG's gain is c . m; the blocks' shares of it add up because the moments do.
    gain, earlier_gain = (float(c @ shares[: len(c)]) for c in (coefficients, shorter))
    sums = start.piece.sums._replace(
        objective=start.objective - gain, last_gain=gain - earlier_gain
    )
    return Piece(solution, start.piece.root_levels, sums)


def _coefficients(moments: NDArray[np.float64]) -> NDArray[np.float64]:
    """Solve the s x s system in the 2s `moments` for the basis vectors' coefficients c.

    The system is scaled and solved by a damped eigendecomposition. If a moment is not finite, the
    result is NaN.
    """
    steps = len(moments) // 2
    if not np.isfinite(moments).all():
        return np.full(steps, np.nan)
    order = np.add.outer(np.arange(steps), np.arange(steps))
    scale = 1 / np.sqrt(np.maximum(moments[::2], np.finfo(np.float32).tiny))
    curvature = (moments[order] - moments[order + 1]) * np.outer(scale, scale)
    values, vectors = np.linalg.eigh(curvature)
    return scale * (vectors @ (vectors.T @ (scale * moments[:steps]) / (abs(values) + _DAMPING)))
