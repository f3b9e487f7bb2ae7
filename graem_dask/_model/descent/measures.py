"""How good the factors are after a sweep: the objective, and the error on held-out ratings."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, each, map_blocks
from graem_dask._cluster.runner import Ref
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.sparse import SparseRows, squared_error
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Problem, RatingsBlock
from graem_dask._model.descent.balance import Balance, Square, best_balance
from graem_dask._model.system.prior import Priors, linked, times_prior
from graem_dask._scores import RMSE, Score
from graem_dask._settings import Side
from graem_dask._store.model import Scaling

_ROWS_AT_ONCE = 2**13  # few enough for the cache, and for sums in float32


@dataclass(frozen=True)
class Measures:
    objective: float  # squared training error plus both priors' energy, in standardised units
    score: Score | None  # on the held-out ratings, if there are any
    balance: Balance


class Share(NamedTuple):
    """One block's part of the measures."""

    energy: Square  # X^T Q X
    loss: float  # for users, the squared held-out error; for items, their half-step's loss


def describe_shares(factors: Factors, priors: Priors) -> list[Ref[Share]]:
    """Describe the measuring of factors whose last half-step was the items'."""
    problem = factors.problem
    users, items = problem.sides["user"], problem.sides["item"]

    def prior(side: Side) -> tuple[Any, ...]:
        ridge, weight, graph = priors[side].ridge, priors[side].weight, priors[side].graph
        return each(factors.pieces[side]), ridge, weight, *linked(graph, factors.tables[side])

    held_out = each(users.ratings), each(factors.tables["item"]), problem.scaling
    shares = map_blocks(problem.runner, users.count, _measure_users, *held_out, *prior("user"))
    return shares + map_blocks(problem.runner, items.count, _measure_items, *prior("item"))


def add_up(problem: Problem, shares: list[Share]) -> Measures:
    count, rank = problem.sides["user"].count, problem.rank
    (user_energy, error), (item_energy, loss) = (
        _total(side) for side in (shares[:count], shares[count:])
    )
    balance = best_balance(user_energy[:rank, :rank], item_energy[:rank, :rank])
    return Measures(float(np.trace(user_energy) + loss), _rmse(problem, error), balance)


def held_out_score(factors: Factors) -> Score | None:
    problem, users = factors.problem, factors.problem.sides["user"]
    args = (
        each(users.ratings),
        each(factors.tables["item"]),
        problem.scaling,
        each(factors.pieces["user"]),
    )
    return _rmse(
        problem,
        sum(problem.runner.fetch(map_blocks(problem.runner, users.count, _squared_error, *args))),
    )


def _rmse(problem: Problem, squares: float) -> Score | None:
    if not problem.held_out:
        return None
    return Score(RMSE, problem.scaling.scale * (squares / problem.held_out) ** 0.5)


def _total(shares: list[Share]) -> Share:
    energies, losses = zip(*shares, strict=True)
    return Share(np.sum(energies, axis=0), sum(losses))


def _squared_error(ratings: RatingsBlock, items: Matrix, scaling: Scaling, piece: Piece) -> float:
    lowest, highest = scaling.standardise(scaling.lowest), scaling.standardise(scaling.highest)
    return squared_error(ratings.held_out(), piece.rows, items, scaling.biased, lowest, highest)


def _measure_users(
    ratings: RatingsBlock, items: Matrix, scaling: Scaling, piece: Piece, *prior: Any
) -> Share:
    return Share(_energy(piece, *prior), _squared_error(ratings, items, scaling, piece))


def _measure_items(piece: Piece, *prior: Any) -> Share:
    return Share(_energy(piece, *prior), piece.sums.objective)


def _energy(
    piece: Piece,
    ridge: Vector,
    weight: Vector,
    graph: SparseRows | None = None,
    table: Matrix | None = None,
) -> Square:
    energy = np.zeros((len(ridge), len(ridge)))
    for first in range(0, len(piece.rows), _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        edges = graph and graph._replace(starts=graph.starts[some], stops=graph.stops[some])
        energy += piece.rows[some].T @ times_prior(piece.rows[some], ridge, weight, edges, table)
    return energy
