"""Brings a row-blocked matrix to the workers, each as one table that its tasks share.

A worker that reads few of another block's rows is sent only those, and the rest of its table stays
zero. That costs one more task, so it is done only where it saves enough bytes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import PerWorker, Piece
from graem_dask._cluster.runner import Ref, Runner, result_of
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.simd import aligned_zeros

_LEAST_SAVING = 2**20  # bytes: sending them takes about as long as a task
_MOST_SHARE = 0.5  # of a block's rows; beyond it, picking them out costs more than it saves
# Below these, stacking a table in every task is quicker than waiting for a shared one.
_CHEAP_TABLES, _FEW_BLOCKS = 2**24, 8


class HasRows(Protocol):
    """A Piece, or another record that holds one block's rows of a matrix."""

    @property
    def rows(self) -> Matrix: ...


class _Halo(NamedTuple):
    """The few rows of a block that another worker reads."""

    positions: Indices
    piece: Piece


@dataclass(frozen=True)
class Exchange:
    runner: Runner
    bounds: list[int]
    # By reading worker and source block: the rows that are needed, where those are few.
    halos: dict[tuple[str, int], Ref[Indices]] = field(default_factory=dict)

    def tables(self, pieces: Sequence[Ref[HasRows]], width: int) -> PerWorker[Matrix]:
        """The matrix on each worker, padded to `width` columns for the kernels."""

        def describe(home: int) -> Ref[Matrix]:
            parts: list[Ref[Any]] = list(pieces)
            for block, piece in enumerate(pieces):
                if needed := self.halos.get((self.runner.worker_of(home), block)):
                    parts[block] = self.runner.task(
                        _pick, result_of(piece), result_of(needed), home=block
                    )
            return self.runner.task(stack, result_of(parts), self.bounds, width, home=home)

        is_cheap = (
            len(pieces) * 4 * width * self.bounds[-1] <= _CHEAP_TABLES
            and len(pieces) <= _FEW_BLOCKS
        )
        return PerWorker(self.runner, describe, shared=bool(self.halos) or not is_cheap)


def plan_exchange(
    runner: Runner, bounds: list[int], columns: int, *readers: Sequence[Ref[Any]]
) -> Exchange:
    """Plan for `readers`: lists of sparse blocks, whose `indices` are the rows that they read."""
    sizes = np.diff(bounds)
    workers = {runner.worker_of(home): home for home in reversed(range(runner.threads))}
    if len(workers) == 1 or 4 * columns * sizes.max() < _LEAST_SAVING:
        return Exchange(runner, bounds)
    own = {
        worker: [
            ref
            for blocks in readers
            for b, ref in enumerate(blocks)
            if runner.worker_of(b) == worker
        ]
        for worker in workers
    }
    reads = {
        worker: runner.task(_rows_read, result_of(own[worker]), bounds[-1], home=home)
        for worker, home in workers.items()
    }
    tallies = [
        runner.task(_count_by_block, result_of(reads[w]), bounds, home=workers[w]) for w in workers
    ]
    halos = {}
    for worker, counts in zip(workers, runner.fetch(tallies, reads.values()), strict=True):
        pays = (counts <= _MOST_SHARE * sizes) & (4 * columns * (sizes - counts) >= _LEAST_SAVING)
        for block in np.flatnonzero(pays).tolist():
            if runner.worker_of(block) != worker:
                span = bounds[block], bounds[block + 1]
                halos[worker, block] = runner.task(
                    _needed, result_of(reads[worker]), *span, home=block
                )
    runner.start(halos.values())
    return Exchange(runner, bounds, halos)


def stack(parts: Sequence[HasRows | _Halo], bounds: Sequence[int], width: int) -> Matrix:
    table = aligned_zeros(bounds[-1], width)
    for part, first, stop in zip(parts, bounds, bounds[1:], strict=False):
        places = first + part.positions if isinstance(part, _Halo) else slice(first, stop)
        rows, root_levels, _ = part.piece if isinstance(part, _Halo) else _as_piece(part)
        table[places, : rows.shape[1]] = rows
        if root_levels is not None:
            table[places, rows.shape[1]] = root_levels
    return table


def _as_piece(part: HasRows) -> Piece:
    return part if isinstance(part, Piece) else Piece(part.rows)


def _pick(part: HasRows, positions: Indices) -> _Halo:
    rows, root_levels, _ = _as_piece(part)
    picked = None if root_levels is None else root_levels[positions]
    return _Halo(positions, Piece(rows.take(positions, axis=0), picked))


def _rows_read(blocks: list[Any], rows: int) -> NDArray[np.bool_]:
    read = np.zeros(rows, bool)
    for block in blocks:
        for first in range(0, len(block.indices), 2**20):  # NumPy widens indices to 64 bits
            read[block.indices[first : first + 2**20]] = True
    return read


def _count_by_block(read: NDArray[np.bool_], bounds: list[int]) -> NDArray[np.int64]:
    return np.array([np.count_nonzero(part) for part in np.split(read, bounds[1:-1])])


def _needed(read: NDArray[np.bool_], start: int, stop: int) -> Indices:
    return np.flatnonzero(read[start:stop]).astype(np.int32)
