"""The rated-items term: a prior mean from *what* a row rated, as in SVD++.

Row i's offset is `sum of y_j over its ratings / sqrt(their number)`, or `P Y`. Y has a row for each
node of the other side, and lies in that side's blocks. Its draw solves, column by column,

    (P^T Q P + term_ridge) y = P^T (Q (x - mean) + prior noise) + noise

by a few warm-started steps of CG. One eigenvalue, that of sheer popularity, dwarfs the others, so
this takes textbook CG and not the s-step form.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, each
from graem_dask._cluster.exchange import HasRows
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import to_be_summed
from graem_dask._kernels.dense import column_products
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.keys import normal, substream
from graem_dask._kernels.lanes import padded
from graem_dask._kernels.sparse import sum_rows
from graem_dask._model.bayes.learnt_prior import Columns
from graem_dask._model.data.problem import BlockNodes, Problem, SideBlocks
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._model.system.prior import BlockPrior, Deviations, Prior
from graem_dask._sides import Side, other_side


class _CGState(NamedTuple):
    """A block's rows of the state of CG, with its Jacobi preconditioner D in `diagonal`."""

    solution: Matrix
    residual: Matrix
    diagonal: Matrix
    squared_norm: Columns  # this block's share of r^T D^-1 r


class _Direction(NamedTuple):
    """A block's rows of CG's search direction d."""

    rows: Matrix
    squared_norm: Columns  # r^T D^-1 r over all blocks, of the residual that it was made from
    curvature: Columns  # this block's share of its `d^T term_ridge d`


class _Image(NamedTuple):
    """`Q P d`, scaled so that summing it over a column's raters gives `P^T Q P d`."""

    rows: Matrix
    curvature: Columns  # this block's share of `d^T P^T Q P d`


class _CGStep(NamedTuple):
    """One step of CG along a search direction."""

    state: _CGState
    direction: _Direction
    curvatures: list[Columns]  # every block's shares

    def length(self) -> Vector:
        """Return CG's step length for each column: `r^T D^-1 r / d^T A d`."""
        return _safe_ratio(self.direction.squared_norm, np.sum(self.curvatures, axis=0))


class TermDraw(NamedTuple):
    """The parameters of one draw of Y."""

    ridge: Vector  # Y's own precision
    typical: Vector  # a usual diagonal entry of Q, for the preconditioner
    stream_key: np.uint64


class _RowCounts(NamedTuple):
    """The numbers of ratings in a block's rows."""

    counts: Counts
    with_held_out: bool

    def scales(self) -> Matrix:
        """Return `1 / sqrt(ratings trained on)` for each row, as a column."""
        counts = self.counts.trained_on(self.with_held_out)
        return np.maximum(counts, 1).astype(np.float32)[:, None] ** -0.5


@dataclass(frozen=True)
class RatedTerm:
    """Products with a side's normalised rating pattern P, and Gibbs draws of Y in `P Y`."""

    problem: Problem
    side: Side
    with_held_out: bool

    def offsets(self, term: Sequence[Ref[HasRows]]) -> Pieces:
        """Describe `P Y`: for each row, the sum of Y over what it rated, over sqrt(their count)."""
        blocks = self._blocks[0]
        return blocks.map(_scaled, self._counts, self._sums(blocks, term, self.problem.columns))

    def column_weights(self) -> Pieces:
        """Describe the diagonal of `P^T P`, in the other side's blocks."""
        blocks, other = self._blocks
        return other.map(Piece, self._sums(other, blocks.map(_inverse_counts, self._counts), 1))

    def redrawn(
        self,
        term: Pieces,
        weights: Pieces,
        deviations: Deviations,
        prior: Prior,
        draw: TermDraw,
        steps: int,
    ) -> Pieces:
        """Describe a Gibbs draw of Y, by `steps` steps of preconditioned CG from `term`.

        `weights` is the diagonal of `P^T P`, and `deviations` is `X - P Y`.
        """
        runner, (blocks, other) = self.problem.runner, self._blocks
        columns, (pieces, block_prior) = self.problem.columns, deviations
        targets = blocks.map(_target, self._counts, block_prior, each(pieces), blocks.nodes, draw)
        projected = self._sums(other, targets, columns)
        states = other.map(_start_cg, projected, each(term), each(weights), other.nodes, draw)
        directions = None
        for step in range(steps):
            norms = to_be_summed(runner, other.map(_squared_norm, each(states)))
            directions = other.map(
                _next_direction, each(states), norms, draw.ridge, each(directions)
            )
            images = self._images(directions, replace(prior, offsets=None))
            shares = blocks.map(_curvature, each(images)) + other.map(_curvature, each(directions))
            cg_step = _CGStep(each(states), each(directions), to_be_summed(runner, shares))
            if step < steps - 1:
                sums = self._sums(other, images, columns)
                states = other.map(_advance, cg_step, draw.ridge, sums)
        return other.map(_next_solution, cg_step)

    def _images(self, directions: list[Ref[_Direction]], prior: Prior) -> list[Ref[_Image]]:
        """Describe `Q P d` for the search directions d, where Q is the prior's precision."""
        blocks, offsets = self._blocks[0], self.offsets(directions)
        block_prior = prior.about(self.problem, self.side, offsets)
        return blocks.map(_image, self._counts, block_prior, each(offsets))

    @property
    def _blocks(self) -> tuple[SideBlocks, SideBlocks]:
        """This side's blocks, and the other side's."""
        return self.problem.sides[self.side], self.problem.sides[other_side(self.side)]

    @property
    def _counts(self) -> _RowCounts:
        return _RowCounts(each(self._blocks[0].counts), self.with_held_out)

    def _sums(self, blocks: SideBlocks, pieces: Sequence[Ref[HasRows]], columns: int) -> Matrix:
        """For each row of `blocks`, sum the rows of `pieces` that it shares a rating with.

        `pieces` belong to the opposite side. The result is an argument for a task on each block.
        """
        table = each(blocks.others.tables(pieces, padded(columns)))
        ratings = each(blocks.ratings), self.with_held_out
        return each(blocks.others.sums(_sum_rows, *ratings, table, columns))


