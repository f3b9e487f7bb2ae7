"""Writes results to scratch now and then, and goes on from tasks that read them.

That cuts lineage, for the scheduler remembers every task that led to a live result. It also bounds
the work that a dead worker or a dead client costs.
"""

import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import TypeVar

from graem_dask._cluster.blocks import Piece, Pieces, each, map_blocks
from graem_dask._cluster.refs import CheckpointLease, Ref
from graem_dask._cluster.runner import Runner
from graem_dask._kernels.jit import Vector
from graem_dask._store.location import Location
from graem_dask._store.scratch import load_arrays, save_arrays

T = TypeVar("T")


class Checkpoints:
    def __init__(
        self, runner: Runner, scratch: Location, guard: Callable[[], None] = lambda: None
    ) -> None:
        """`guard` is called before each write, and raises if scratch is no longer this run's."""
        self._runner, self._scratch, self._guard = runner, scratch, guard
        self._numbers = itertools.count()
        self._written: dict[Location, weakref.ref[CheckpointLease]] = {}

    @property
    def is_replaying(self) -> bool:
        return self._runner.is_replaying

    def save(self, *matrices: Pieces) -> list[Pieces]:
        """Write the matrices, and return tasks that read them back."""
        return self._save(matrices, _save_piece, _load_piece)

    def save_vector(self, parts: list[Ref[Vector]]) -> list[Ref[Vector]]:
        """Write a vector's blocks, and return tasks that read them back."""
        return self._save([parts], _save_vector, _load_vector)[0]

    def _save(
        self,
        results: Sequence[list[Ref[T]]],
        write: Callable[[Location, T], None],
        load: Callable[[Location], T],
    ) -> list[list[Ref[T]]]:
        """Write every block of `results` to a new checkpoint folder, and return Refs that read them
        back.

        Unless this is a replay, it also commits the journal and removes older checkpoints that
        nothing needs.
        """
        runner, folder = self._runner, self._scratch / f"checkpoint-{next(self._numbers)}"
        writes: list[Ref[None]] = []
        reads, lease = [], CheckpointLease()
        for number, parts in enumerate(results):
            files = each([folder / f"{number}-{block}.npy" for block in range(len(parts))])
            writes += map_blocks(runner, len(parts), write, files, each(parts))
            reads.append(map_blocks(runner, len(parts), load, files))
        for read in itertools.chain(*reads):
            read.leases = frozenset([lease])
        was_written = self.is_replaying
        self._guard()
        runner.fetch(writes)
        self._written[folder] = weakref.ref(lease)
        if not was_written:
            if runner.journal:
                runner.journal.commit()  # first, since its last page needed the older files
            self._remove_unneeded()
        return reads

    def _remove_unneeded(self) -> None:
        """Delete each checkpoint whose lease no Ref holds any more."""
        for folder in [old for old, lease in self._written.items() if lease() is None]:
            folder.remove()
            del self._written[folder]


def _save_piece(file: Location, piece: Piece) -> None:
    save_arrays(file, [part for part in (piece.rows, piece.root_levels) if part is not None])


def _load_piece(file: Location) -> Piece:
    rows, *root_levels = load_arrays(file)
    return Piece(rows, root_levels[0] if root_levels else None)


def _save_vector(file: Location, values: Vector) -> None:
    save_arrays(file, [values])


def _load_vector(file: Location) -> Vector:
    return load_arrays(file)[0]
