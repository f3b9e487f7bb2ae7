"""The ALS row solver for high ranks: a few steps of conjugate gradients (CG) on each row, with its
graph neighbours held fixed.

It never forms a row's Gramian `G_i`, so its memory grows with rows x rank, and one exchange of
factors serves a whole half-step. It does not support a prior mean.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, SolveSums, each
from graem_dask._cluster.refs import result_of
from graem_dask._cluster.sums import to_be_summed
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.row_cg import Descent, Diagonal, descend_rows
from graem_dask._kernels.sparse import degrees
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.ratings import Counts
from graem_dask._model.system import split_descent
from graem_dask._model.system.loss import AllPairs, BlockLoss
from graem_dask._model.system.prior import BlockPrior
from graem_dask._model.system.split_descent import RowSystem
from graem_dask._sides import Side, other_side


class _Jacobi(NamedTuple):
    """The ratings' part of the Jacobi (diagonal) preconditioner. The diagonal of a row's Gramian is
    estimated as its number of ratings, times each column's mean square on the other side."""

    counts: Counts
    mean_squares: Vector


@dataclass(frozen=True)
class MatrixFreeSolver:
    # Under ranking, the diagonal holds most of a row's system, so one step gains nearly all.
    cg_steps: int = 1
    # Over-relaxation. ALS converges slowly, as a power iteration does, and lengthening each step
    # by this fraction halves the number of sweeps.
    overshoot: float = 0.5

    def solve(self, factors: Factors, side: Side, loss: BlockLoss, prior: BlockPrior) -> Pieces:
        """Return tasks that improve one side's factors by `cg_steps` steps of conjugate gradients
        on each row."""
        blocks, start = factors.problem.sides[side], each(factors.pieces[side])
        jacobi = None
        if loss.all_pairs is None:
            jacobi = _Jacobi(each(blocks.counts), _mean_squares(factors, other_side(side)))
        if not blocks.others.is_split:
            return blocks.map(self.relax, loss, prior, start, jacobi)
        systems = blocks.map(self._system, loss.all_pairs, prior, start, jacobi)
        return split_descent.descend(blocks, loss, factors.pieces[side], systems, self.cg_steps)

    def relax(
        self, loss: BlockLoss, prior: BlockPrior, start: Piece, jacobi: _Jacobi | None = None
    ) -> Piece:
        """Take the conjugate-gradient steps for one block's rows from `start`, and return the new
        rows with their objective."""
        diagonal, pull, rows, relaxation = self._system(loss.all_pairs, prior, start, jacobi)
        descent = Descent(self.cg_steps, relaxation)
        solution, error, energy = descend_rows(loss.terms, diagonal, pull, rows, descent)
        return Piece(solution, sums=SolveSums(error + energy, energy=energy))

    def _system(
        self, all_pairs: AllPairs | None, prior: BlockPrior, start: Piece, jacobi: _Jacobi | None
    ) -> RowSystem:
        """Build the parts of a block's normal equations that need no pass over its ratings: the
        diagonal, the neighbours' right-hand side, and each row's over-relaxation factor.

        The diagonal is a sum of four outer products: L2 regularisation, graph degree, implicit
        ALS's all-pairs term, and the estimate of the Gramian, which only preconditions.
        """
        rows, columns = start.rows.shape
        by_row, by_column = np.zeros((rows, 4), np.float32), np.zeros((4, columns), np.float32)
        by_row[:, 0] = 1 if prior.row_scales is None else prior.row_scales
        by_row[:, 1] = degrees(prior.graph) if prior.graph else 0
        by_column[:2] = prior.ridge, prior.weight
        if all_pairs is not None:
            by_row[:, 2], by_column[2] = all_pairs
        if jacobi is not None:
            by_row[:, 3], by_column[3] = jacobi.counts.training, jacobi.mean_squares
        # Neighbours are updated simultaneously, so a row that is tied strongly to them must
        # overshoot less, or they would oscillate.
        ridge, ties = by_row[:, 0] * prior.ridge[0], by_row[:, 1] * prior.weight[0]
        relaxation = 1 + np.float32(self.overshoot) * ridge / (ridge + 2 * ties)
        diagonal = Diagonal(by_row, by_column)
        return RowSystem(diagonal, prior.neighbours_pull(), start.rows, relaxation)


def _mean_squares(factors: Factors, side: Side) -> Vector:
    """Return, as a task argument, the mean square of each column of a side's factors, with each row
    weighted by its number of training ratings."""
    problem, blocks = factors.problem, factors.problem.sides[side]
    parts = blocks.map(_weighted_squares, each(factors.pieces[side]), each(blocks.counts))
    ratings = max(1, problem.counts.trained_on())
    sums = to_be_summed(problem.runner, parts)
    return result_of(problem.runner.task(_means, sums, ratings, problem.scaling.biased, home=0))


def _weighted_squares(piece: Piece, counts: Counts) -> Matrix:
    """Return each column's sum of squares, with rows weighted by their numbers of ratings."""
    return np.einsum("i,ij,ij->j", counts.training.astype(np.float32), piece.rows, piece.rows)


def _means(sums: list[Matrix], ratings: int, biased: bool) -> Vector:
    """Add the blocks' sums and divide by the number of ratings. A bias column gets 1, since a bias
    is always multiplied by 1."""
    means = np.sum(sums, axis=0) / np.float32(ratings)
    means[len(means) - biased :] = 1
    return means
