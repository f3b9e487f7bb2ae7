"""How good the factors are after a sweep: the objective, and the error on held-out ratings."""

from dataclasses import dataclass

import numpy as np

from graem_dask._cluster.blocks import Each, Piece, map_blocks
from graem_dask._cluster.runner import Ref
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.sparse import Rows, degrees, inner, multiply, squared_error
from graem_dask._model.factors import Factors
from graem_dask._model.prior import Prior
from graem_dask._model.problem import RatingsBlock
from graem_dask._store.model import Scaling


@dataclass(frozen=True)
class Measures:
    objective: float  # squared training error plus both priors' energy, in standardised units
    held_out_rmse: float | None  # in the ratings' units; None if the slice is empty


def measure(factors: Factors, user_prior: Prior) -> Ref[Measures]:
    """Describe the measuring of factors whose last half-step was the items'."""
    problem = factors.problem
    runner, users = problem.runner, problem.sides["user"]
    graph = (Each(user_prior.graph), Each(factors.tables["user"])) if user_prior.graph else ()
    own = Each(factors.pieces["user"]), Each(users.ratings), Each(factors.tables["item"])
    prior = user_prior.ridge, user_prior.weight, *graph
    parts = map_blocks(runner, users.count, _measure_users, *own, problem.scaling, *prior)
    items = factors.pieces["item"]
    return runner.task(_add_up, parts, items, problem.held_out, problem.scaling.scale, home=0)


def _measure_users(
    piece: Piece,
    ratings: RatingsBlock,
    items: Matrix,
    scaling: Scaling,
    ridge: Vector,
    weight: Vector,
    graph: Rows | None = None,
    users: Matrix | None = None,
) -> tuple[float, float]:
    """Return a block's prior energy, and its squared held-out error."""
    force = piece.rows * ridge
    if graph is not None and users is not None:
        force += degrees(graph)[:, None] * weight * piece.rows - multiply(graph, users, weight)
    lowest, highest = scaling.standardise(scaling.lowest), scaling.standardise(scaling.highest)
    error = squared_error(*ratings.held_out(), piece.rows, items, scaling.biased, lowest, highest)
    return inner(piece.rows, force), error


def _add_up(
    users: list[tuple[float, float]], items: list[Piece], held_out: int, scale: float
) -> Measures:
    energy, error = np.sum(users, axis=0)
    objective = float(energy + sum(piece.sums[0] for piece in items))
    return Measures(objective, scale * float(error / held_out) ** 0.5 if held_out else None)
