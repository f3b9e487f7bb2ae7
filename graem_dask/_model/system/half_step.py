"""The half-step: with the other side's factors fixed, solve for this side's X in

    (blkdiag(G_i) + Q) X = B + Q M

The loss gives each row's `G_i = sum of w z z^T` and `B_i = sum of w t z`, over its ratings' weights
w, targets t and other ends z. The prior gives the precision Q, which ties a row to its neighbours,
and the mean M. The row solver finds the optimum, or draws a sample. It serves both sides and every
method.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from graem_dask._cluster.blocks import Pieces
from graem_dask._model.data.factors import Factors
from graem_dask._model.system.loss import BlockLoss, Loss
from graem_dask._model.system.prior import BlockPrior, Hyperparameters, Prior
from graem_dask._sides import Side


class RowSolver(Protocol):
    def solve(self, factors: Factors, side: Side, loss: BlockLoss, prior: BlockPrior) -> Pieces:
        """Describe new rows for `side`. Their sums' `objective` adds up to the loss plus this
        side's prior energy."""


@dataclass(frozen=True)
class System:
    """What a sweep solves: a half-step for the users, and then one for the items."""

    loss: Loss
    priors: Mapping[Side, Prior]
    solver: RowSolver
    hyper: Hyperparameters  # from which these were made
    is_balanced: bool = True  # between sweeps, as `descent/balance.py` describes


def half_step(factors: Factors, side: Side, loss: Loss, prior: Prior, solver: RowSolver) -> Factors:
    """Describe the update of `side`."""
    factors, block_loss = loss.of_blocks(factors, side)
    block_prior = prior.deviations(factors, side).prior
    pieces = solver.solve(factors, side, block_loss, block_prior)
    return factors.with_side(side, pieces)