def _sum_rows(ratings: RatingsBlock, with_held_out: bool, table: Matrix, columns: int) -> Matrix:
    """Return, for each row of `ratings`, the sum of the rows of `table` that it has rated."""
    return sum_rows(ratings.training(with_held_out), table, columns)


def _scaled(counts: _RowCounts, sums: Matrix) -> Piece:
    """Divide each row of `sums` by the square root of its number of ratings."""
    return Piece(sums * counts.scales())


def _inverse_counts(counts: _RowCounts) -> Piece:
    """Return `1 / number of ratings` for each row, as a column."""
    return Piece(counts.scales() ** 2)


def _target(
    counts: _RowCounts, prior: BlockPrior, deviations: Piece, nodes: BlockNodes, draw: TermDraw
) -> Piece:
    """Return a block's rows of `Q (X - P Y - mean) + noise`, where the noise has covariance Q.

    Rows are divided by the root of their rating counts, so that summing over raters applies `P^T`.
    """
    assert prior.mean is not None
    target = prior.times(deviations.rows) - prior.ridge * prior.mean
    normals = normal(nodes.keys, len(prior.ridge), substream(draw.stream_key, "rows"))
    target += np.sqrt(prior.ridge) * normals
    if (noise := prior.edge_noise(draw.stream_key)) is not None:
        target += noise
    return Piece(target * counts.scales())


def _start_cg(
    projected: Matrix, term: Piece, weights: Piece, nodes: BlockNodes, draw: TermDraw
) -> _CGState:
    """Return CG's first state for a block of Y, warm-started from `term`.

    `projected` is `P^T (Q (X - P Y - mean) + noise)`. Y's own prior and noise complete the
    residual.
    """
    normals = normal(nodes.keys, len(draw.ridge), substream(draw.stream_key, "term"))
    residual = projected - draw.ridge * term.rows
    residual += np.sqrt(draw.ridge) * normals
    diagonal: Any = weights.rows * draw.typical + draw.ridge
    return _CGState(term.rows, residual, diagonal, column_products(residual, residual / diagonal))


def _squared_norm(state: _CGState) -> Columns:
    return state.squared_norm


def _curvature(part: _Direction | _Image) -> Columns:
    return part.curvature


def _safe_ratio(numerator: Columns, denominator: Columns) -> Vector:
    """Divide elementwise, giving zero where the denominator vanishes because CG has converged."""
    ratio = np.divide(numerator, denominator, np.zeros_like(numerator), where=denominator > 1e-25)
    return ratio.astype(np.float32)


def _next_direction(
    state: _CGState, norms: list[Columns], term_ridge: Vector, previous: _Direction | None
) -> _Direction:
    """Return CG's next search direction, `D^-1 r + beta * previous`, for a block."""
    squared_norm, direction = np.sum(norms, axis=0), state.residual / state.diagonal
    if previous is not None:
        direction += _safe_ratio(squared_norm, previous.squared_norm) * previous.rows
    return _Direction(direction, squared_norm, term_ridge * column_products(direction, direction))


def _image(counts: _RowCounts, prior: BlockPrior, offsets: Piece) -> _Image:
    """Return a block's rows of `Q P d`, and its part of `d^T P^T Q P d`. `offsets` is `P d`."""
    image = prior.times(offsets.rows)
    curvature = column_products(offsets.rows, image)
    image *= counts.scales()
    return _Image(image, curvature)


def _next_solution(cg_step: _CGStep) -> Piece:
    """Return a block's rows of CG's solution after the step."""
    return Piece(cg_step.state.solution + cg_step.length() * cg_step.direction.rows)


def _advance(cg_step: _CGStep, term_ridge: Vector, images: Matrix) -> _CGState:
    """Return CG's state after the step. `images` holds the block's rows of `P^T Q P d`."""
    image = images + term_ridge * cg_step.direction.rows
    residual, diagonal = cg_step.state.residual - cg_step.length() * image, cg_step.state.diagonal
    squared_norm = column_products(residual, residual / diagonal)
    return _CGState(_next_solution(cg_step).rows, residual, diagonal, squared_norm)
