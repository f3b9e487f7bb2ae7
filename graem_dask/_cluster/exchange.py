"""Brings sparse blocks together with the rows of a matrix that they read.

A task is handed a *table* of those rows, which its block's indices point into. `Exchange` itself
gives each worker the whole matrix, which suits a small one. `halos.py` and `tiles.py` have the two
ways for a big one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol, TypeVar, TypeVarTuple

import numpy as np

from graem_dask._cluster.blocks import ByPlace, Parts, Piece, each, map_blocks, on_each_worker
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.sources import Sources
from graem_dask._cluster.sums import FEW_PARTS
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.lanes import aligned_zeros
from graem_dask._kernels.sparse import SparseRows

R = TypeVar("R")
T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_CHEAP_TABLES = 2**24  # bytes, which threads stack more quickly than they would wait for another
_MOST_SENT_BY_ONE = 2**28  # bytes


class HasRows(Protocol):
    """A Piece, or another record that holds one block's rows of a matrix."""

    @property
    def rows(self) -> Matrix: ...


class Numbering(NamedTuple):
    """How a task's table numbers the nodes. It keeps their order."""

    nodes: Indices | range  # in each of its rows
    first: int  # the first node of the block that reads it

    def nodes_at(self, rows: Indices) -> Indices:
        if isinstance(self.nodes, range):
            return rows + np.int32(self.nodes.start) if self.nodes.start else rows
        return self.nodes[rows]

    def rows_of(self, nodes: Indices) -> Indices:
        if isinstance(self.nodes, range):
            return nodes - np.int32(self.nodes.start) if self.nodes.start else nodes
        return np.searchsorted(self.nodes, nodes).astype(np.int32)

    @property
    def first_row(self) -> int:
        """For a graph, whose tables hold the block's own rows too."""
        return int(self.rows_of(np.array([self.first], np.int32))[0])

    def by_node(self, rows: SparseRows) -> SparseRows:
        return rows._replace(indices=self.nodes_at(rows.indices))


@dataclass(frozen=True)
class Exchange:
    runner: Runner
    bounds: list[int]  # of the blocks that read
    source_bounds: list[int]  # of the matrix's blocks

    # Whether a block's entries lie in several parts, so that no one task sees a whole row.
    is_split = False

    @property
    def blocks(self) -> int:
        return len(self.bounds) - 1

    @property
    def numbering(self) -> Numbering:
        """An argument for a task."""
        return Numbering(range(self.source_bounds[-1]), each(self.bounds))

    def reading(self, nodes: list[Ref[Indices]]) -> "Exchange":
        """The same way of exchange, for blocks that read these nodes."""
        return self

    def tables(self, pieces: Sequence[Ref[HasRows]], width: int) -> ByPlace[Matrix]:
        """The tables of a matrix, padded to `width` columns for the kernels."""
        tables, runner = self._whole(pieces, partial(stack, width=width), 4 * width), self.runner
        threads = min(self.blocks, runner.threads)
        if threads > FEW_PARTS or threads * 4 * width * self.source_bounds[-1] > _CHEAP_TABLES:
            return tables
        return replace(tables, key=lambda place: (place.group, runner.thread_of(place.home)))

    def gathered(
        self,
        parts: Sequence[Ref[R]],
        take: Callable[[R, Indices], R],
        join: Callable[[list[R]], T],
        row_bytes: float,
    ) -> ByPlace[T]:
        """Tables of any kind: `take` picks some rows of a block's part, and `join` stacks parts."""
        return self._whole(parts, join, row_bytes)

    def _whole(
        self, parts: Sequence[Ref[R]], join: Callable[[list[R]], T], row_bytes: float
    ) -> ByPlace[T]:
        """Among many workers, the scheduler must not track a dependency for each pair."""
        runner, workers = self.runner, len(self.runner.workers)
        if min(workers, len(parts)) <= FEW_PARTS:
            return on_each_worker(runner, _joined, join, result_of(list(parts)))
        if workers * row_bytes * self.source_bounds[-1] <= _MOST_SENT_BY_ONE:
            collected = runner.task(list, result_of(list(parts)), home=0)
            return on_each_worker(runner, _joined, join, result_of(collected))
        return on_each_worker(runner, _asked_and_joined, join, result_of(runner.offered(parts)))

    def map(self, function: Callable[[*Ts], T], *args: *Ts) -> Parts[T]:
        """Describe a task for each part of each block."""
        return map_blocks(self.runner, self.blocks, function, *args)

    def sums(self, function: Callable[[*Ts], T], *args: *Ts) -> list[Ref[T]]:
        """The same, with each block's results added up."""
        return map_blocks(self.runner, self.blocks, function, *args)

    def by_node(self, blocks: list[Ref[SparseRows]]) -> list[Ref[SparseRows]]:
        """A graph with nodes for its indices, in place of its tables' rows."""
        return blocks


def _joined(join: Callable[[list[R]], T], parts: list[R]) -> T:
    return join(parts)


def _asked_and_joined(join: Callable[[list[R]], T], sources: Sources[R]) -> T:
    return join(sources.ask_all(_all_of, None))


def _all_of(part: R, question: None) -> R:
    return part


def stack(parts: Sequence[HasRows], width: int) -> Matrix:
    table, first = aligned_zeros(sum(len(part.rows) for part in parts), width), 0
    for rows, root_levels, _ in map(as_piece, parts):
        own = table[first : (first := first + len(rows))]
        own[:, : rows.shape[1]] = rows
        if root_levels is not None:
            own[:, rows.shape[1]] = root_levels
    return table


def as_piece(part: HasRows) -> Piece:
    return part if isinstance(part, Piece) else Piece(part.rows)
