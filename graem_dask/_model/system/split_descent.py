"""Conjugate gradients (CG) on each row, for a side whose ratings are split among many workers.

The steps are those of `row_cg.descend_rows`, but each pass over the ratings is a round of tasks on
those workers, whose products are added up.
"""

from typing import Any, NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, SolveSums, each
from graem_dask._cluster.refs import Ref
from graem_dask._kernels.dense import inner
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.row_cg import SOLVED, Diagonal, row_products
from graem_dask._model.data.problem import SideBlocks
from graem_dask._model.system.loss import BlockLoss


class RowSystem(NamedTuple):
    """The parts of a block's normal equations that do not involve its ratings."""

    diagonal: Diagonal
    pull: Matrix | None  # the graph neighbours' term of the right-hand side
    start: Matrix
    relaxation: Vector  # the multiple of CG's move that each row makes


class _CgState(NamedTuple):
    residual: Matrix
    direction: Matrix
    size: Vector  # each row's `r^T M^-1 r`, for its residual r and preconditioner M
    move: Matrix  # from the start
    gain: Vector  # how far that move lowers each row's objective
    objective: float  # at the start


def descend(
    blocks: SideBlocks, loss: BlockLoss, start: Pieces, systems: list[Ref[RowSystem]], steps: int
) -> Pieces:
    """Return tasks that take `steps` steps of preconditioned conjugate gradients on every row, with
    one distributed pass over the ratings for each step, and one for the first residual."""
    loss, system = loss._replace(all_pairs=None), each(systems)
    products = each(blocks.others.sums(_products, loss, each(start), True, True))
    states = blocks.map(_start_cg, system, products)
    for step in range(1, steps + 1):
        directions = each(blocks.map(_direction, each(states)))
        products = each(blocks.others.sums(_products, loss, directions, False, step < steps))
        states = blocks.map(_cg_step, system, each(states), products)
    return blocks.map(_finish_cg, system, each(states))


def _products(loss: BlockLoss, vectors: Piece, with_targets: bool, with_images: bool) -> Matrix:
    """Make one pass over some ratings. With `e = vector . z`, less the target if `with_targets`,
    return each row's `sum of w e z` if `with_images`, and in the last column its `sum of w e^2`."""
    return row_products(loss.terms, vectors.rows, with_targets, with_images)


def _start_cg(system: RowSystem, products: Matrix) -> _CgState:
    """Return the initial residual, search direction and objective of conjugate gradients, given the
    ratings' `products` with the starting rows."""
    image = system.diagonal.first(3) * system.start
    if system.pull is not None:
        image -= system.pull
    objective = inner(system.start, image) + float(products[:, -1].sum(dtype=float))
    residual = -(image + products[:, :-1])
    direction: Any = residual / system.diagonal.first(4)
    size = _row_dots(residual, direction)
    return _CgState(residual, direction, size, np.zeros_like(image), np.zeros_like(size), objective)


def _direction(state: _CgState) -> Piece:
    return Piece(state.direction)


def _cg_step(system: RowSystem, state: _CgState, products: Matrix) -> _CgState:
    """Take one conjugate-gradient step on each row, given the ratings' `products` with the search
    direction. The last step needs no new residual or direction."""
    image = system.diagonal.first(3) * state.direction
    length = _ratio(state.size, _row_dots(state.direction, image) + products[:, -1], state)
    move = state.move + length[:, None] * state.direction
    state = state._replace(move=move, gain=state.gain + length * state.size)
    if products.shape[1] == 1:  # the last step
        return state
    residual = state.residual - length[:, None] * (image + products[:, :-1])
    scaled = residual / system.diagonal.first(4)
    size = _row_dots(residual, scaled)
    direction = scaled + _ratio(size, state.size, state)[:, None] * state.direction
    return state._replace(residual=residual, direction=direction, size=size)


def _finish_cg(system: RowSystem, state: _CgState) -> Piece:
    """Apply the accumulated move, over-relaxed, and return the new rows with their objective and
    regularisation penalty."""
    relaxation = system.relaxation
    solution = system.start + relaxation[:, None] * state.move
    energy = inner(solution, system.diagonal.first(2) * solution)
    if system.pull is not None:
        energy += inner(system.start - 2 * solution, system.pull)
    gain = float((state.gain * relaxation * (2 - relaxation)).sum(dtype=float))
    return Piece(solution, sums=SolveSums(state.objective - gain, energy=energy))


def _row_dots(left: Matrix, right: Matrix) -> Vector:
    return np.einsum("ij,ij->i", left, right)


def _ratio(numerator: Vector, denominator: Vector, state: _CgState) -> Vector:
    """Divide row by row, with zero for the rows that have converged."""
    is_solved = state.size <= SOLVED
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=~is_solved)
