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

_START, _NUDGE = 0.1, 0.03  # standard deviations of the noise in `perturbed`


@dataclass(frozen=True)
class Factors:
    problem: Problem
    pieces: dict[Side, Pieces]
    tables: dict[Side, ByPlace[Matrix]]  # for the other side's ratings
    half_steps: int = 0  # since the last checkpoint
    # The latest `A X` of a side. Measuring a sweep needs it, and the next one then has it.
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
        return Factors.zeros(problem).perturbed("start", size=_START)

    def with_side(self, side: Side, pieces: Pieces) -> "Factors":
        table = self.problem.sides[other_side(side)].others.tables(pieces, self.problem.width)
        return replace(
            self,
            pieces=self.pieces | {side: pieces},
            tables=self.tables | {side: table},
            half_steps=self.half_steps + 1,
            _sums={other: sums for other, sums in self._sums.items() if other != side},
        )

    def neighbour_sums(self, side: Side, graph: Graph) -> Pieces:
        if side not in self._sums or self._sums[side][0] is not graph:
            self._sums[side] = graph, self.problem.neighbour_sums(side, graph, self.pieces[side])
        return self._sums[side][1]

    def perturbed(self, *labels: str | int, size: float = _NUDGE) -> "Factors":
        """Add noise to the items' factors, from which a sweep starts.

        Without it, a column that a strong prior has shrunk to zero would never come back.
        """
        items, pieces = self.problem.sides["item"], each(self.pieces["item"])
        spread, key = size * self.problem.spread**0.5, stream(self.problem.seed, *labels)
        perturbed = items.map(_perturb, pieces, items.nodes, self.problem.rank, spread, key)
        return self.with_side("item", perturbed)

    def turned(self, basis: Matrix) -> "Factors":
        """Both sides in an orthonormal basis, which is a task's argument. No score changes."""
        factors = self
        for side, blocks in self.problem.sides.items():
            factors = factors.with_side(
                side, blocks.map(_transform, each(self.pieces[side]), basis)
            )
        return replace(factors, half_steps=self.half_steps)

    def balanced(self, transform: Square) -> "Factors":
        """Multiply the users' factors by `transform`, and the items' by its inverse."""
        factors = self
        for side, square in zip(SIDES, (transform, np.linalg.inv(transform)), strict=True):
            whole = np.eye(self.problem.columns, dtype=np.float32)
            whole[: len(square), : len(square)] = square
            blocks = self.problem.sides[side]
            factors = factors.with_side(
                side, blocks.map(_transform, each(self.pieces[side]), whole)
            )
            if side in self._sums:
                graph, sums = self._sums[side]
                factors._sums[side] = graph, blocks.map(_transform, each(sums), whole)
        return replace(factors, half_steps=self.half_steps)

    def checkpointed(self, checkpoints: Checkpoints) -> "Factors":
        saved = checkpoints.save(*(self.pieces[side] for side in SIDES))
        return Factors.of(self.problem, dict(zip(SIDES, saved, strict=True)))

    def with_unit_levels(self) -> "Factors":
        """For the sampler, whose tables carry the rows' noise levels."""
        pieces = self.problem.sides["item"].map(_unit_levels, each(self.pieces["item"]))
        return self.with_side("item", pieces)

    def with_tables_released(self) -> "Factors":
        """For factors that are put aside: tables are big, and quick to make again."""
        return replace(self, tables=Factors.of(self.problem, self.pieces).tables, _sums={})

    def refs(self) -> Iterator[Ref[Any]]:
        """What must stay in memory for the next sweep."""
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
    perturbed = piece.rows.copy()
    perturbed[:, :rank] += np.float32(size) * uniform(nodes.keys, rank, stream_key)
    return Piece(perturbed)
