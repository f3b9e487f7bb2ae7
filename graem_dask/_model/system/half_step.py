"""The half-step of alternating least squares (ALS): with the other side's factors fixed, solve for
this side's factors X in

    (blkdiag(G_i) + Q) X = B + Q M

The loss gives each row's Gramian `G_i = sum of w z z^T` and right-hand side `B_i = sum of w t z`,
over its ratings' weights w, targets t and other side's factors z. The prior is the regularisation:
its precision Q is an L2 penalty plus a graph Laplacian, which ties a row to its neighbours, and M
is its mean. The row solver finds the optimum, or draws a Gibbs sample. The same code serves both
sides and every method.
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
        """Return tasks that compute new factors for `side`. Over the blocks, their `sums.objective`
        adds up to the loss plus this side's regularisation penalty."""


@dataclass(frozen=True)
class System:
    """What an ALS sweep solves, by a half-step for the users and then one for the items."""

    loss: Loss
    priors: Mapping[Side, Prior]
    solver: RowSolver
    hyper: Hyperparameters  # from which the loss and priors were made
    is_balanced: bool = True  # rescale the sides between sweeps, as `descent/balance.py` describes


def half_step(factors: Factors, side: Side, loss: Loss, prior: Prior, solver: RowSolver) -> Factors:
    """Return the factors after one ALS update of `side`, with the other side held fixed. The tasks
    are only described here, and run when a result is fetched."""
    factors, block_loss = loss.of_blocks(factors, side)
    block_prior = prior.deviations(factors, side).prior
    pieces = solver.solve(factors, side, block_loss, block_prior)
    return factors.with_side(side, pieces)
