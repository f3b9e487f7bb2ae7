"""The steps of `row_cg.descend_rows`, for a side whose ratings lie in parts on many workers.

Each pass over the ratings is a round of tasks there, whose products are added up.
"""

from typing import Any, NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, SolveSums, each
from graem_dask._cluster.refs import Ref
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.row_cg import SOLVED, Diagonal, row_products
from graem_dask._kernels.sparse import inner
from graem_dask._model.data.problem import SideBlocks
from graem_dask._model.system.loss import BlockLoss


class RowSystem(NamedTuple):
    """A block's rows of the system, but for their ratings."""

    diagonal: Diagonal
    pull: Matrix | None
    start: Matrix
    relaxation: Vector


class _State(NamedTuple):
    residual: Matrix
    direction: Matrix
    size: Vector  # of each row's residual, under the preconditioner
    move: Matrix
    gain: Vector
    objective: float  # at the start


def descend(
    blocks: SideBlocks, loss: BlockLoss, start: Pieces, systems: list[Ref[RowSystem]], steps: int
) -> Pieces:
    loss, system = loss._replace(all_pairs=None), each(systems)
    products = each(blocks.others.sums(_products, loss, each(start), True, True))
    states = blocks.map(_begin, system, products)
    for step in range(1, steps + 1):
        directions = each(blocks.map(_direction, each(states)))
        products = each(blocks.others.sums(_products, loss, directions, False, step < steps))
        states = blocks.map(_step, system, each(states), products)
    return blocks.map(_finish, system, each(states))


def _products(loss: BlockLoss, vectors: Piece, with_targets: bool, with_images: bool) -> Matrix:
    return row_products(loss.terms, vectors.rows, with_targets, with_images)


def _begin(system: RowSystem, products: Matrix) -> _State:
    image = system.diagonal.first(3) * system.start
    if system.pull is not None:
        image -= system.pull
    objective = inner(system.start, image) + float(products[:, -1].sum(dtype=float))
    residual = -(image + products[:, :-1])
    direction: Any = residual / system.diagonal.first(4)
    size = _dots(residual, direction)
    return _State(residual, direction, size, np.zeros_like(image), np.zeros_like(size), objective)


def _direction(state: _State) -> Piece:
    return Piece(state.direction)


def _step(system: RowSystem, state: _State, products: Matrix) -> _State:
    image = system.diagonal.first(3) * state.direction
    length = _ratio(state.size, _dots(state.direction, image) + products[:, -1], state)
    state = state._replace(
        move=state.move + length[:, None] * state.direction, gain=state.gain + length * state.size
    )
    if products.shape[1] == 1:  # the last step
        return state
    residual = state.residual - length[:, None] * (image + products[:, :-1])
    scaled = residual / system.diagonal.first(4)
    size = _dots(residual, scaled)
    direction = scaled + _ratio(size, state.size, state)[:, None] * state.direction
    return state._replace(residual=residual, direction=direction, size=size)


def _finish(system: RowSystem, state: _State) -> Piece:
    relaxation = system.relaxation
    solution = system.start + relaxation[:, None] * state.move
    energy = inner(solution, system.diagonal.first(2) * solution)
    if system.pull is not None:
        energy += inner(system.start - 2 * solution, system.pull)
    gain = float((state.gain * relaxation * (2 - relaxation)).sum(dtype=float))
    return Piece(solution, sums=SolveSums(state.objective - gain, energy=energy))


def _dots(left: Matrix, right: Matrix) -> Vector:
    return np.einsum("ij,ij->i", left, right)


def _ratio(above: Vector, below: Vector, state: _State) -> Vector:
    """Zero for the rows that are solved."""
    return np.divide(above, below, out=np.zeros_like(above), where=~(state.size <= SOLVED))
