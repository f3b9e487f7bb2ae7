"""How good the factors are after a sweep: the objective, and the score on held-out ratings."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.runner import Ref
from graem_dask._model.data.factors import Factors
from graem_dask._model.descent.balance import Balance, Square, best_balance
from graem_dask._model.system.half_step import System
from graem_dask._model.system.prior import BlockPrior
from graem_dask._scores import Score
from graem_dask._settings import SIDES


@dataclass(frozen=True)
class Measures:
    objective: float  # the loss plus both priors' energy
    score: Score | None  # None if no ratings are held out
    balance: Balance


class Share(NamedTuple):
    """One block's part of the measures."""

    energy: Square  # X^T Q X
    objective: float  # of the half-step that made its rows


def measure(factors: Factors, system: System, keep: Iterable[Ref[Any]]) -> Measures:
    """Run a sweep that ended with the items, and measure it. `keep` stays in memory."""
    problem, rank = factors.problem, factors.problem.rank
    described = [
        problem.sides[side].map(
            _share, each(factors.pieces[side]), system.priors[side].of_blocks(factors.tables[side])
        )
        for side in SIDES
    ]
    held_out = system.loss.describe_held_out(factors)
    *shares, held_out_shares = problem.runner.fetch_groups([*described, held_out], keep)
    users, items = map(_total, shares)
    return Measures(
        objective=float(np.trace(users.energy) + items.objective),
        score=system.loss.score(held_out_shares),
        balance=best_balance(users.energy[:rank, :rank], items.energy[:rank, :rank]),
    )


def _share(piece: Piece, prior: BlockPrior) -> Share:
    return Share(prior.energy(piece.rows), piece.sums.objective)


def _total(shares: list[Share]) -> Share:
    energies, objectives = zip(*shares, strict=True)
    return Share(np.sum(energies, axis=0), sum(objectives))
