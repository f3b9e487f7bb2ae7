"""The rated-items term: a prior mean from *what* a row rated, as in SVD++.

Row i's offset is `sum of y_j over its ratings / sqrt(their number)`, or `P Y`. Y has a row for each
node of the other side, and lies in that side's blocks. Its draw solves, column by column,

    (P^T Q P + term_ridge) y = P^T (Q (x - mean) + prior noise) + noise

by a few warm-started steps of CG. One eigenvalue, that of sheer popularity, dwarfs the others, so
this takes textbook CG and not the s-step form.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from graem_dask._cluster.blocks import PerWorker, Piece, Pieces, each, map_blocks, to_be_summed
from graem_dask._cluster.runner import Ref
from graem_dask._kernels.edges import edge_noise
from graem_dask._kernels.jit import Keys, Matrix, Vector
from graem_dask._kernels.keys import normal, substream
from graem_dask._kernels.sparse import column_products, sum_rows
from graem_dask._model.bayes.learnt_prior import Columns
from graem_dask._model.data.problem import Problem, RatingsBlock
from graem_dask._model.system.prior import Prior, linked, times_prior
from graem_dask._settings import Side, other_side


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


@dataclass(frozen=True)
class RatedTerm:
    problem: Problem
    side: Side
    with_held_out: bool

    def offsets(self, term: Pieces) -> Pieces:
        """`P Y`, in this side's blocks."""
        tables = self.problem.sides[other_side(self.side)].for_all.tables(term, self.problem.width)
        return self._own(
            _gather, each(self._ratings), self.with_held_out, each(tables), self.problem.columns
        )

    def column_weights(self) -> Pieces:
        """The diagonal of `P^T P`."""
        shares = self._own(_inverse_counts, each(self._ratings), self.with_held_out)
        return self._other(_column_weights, *self._transposed(shares))

    def redrawn(
        self,
        term: Pieces,
        weights: Pieces,
        rest: tuple[Pieces, PerWorker[Matrix]],
        prior: Prior,
        mean: Vector,
        term_ridge: Vector,
        typical: Vector,
        key: np.uint64,
        steps: int,
    ) -> Pieces:
        """`rest` is `X - P Y` with its tables, and `typical` a usual diagonal entry of Q."""
        own, other = (self.problem.sides[side] for side in (self.side, other_side(self.side)))
        rows = each(self._ratings), self.with_held_out, prior.ridge, prior.weight

        forces = self._own(
            _force,
            *rows,
            each(rest[0]),
            mean,
            each(own.keys),
            own.rows,
            key,
            *linked(prior.graph, rest[1]),
        )
        start = each(term), each(weights), term_ridge, typical, each(other.keys), other.rows, key
        solves = self._other(_begin, *self._transposed(forces), *start)
        directions = None
        for step in range(steps):
            sizes = to_be_summed(self.problem.runner, self._other(_size, each(solves)))
            directions = self._other(
                _direct, each(solves), sizes, term_ridge, directions and each(directions)
            )
            moved = self.offsets(directions)
            images = self._own(
                _image,
                *rows,
                each(moved),
                *linked(prior.graph, own.for_graph.tables(moved, self.problem.width)),
            )
            curvatures = self._own(_curvature, each(images)) + self._other(
                _curvature, each(directions)
            )
            advance = each(solves), each(directions), to_be_summed(self.problem.runner, curvatures)
            if step < steps - 1:
                solves = self._other(_advance, *advance, term_ridge, *self._transposed(images))
        return self._other(_finish, *advance)

    @property
    def _ratings(self) -> list[Ref[RatingsBlock]]:
        return self.problem.sides[self.side].ratings

    def _transposed(self, pieces: Pieces) -> tuple[Any, ...]:
        """The arguments with which the other side's blocks sum `pieces` over their raters."""
        tables = self.problem.sides[self.side].for_all.tables(pieces, self.problem.width)
        return (
            each(self.problem.sides[other_side(self.side)].ratings),
            self.with_held_out,
            each(tables),
        )

    def _own(self, function: Any, *args: Any) -> list[Ref[Any]]:
        return map_blocks(self.problem.runner, len(self._ratings), function, *args)

    def _other(self, function: Any, *args: Any) -> list[Ref[Any]]:
        count = self.problem.sides[other_side(self.side)].count
        return map_blocks(self.problem.runner, count, function, *args)


