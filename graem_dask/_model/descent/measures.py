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

_DEAD = 1e-5  # a latent direction has collapsed if its penalty is below this share of the objective


@dataclass(frozen=True)
class Measures:
    """What is measured after one ALS sweep."""

    objective: float  # the loss plus both sides' regularisation penalties
    score: Score | None  # on the held-out ratings, if it was taken
    balance: Balance | None

    @property
    def has_dead_columns(self) -> bool:
        """Whether regularisation has shrunk a latent direction to zero, from which only noise
        revives it."""
        return self.balance is None or self.balance.weakest < _DEAD * abs(self.objective)


class BlockMeasures(NamedTuple):
    """One block's terms of the regularisation penalty and of the objective."""

    energy: Square  # the penalty matrix X^T Q X; only its trace, if the sides are not balanced
    objective: float  # of the half-step that made its rows


def measure(factors: Factors, system: System) -> Measures:
    """Run the pending tasks of a sweep that ended with the items, and return its objective, its
    held-out score, and the best rescaling between the sides."""
    problem, loss, rank = factors.problem, system.loss, factors.problem.rank
    described = [_describe_measures(factors, side, system) for side in SIDES]
    held_out = loss.describe_held_out(factors) if loss.is_scored_each_sweep else []
    users, items, total = fetch_sums(problem.runner, [*described, held_out], factors.refs())
    objective, balance = float(np.trace(users.energy) + items.objective), None
    if system.is_balanced:
        balance = best_balance(users.energy[:rank, :rank], items.energy[:rank, :rank])
    return Measures(objective, loss.score(total), balance)


def balance_under(factors: Factors, system: System) -> Balance:
    """Return the rescaling between user and item factors that minimises `system`'s regularisation
    penalty."""
    described, rank = [_describe_measures(factors, s, system) for s in SIDES], factors.problem.rank
    users, items = fetch_sums(factors.problem.runner, described, factors.refs())
    return best_balance(users.energy[:rank, :rank], items.energy[:rank, :rank])


def _describe_measures(factors: Factors, side: Side, system: System) -> list[Ref[BlockMeasures]]:
    """Return a task for each block that gives its penalty and objective. Balancing needs the whole
    penalty matrix; otherwise the solver's own total is enough."""
    blocks, pieces = factors.problem.sides[side], each(factors.pieces[side])
    if system.is_balanced:
        prior = system.priors[side].deviations(factors, side).prior
        return blocks.map(_block_measures, pieces, prior)
    return blocks.map(_solver_measures, pieces)


def _solver_measures(piece: Piece) -> BlockMeasures:
    """Return the penalty and objective that the row solver recorded for this block."""
    return BlockMeasures(np.array([[piece.sums.energy]]), piece.sums.objective)


def _block_measures(piece: Piece, prior: BlockPrior) -> BlockMeasures:
    return BlockMeasures(prior.energy(piece.rows), piece.sums.objective)
