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
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.keys import normal, substream
from graem_dask._kernels.lanes import padded
from graem_dask._kernels.sparse import column_products, sum_rows
from graem_dask._model.bayes.learnt_prior import Columns
from graem_dask._model.data.problem import BlockNodes, Problem, SideBlocks
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._model.system.prior import BlockPrior, Deviations, Prior
from graem_dask._sides import Side, other_side


class _Solve(NamedTuple):
    """A block's rows of CG's state."""

    solution: Matrix
    residual: Matrix
    diagonal: Matrix
    size: Columns  # this block's share of r^T D^-1 r


class _Direction(NamedTuple):
    rows: Matrix
    size: Columns  # r^T D^-1 r over all blocks, of the residual that it was made from
    curvature: Columns  # this block's share of its `d^T term_ridge d`


class _Image(NamedTuple):
    """`Q P d`, scaled so that summing it over a column's raters gives `P^T Q P d`."""

    rows: Matrix
    curvature: Columns  # this block's share of `d^T P^T Q P d`


class _Move(NamedTuple):
    """One step along a direction."""

    solve: _Solve
    direction: _Direction
    curvatures: list[Columns]  # every block's shares

    def length(self) -> Vector:
        return _ratio(self.direction.size, np.sum(self.curvatures, axis=0))


class TermDraw(NamedTuple):
    ridge: Vector  # Y's own precision
    typical: Vector  # a usual diagonal entry of Q, for the preconditioner
    stream_key: np.uint64


class _Sizes(NamedTuple):
    """Of a block's rows."""

    counts: Counts
    with_held_out: bool

    def scales(self) -> Matrix:
        counts = self.counts.trained_on(self.with_held_out)
        return np.maximum(counts, 1).astype(np.float32)[:, None] ** -0.5


@dataclass(frozen=True)
class RatedTerm:
    problem: Problem
    side: Side
    with_held_out: bool

    def offsets(self, term: Sequence[Ref[HasRows]]) -> Pieces:
        """`P Y`, in this side's blocks."""
        own = self._blocks[0]
        return own.map(_scaled, self._sizes, self._sums(own, term, self.problem.columns))

    def column_weights(self) -> Pieces:
        """The diagonal of `P^T P`."""
        own, other = self._blocks
        return other.map(_as_piece, self._sums(other, own.map(_inverse_counts, self._sizes), 1))

    def redrawn(
        self,
        term: Pieces,
        weights: Pieces,
        deviations: Deviations,
        prior: Prior,
        draw: TermDraw,
        steps: int,
    ) -> Pieces:
        """Draw Y, starting from `term`. `deviations` is `X - P Y`."""
        runner, (own, other) = self.problem.runner, self._blocks
        columns, (pieces, block_prior) = self.problem.columns, deviations
        forces = own.map(_force, self._sizes, block_prior, each(pieces), own.nodes, draw)
        pushes = self._sums(other, forces, columns)
        solves = other.map(_begin, pushes, each(term), each(weights), other.nodes, draw)
        directions = None
        for step in range(steps):
            sizes = to_be_summed(runner, other.map(_size, each(solves)))
            directions = other.map(_direct, each(solves), sizes, draw.ridge, each(directions))
            images = self._images(directions, replace(prior, offsets=None))
            shares = own.map(_curvature, each(images)) + other.map(_curvature, each(directions))
            move = _Move(each(solves), each(directions), to_be_summed(runner, shares))
            if step < steps - 1:
                solves = other.map(_advance, move, draw.ridge, self._sums(other, images, columns))
        return other.map(_finish, move)

    def _images(self, directions: list[Ref[_Direction]], prior: Prior) -> list[Ref[_Image]]:
        own, moved = self._blocks[0], self.offsets(directions)
        block_prior = prior.about(self.problem, self.side, moved)
        return own.map(_image, self._sizes, block_prior, each(moved))

    @property
    def _blocks(self) -> tuple[SideBlocks, SideBlocks]:
        """This side's, and the other's."""
        return self.problem.sides[self.side], self.problem.sides[other_side(self.side)]

    @property
    def _sizes(self) -> _Sizes:
        return _Sizes(each(self._blocks[0].counts), self.with_held_out)

    def _sums(self, blocks: SideBlocks, pieces: Sequence[Ref[HasRows]], columns: int) -> Matrix:
        """For each row of `blocks`, the sum of the other side's rows that it shares ratings with;
        as an argument for a task."""
        table = each(blocks.others.tables(pieces, padded(columns)))
        ratings = each(blocks.ratings), self.with_held_out
        return each(blocks.others.sums(_sum_rows, *ratings, table, columns))


def _sum_rows(ratings: RatingsBlock, with_held_out: bool, table: Matrix, columns: int) -> Matrix:
    return sum_rows(ratings.training(with_held_out), table, columns)


def _scaled(rows: _Sizes, sums: Matrix) -> Piece:
    return Piece(sums * rows.scales())


def _inverse_counts(rows: _Sizes) -> Piece:
    return Piece(rows.scales() ** 2)


def _as_piece(rows: Matrix) -> Piece:
    return Piece(rows)


def _force(
    rows: _Sizes, prior: BlockPrior, deviations: Piece, nodes: BlockNodes, draw: TermDraw
) -> Piece:
    assert prior.mean is not None
    force = prior.times(deviations.rows) - prior.ridge * prior.mean
    normals = normal(nodes.keys, len(prior.ridge), substream(draw.stream_key, "rows"))
    force += np.sqrt(prior.ridge) * normals
    if (noise := prior.edge_noise(draw.stream_key)) is not None:
        force += noise
    return Piece(force * rows.scales())


def _begin(
    pushes: Matrix, term: Piece, weights: Piece, nodes: BlockNodes, draw: TermDraw
) -> _Solve:
    columns = len(draw.ridge)
    residual = pushes - draw.ridge * term.rows
    residual += np.sqrt(draw.ridge) * normal(
        nodes.keys, columns, substream(draw.stream_key, "term")
    )
    diagonal: Any = weights.rows * draw.typical + draw.ridge
    return _Solve(term.rows, residual, diagonal, column_products(residual, residual / diagonal))


def _size(solve: _Solve) -> Columns:
    return solve.size


def _curvature(part: _Direction | _Image) -> Columns:
    return part.curvature


def _ratio(above: Columns, below: Columns) -> Vector:
    """Zero where a tiny problem is solved already."""
    return np.divide(above, below, out=np.zeros_like(above), where=below > 1e-25).astype(np.float32)


def _direct(
    solve: _Solve, sizes: list[Columns], term_ridge: Vector, before: _Direction | None
) -> _Direction:
    size, direction = np.sum(sizes, axis=0), solve.residual / solve.diagonal
    if before is not None:
        direction += _ratio(size, before.size) * before.rows
    return _Direction(direction, size, term_ridge * column_products(direction, direction))


def _image(rows: _Sizes, prior: BlockPrior, moved: Piece) -> _Image:
    image = prior.times(moved.rows)
    curvature = column_products(moved.rows, image)
    image *= rows.scales()
    return _Image(image, curvature)


def _finish(move: _Move) -> Piece:
    return Piece(move.solve.solution + move.length() * move.direction.rows)


def _advance(move: _Move, term_ridge: Vector, images: Matrix) -> _Solve:
    image = images + term_ridge * move.direction.rows
    residual, diagonal = move.solve.residual - move.length() * image, move.solve.diagonal
    size = column_products(residual, residual / diagonal)
    return _Solve(_finish(move).rows, residual, diagonal, size)
