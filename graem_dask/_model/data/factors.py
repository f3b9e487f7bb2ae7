"""The state of a fit: both sides' matrices X, with the bias, if any, as the last column."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from graem_dask._cluster.blocks import ByPlace, Piece, Pieces, each
from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._cluster.refs import Ref
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.keys import stream, uniform
from graem_dask._model.data.problem import BlockNodes, Graph, Problem
from graem_dask._model.descent.balance import Square
from graem_dask._sides import SIDES, Side, other_side

_INITIAL_NOISE, _RESTART_NOISE = 0.1, 0.03  # standard deviations of the noise in `perturbed`


@dataclass(frozen=True)
class Factors:
    """The user and item factor matrices, as lazy blocks of rows on the workers."""

    problem: Problem
    pieces: dict[Side, Pieces]
    tables: dict[Side, ByPlace[Matrix]]  # a side's padded rows, as the other side's tasks read them
    half_steps: int = 0  # since the last checkpoint
    # A cache of each side's latest `A X`, which a sweep's objective and the next sweep both need.
    _sums: dict[Side, tuple[Graph, Pieces]] = field(default_factory=dict)

    @staticmethod
    def of(problem: Problem, pieces: dict[Side, Pieces]) -> "Factors":
        factors = Factors(problem, {}, {})
        for side in SIDES:
            factors = factors.with_side(side, pieces[side])
        return replace(factors, half_steps=0)

    @staticmethod
    def zeros(problem: Problem) -> "Factors":
        sides = problem.sides.items()
        pieces = {side: blocks.map(_zeros, blocks.nodes, problem.columns) for side, blocks in sides}
        return Factors.of(problem, pieces)

    @staticmethod
    def initial(problem: Problem) -> "Factors":
        """Return a random start for ALS: zeros for the users, and small noise for the items."""
        return Factors.zeros(problem).perturbed("start", size=_INITIAL_NOISE)

    def with_side(self, side: Side, pieces: Pieces) -> "Factors":
        """Return these factors with one side's blocks replaced, which counts as a half-step."""
        table = self.problem.sides[other_side(side)].others.tables(pieces, self.problem.width)
        return replace(
            self,
            pieces=self.pieces | {side: pieces},
            tables=self.tables | {side: table},
            half_steps=self.half_steps + 1,
            _sums={other: sums for other, sums in self._sums.items() if other != side},
        )

    def neighbour_sums(self, side: Side, graph: Graph) -> Pieces:
        """Return the blocks of `A X`, for the graph's adjacency A and this side's factors X. The
        result is cached until either changes."""
        if side not in self._sums or self._sums[side][0] is not graph:
            self._sums[side] = graph, self.problem.neighbour_sums(side, graph, self.pieces[side])
        return self._sums[side][1]

    def perturbed(self, *labels: str | int, size: float = _RESTART_NOISE) -> "Factors":
        """Add noise to the items' factors, from which a sweep starts. `labels` name the random
        stream.

        Without noise, a column that strong regularisation has shrunk to zero would never come back.
        """
        items, pieces = self.problem.sides["item"], each(self.pieces["item"])
        spread, key = size * self.problem.spread**0.5, stream(self.problem.seed, *labels)
        perturbed = items.map(_perturb, pieces, items.nodes, self.problem.rank, spread, key)
        return self.with_side("item", perturbed)

    def rotated(self, basis: Matrix) -> "Factors":
        """Express both sides in an orthonormal basis, which may be a task's result. A full basis
        changes no prediction, and one with fewer columns projects to a lower rank."""
        return self._transformed("user", basis)._transformed("item", basis)

    def balanced(self, transform: Square) -> "Factors":
        """Multiply the users' factors by the symmetric `transform`, and the items' by its inverse.
        Biases and predictions do not change, but the regularisation penalty does."""
        factors = self
        for side, square in zip(SIDES, (transform, np.linalg.inv(transform)), strict=True):
            whole = np.eye(self.problem.columns, dtype=np.float32)
            whole[: len(square), : len(square)] = square
            factors = factors._transformed(side, whole)
            if side in self._sums:
                blocks = self.problem.sides[side]
                graph, sums = self._sums[side]
                factors._sums[side] = graph, blocks.map(_transform, each(sums), whole)
        return factors

    def _transformed(self, side: Side, matrix: Matrix) -> "Factors":
        """Multiply one side's factors by `matrix`, without counting that as a half-step."""
        pieces = self.problem.sides[side].map(_transform, each(self.pieces[side]), matrix)
        return replace(self.with_side(side, pieces), half_steps=self.half_steps)

    def checkpointed(self, checkpoints: Checkpoints) -> "Factors":
        """Save the factors to scratch, and return ones that are read from there, which cuts their
        Dask lineage."""
        saved = checkpoints.save(*(self.pieces[side] for side in SIDES))
        return Factors.of(self.problem, dict(zip(SIDES, saved, strict=True)))

    def with_unit_levels(self) -> "Factors":
        """Give every item a noise level (a multiple of the noise precision) of 1, as the Gibbs
        sampler needs at its start."""
        pieces = self.problem.sides["item"].map(_unit_levels, each(self.pieces["item"]))
        return self.with_side("item", pieces)

    def with_tables_released(self) -> "Factors":
        """Drop the padded copies and cached sums, for factors that are put aside. Those are big,
        and quick to compute again."""
        return replace(self, tables=Factors.of(self.problem, self.pieces).tables, _sums={})

    def refs(self) -> Iterator[Ref[Any]]:
        """Yield the task results that must stay in memory for the next sweep."""
        for side in SIDES:
            yield from self.pieces[side]
        for _, sums in self._sums.values():
            yield from sums


def _zeros(nodes: BlockNodes, columns: int) -> Piece:
    return Piece(np.zeros((len(nodes.span), columns), np.float32))


def _unit_levels(piece: Piece) -> Piece:
    return Piece(piece.rows, root_levels=np.ones(len(piece.rows), np.float32))


def _transform(piece: Piece, transform: Matrix) -> Piece:
    return Piece(piece.rows @ transform, sums=piece.sums)


def _perturb(
    piece: Piece, nodes: BlockNodes, rank: int, size: float, stream_key: np.uint64
) -> Piece:
    """Return a block's rows with noise of scale `size` added to the factors, but not the bias."""
    perturbed = piece.rows.copy()
    perturbed[:, :rank] += np.float32(size) * uniform(nodes.keys, rank, stream_key)
    return Piece(perturbed)
