"""A row solver for high ranks: a step or two of CG on each row, with its neighbours held still.

It needs the same prior in every column, and no biases. It forms no row's `G_i`, so its memory grows
with rows x rank, and one exchange of factors serves a whole half-step.
"""

from dataclasses import dataclass

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, SolveSums, each
from graem_dask._kernels.row_cg import Descent, Diagonal, descend_rows
from graem_dask._kernels.sparse import degrees
from graem_dask._model.data.factors import Factors
from graem_dask._model.system.loss import BlockLoss
from graem_dask._model.system.prior import BlockPrior
from graem_dask._settings import Side


@dataclass(frozen=True)
class MatrixFreeSolver:
    # The diagonal holds most of a row's system, so one step gains nearly all that three would.
    cg_steps: int = 1
    # Sweeps creep, as a power iteration does. Going this much further halves their number.
    overshoot: float = 0.5

    def solve(self, factors: Factors, side: Side, loss: BlockLoss, prior: BlockPrior) -> Pieces:
        return factors.problem.sides[side].map(self.relax, loss, prior, each(factors.pieces[side]))

    def relax(self, loss: BlockLoss, prior: BlockPrior, start: Piece) -> Piece:
        assert loss.all_pairs is not None
        assert prior.row_scales is not None
        (confidences, shares, _), spectrum = loss.all_pairs
        ridge = prior.ridge[0] * prior.row_scales
        ties = prior.weight[0] * degrees(prior.graph) if prior.graph else np.zeros_like(ridge)
        # Neighbours move at once, so a row that they hold may overshoot less, or they would swing.
        relaxation = 1 + np.float32(self.overshoot) * ridge / (ridge + 2 * ties)
        solution, error, energy = descend_rows(
            loss.rows._replace(values=confidences),
            loss.other,
            Diagonal(ridge + ties, shares, spectrum),
            prior.neighbours_pull(),
            start.rows,
            Descent(self.cg_steps, relaxation),
        )
        return Piece(solution, sums=SolveSums(error + energy, energy=energy))