def _row_scales(ratings: RatingsBlock, with_held_out: bool) -> Matrix:
    return np.maximum(ratings.counts(with_held_out), 1).astype(np.float32)[:, None] ** -0.5


def _gather(ratings: RatingsBlock, with_held_out: bool, table: Matrix, columns: int) -> Piece:
    sums = sum_rows(ratings.training(with_held_out), table, columns)
    sums *= _row_scales(ratings, with_held_out)
    return Piece(sums)


def _inverse_counts(ratings: RatingsBlock, with_held_out: bool) -> Piece:
    return Piece(_row_scales(ratings, with_held_out) ** 2)


def _column_weights(ratings: RatingsBlock, with_held_out: bool, table: Matrix) -> Piece:
    return Piece(sum_rows(ratings.training(with_held_out), table, 1))


def _force(
    ratings: RatingsBlock,
    with_held_out: bool,
    ridge: Vector,
    weight: Vector,
    rest: Piece,
    mean: Vector,
    keys: Keys,
    rows: range,
    key: np.uint64,
    *edges: Any,
) -> Piece:
    force = times_prior(rest.rows, ridge, weight, *edges) - ridge * mean
    force += np.sqrt(ridge) * normal(
        keys[rows.start : rows.stop], len(ridge), substream(key, "rows")
    )
    if edges:
        force += edge_noise(edges[0], rows.start, weight, substream(key, "edges"))
    return Piece(force * _row_scales(ratings, with_held_out))


def _begin(
    ratings: RatingsBlock,
    with_held_out: bool,
    forces: Matrix,
    term: Piece,
    weights: Piece,
    term_ridge: Vector,
    typical: Vector,
    keys: Keys,
    rows: range,
    key: np.uint64,
) -> _Solve:
    residual = (
        sum_rows(ratings.training(with_held_out), forces, len(typical)) - term_ridge * term.rows
    )
    residual += np.sqrt(term_ridge) * normal(
        keys[rows.start : rows.stop], len(typical), substream(key, "term")
    )
    diagonal: Any = weights.rows * typical + term_ridge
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


def _image(
    ratings: RatingsBlock,
    with_held_out: bool,
    ridge: Vector,
    weight: Vector,
    moved: Piece,
    *edges: Any,
) -> _Image:
    image = times_prior(moved.rows, ridge, weight, *edges)
    curvature = column_products(moved.rows, image)
    image *= _row_scales(ratings, with_held_out)
    return _Image(image, curvature)


def _step_length(direction: _Direction, curvatures: list[Columns]) -> Vector:
    return _ratio(direction.size, np.sum(curvatures, axis=0))


def _finish(solve: _Solve, direction: _Direction, curvatures: list[Columns]) -> Piece:
    return Piece(solve.solution + _step_length(direction, curvatures) * direction.rows)


def _advance(
    solve: _Solve,
    direction: _Direction,
    curvatures: list[Columns],
    term_ridge: Vector,
    ratings: RatingsBlock,
    with_held_out: bool,
    images: Matrix,
) -> _Solve:
    image = (
        sum_rows(ratings.training(with_held_out), images, len(term_ridge))
        + term_ridge * direction.rows
    )
    residual = solve.residual - _step_length(direction, curvatures) * image
    size = column_products(residual, residual / solve.diagonal)
    return _Solve(_finish(solve, direction, curvatures).rows, residual, solve.diagonal, size)
