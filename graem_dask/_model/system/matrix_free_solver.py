"""A row solver for high ranks: a few steps of CG on each row, with its neighbours held still.

It forms no row's `G_i`, so its memory grows with rows x rank, and one exchange of factors serves a
whole half-step. It takes no prior mean.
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


class _Guess(NamedTuple):
    """At the diagonal of each row's G, for the preconditioner."""

    counts: Counts
    mean_squares: Vector


@dataclass(frozen=True)
class MatrixFreeSolver:
    # Under ranking, the diagonal holds most of a row's system, so one step gains nearly all.
    cg_steps: int = 1
    # Sweeps creep, as a power iteration does. Going this much further halves their number.
    overshoot: float = 0.5

    def solve(self, factors: Factors, side: Side, loss: BlockLoss, prior: BlockPrior) -> Pieces:
        blocks, start = factors.problem.sides[side], each(factors.pieces[side])
        guess = None
        if loss.all_pairs is None:
            guess = _Guess(each(blocks.counts), _mean_squares(factors, other_side(side)))
        if not blocks.others.is_split:
            return blocks.map(self.relax, loss, prior, start, guess)
        systems = blocks.map(self._system, loss.all_pairs, prior, start, guess)
        return split_descent.descend(blocks, loss, factors.pieces[side], systems, self.cg_steps)

    def relax(
        self, loss: BlockLoss, prior: BlockPrior, start: Piece, guess: _Guess | None = None
    ) -> Piece:
        diagonal, pull, rows, relaxation = self._system(loss.all_pairs, prior, start, guess)
        descent = Descent(self.cg_steps, relaxation)
        solution, error, energy = descend_rows(loss.terms, diagonal, pull, rows, descent)
        return Piece(solution, sums=SolveSums(error + energy, energy=energy))

    def _system(
        self, all_pairs: AllPairs | None, prior: BlockPrior, start: Piece, guess: _Guess | None
    ) -> RowSystem:
        rows, columns = start.rows.shape
        by_row, by_column = np.zeros((rows, 4), np.float32), np.zeros((4, columns), np.float32)
        by_row[:, 0] = 1 if prior.row_scales is None else prior.row_scales
        by_row[:, 1] = degrees(prior.graph) if prior.graph else 0
        by_column[:2] = prior.ridge, prior.weight
        if all_pairs is not None:
            by_row[:, 2], by_column[2] = all_pairs
        if guess is not None:
            by_row[:, 3], by_column[3] = guess.counts.training, guess.mean_squares
        # Neighbours move at once, so a row that they hold may overshoot less, or they would swing.
        ridge, ties = by_row[:, 0] * prior.ridge[0], by_row[:, 1] * prior.weight[0]
        relaxation = 1 + np.float32(self.overshoot) * ridge / (ridge + 2 * ties)
        return RowSystem(
            Diagonal(by_row, by_column), prior.neighbours_pull(), start.rows, relaxation
        )


def _mean_squares(factors: Factors, side: Side) -> Vector:
    """Of each column of z, over all ratings; as an argument for a task."""
    problem, blocks = factors.problem, factors.problem.sides[side]
    parts = blocks.map(_squares, each(factors.pieces[side]), each(blocks.counts))
    ratings, sums = (
        max(1, problem.counts.ratings - problem.counts.held_out),
        to_be_summed(problem.runner, parts),
    )
    return result_of(problem.runner.task(_means, sums, ratings, problem.scaling.biased, home=0))


def _squares(piece: Piece, counts: Counts) -> Matrix:
    return np.einsum("i,ij,ij->j", counts.training.astype(np.float32), piece.rows, piece.rows)


def _means(sums: list[Matrix], ratings: int, biased: bool) -> Vector:
    means = np.sum(sums, axis=0) / np.float32(ratings)
    means[len(means) - biased :] = 1
    return means
