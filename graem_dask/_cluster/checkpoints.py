"""Cuts lineage. The scheduler remembers every task that led to a live result, so results are now
and then written to scratch, and the work goes on from tasks that read them."""

import itertools
import weakref

from graem_dask._cluster.blocks import Each, Piece, map_blocks
from graem_dask._cluster.runner import Ref, Runner
from graem_dask._store.location import Location
from graem_dask._store.scratch import load_arrays, save_arrays


class Lease:
    """A checkpoint's files last as long as this does, so whatever descends from them holds it."""


class Checkpoints:
    def __init__(self, runner: Runner, scratch: Location) -> None:
        self._runner, self._scratch = runner, scratch
        self._numbers = itertools.count()
        self._written: dict[Location, weakref.ref[Lease]] = {}
        self._held: list[Lease] = []

    def save(self, matrices: list[list[Ref[Piece]]]) -> tuple[list[list[Ref[Piece]]], Lease]:
        """Write the matrices, and return tasks that read them back."""
        folder = self._scratch / f"checkpoint-{next(self._numbers)}"
        writes: list[Ref[None]] = []
        reads = []
        for number, pieces in enumerate(matrices):
            files = Each([folder / f"{number}-{block}.npy" for block in range(len(pieces))])
            writes += map_blocks(self._runner, len(pieces), _save_piece, files, Each(pieces))
            reads.append(map_blocks(self._runner, len(pieces), _load_piece, files))
        self._runner.fetch(writes)
        for stale in [old for old, lease in self._written.items() if lease() is None]:
            stale.remove()
            del self._written[stale]
        lease = Lease()
        self._written[folder] = weakref.ref(lease)
        return reads, lease

    def save_for_good(self, pieces: list[Ref[Piece]]) -> list[Ref[Piece]]:
        """For what later results may descend from without holding a lease."""
        (reads,), lease = self.save([pieces])
        self._held.append(lease)
        return reads


def _save_piece(file: Location, piece: Piece) -> None:
    save_arrays(file, [piece.rows] if piece.extra is None else [piece.rows, piece.extra])


def _load_piece(file: Location) -> Piece:
    rows, *extra = load_arrays(file)
    return Piece(rows, (), *extra)
