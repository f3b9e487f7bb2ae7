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
    """Maps between the rows of a task's table and global node numbers. Both are in the same
    order."""

    nodes: Indices | range  # the node in each row of the table
    first: int  # the first node of the block that reads it

    def nodes_at(self, rows: Indices) -> Indices:
        """Return the global node numbers of these table rows."""
        if isinstance(self.nodes, range):
            return rows + np.int32(self.nodes.start) if self.nodes.start else rows
        return self.nodes[rows]

    def rows_of(self, nodes: Indices) -> Indices:
        """Return the table rows that hold these nodes."""
        if isinstance(self.nodes, range):
            return nodes - np.int32(self.nodes.start) if self.nodes.start else nodes
        return np.searchsorted(self.nodes, nodes).astype(np.int32)

    @property
    def first_row(self) -> int:
        """The table row of the reading block's first node. It is for a graph, whose tables include
        the block's rows.
        """
        return int(self.rows_of(np.array([self.first], np.int32))[0])

    def by_node(self, rows: SparseRows) -> SparseRows:
        """Return `rows` with its column indices changed from table rows to global nodes."""
        return rows._replace(indices=self.nodes_at(rows.indices))


@dataclass(frozen=True)
class Exchange:
    """Delivers a blocked matrix to the blocks that read it, by giving each worker all of it."""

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
        """A task argument that resolves to the `Numbering` of each block's table."""
        return Numbering(range(self.source_bounds[-1]), each(self.bounds))

    def reading(self, nodes: list[Ref[Indices]]) -> "Exchange":
        """Return an exchange of the same kind for blocks that read these nodes. Only halos depend
        on them.
        """
        return self

    def tables(self, pieces: Sequence[Ref[HasRows]], width: int) -> ByPlace[Matrix]:
        """Describe the tables of a matrix, padded to `width` columns for the kernels.

        A worker's blocks share one table. If it is small, each thread stacks a copy instead of
        waiting for another thread.
        """
        tables = self.gathered(pieces, take_rows, partial(stack, width=width), 4 * width)
        threads = min(self.blocks, self.runner.threads)
        if threads > FEW_PARTS or threads * 4 * width * self.source_bounds[-1] > _CHEAP_TABLES:
            return tables
        return replace(tables, key=lambda place: (place.group, self.runner.thread_of(place.home)))

    def gathered(
        self,
        parts: Sequence[Ref[R]],
        take: Callable[[R, Indices], R],
        join: Callable[[list[R]], T],
        row_bytes: float,
    ) -> ByPlace[T]:
        """Describe tables of any type: `take` picks rows of one block's part, and `join` stacks
        parts.

        Here each worker joins all the parts, so `take` is not needed. They reach it as direct
        dependencies if workers or parts are few, through one collecting task if they are small, and
        otherwise by requests between workers.
        """
        runner, workers = self.runner, len(self.runner.workers)
        if min(workers, len(parts)) <= FEW_PARTS:
            return on_each_worker(runner, _joined, join, result_of(list(parts)))
        # Among many workers, the scheduler must not track a dependency for each pair.
        if workers * row_bytes * self.source_bounds[-1] <= _MOST_SENT_BY_ONE:
            collected = runner.task(list, result_of(list(parts)), home=0)
            return on_each_worker(runner, _joined, join, result_of(collected))
        return on_each_worker(runner, _asked_and_joined, join, result_of(runner.offered(parts)))

    def map(self, function: Callable[[*Ts], T], *args: *Ts) -> Parts[T]:
        """Describe a task for each part of each block."""
        return map_blocks(self.runner, self.blocks, function, *args)

    def sums(self, function: Callable[[*Ts], T], *args: *Ts) -> list[Ref[T]]:
        """Like `map`, but return one result for each block: the sum over its parts."""
        return map_blocks(self.runner, self.blocks, function, *args)

    def by_node(self, blocks: list[Ref[SparseRows]]) -> list[Ref[SparseRows]]:
        """Return a graph's blocks with global nodes as indices, in place of table rows. In a whole
        table they are the same.
        """
        return blocks


def _joined(join: Callable[[list[R]], T], parts: list[R]) -> T:
    return join(parts)


def _asked_and_joined(join: Callable[[list[R]], T], sources: Sources[R]) -> T:
    """Fetch every part from the worker that holds it, and join them."""
    return join(sources.ask_all(_all_of, None))


def _all_of(part: R, question: None) -> R:
    return part


def stack(parts: Sequence[HasRows], width: int) -> Matrix:
    """Stack blocks of rows into one aligned table, zero-padded to `width` columns. The square roots
    of any noise levels go in the column after the factors.
    """
    table, first = aligned_zeros(sum(len(part.rows) for part in parts), width), 0
    for rows, root_levels, _ in map(as_piece, parts):
        target = table[first : (first := first + len(rows))]
        target[:, : rows.shape[1]] = rows
        if root_levels is not None:
            target[:, rows.shape[1]] = root_levels
    return table


def take_rows(part: HasRows, rows: Indices) -> HasRows:
    """Return the given rows of a block, with their noise levels if it has any."""
    matrix, levels, _ = as_piece(part)
    return Piece(matrix.take(rows, axis=0), None if levels is None else levels[rows])


def as_piece(part: HasRows) -> Piece:
    return part if isinstance(part, Piece) else Piece(part.rows)
