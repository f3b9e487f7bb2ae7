"""How good the factors are after a sweep: the objective, and the score on held-out ratings."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import fetch_sums
from graem_dask._model.data.factors import Factors
from graem_dask._model.descent.balance import Balance, Square, best_balance
from graem_dask._model.system.half_step import System
from graem_dask._model.system.prior import BlockPrior
from graem_dask._scores import Score
from graem_dask._sides import SIDES, Side

_DEAD = 1e-5  # of the objective


@dataclass(frozen=True)
class Measures:
    objective: float  # the loss plus both priors' energy
    score: Score | None  # on the held-out ratings, if it was taken
    balance: Balance | None

    @property
    def has_dead_columns(self) -> bool:
        """Whether the prior has shrunk a direction to nothing, from which only noise revives it."""
        return self.balance is None or self.balance.weakest < _DEAD * abs(self.objective)


class Share(NamedTuple):
    """One block's part of the measures."""

    energy: Square  # X^T Q X; where no balance is sought, only its trace
    objective: float  # of the half-step that made its rows


def measure(factors: Factors, system: System) -> Measures:
    """Run a sweep that ended with the items, and measure it."""
    problem, loss, rank = factors.problem, system.loss, factors.problem.rank
    described = [_describe_shares(factors, side, system) for side in SIDES]
    held_out = loss.describe_held_out(factors) if loss.is_scored_each_sweep else []
    users, items, total = fetch_sums(problem.runner, [*described, held_out], factors.refs())
    objective, balance = float(np.trace(users.energy) + items.objective), None
    if system.is_balanced:
        balance = best_balance(users.energy[:rank, :rank], items.energy[:rank, :rank])
    return Measures(objective, loss.score(total), balance)


def balance_under(factors: Factors, system: System) -> Balance:
    described, rank = [_describe_shares(factors, s, system) for s in SIDES], factors.problem.rank
    users, items = fetch_sums(factors.problem.runner, described, factors.refs())
    return best_balance(users.energy[:rank, :rank], items.energy[:rank, :rank])


def _describe_shares(factors: Factors, side: Side, system: System) -> list[Ref[Share]]:
    blocks, pieces = factors.problem.sides[side], each(factors.pieces[side])
    if system.is_balanced:
        return blocks.map(_share, pieces, system.priors[side].deviations(factors, side).prior)
    return blocks.map(_solvers_share, pieces)


def _solvers_share(piece: Piece) -> Share:
    return Share(np.array([[piece.sums.energy]]), piece.sums.objective)


def _share(piece: Piece, prior: BlockPrior) -> Share:
    return Share(prior.energy(piece.rows), piece.sums.objective)
