"""An exchange in which the big side stays put, and a small side's sums come to it.

Each block of the small side is split into *tiles*, one for each block of the big side, and a tile
lives with that block. So no row of the big side is ever sent, only the small side's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar, TypeVarTuple

from graem_dask._cluster.blocks import (
    ByPlace,
    Parts,
    Place,
    each,
    each_of,
    each_source,
    map_blocks,
    ranges,
    task_at,
)
from graem_dask._cluster.exchange import Exchange, HasRows, Numbering, stack
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import FEW_PARTS, sum_at_first, sums_by_worker
from graem_dask._kernels.jit import Matrix

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


@dataclass(frozen=True)
class Tiles(Exchange):
    """An exchange whose tasks run on tiles: the ratings between one block of each side."""

    is_split = True

    @property
    def numbering(self) -> Numbering:
        return Numbering(each_source(ranges(self.source_bounds)), each(self.bounds))

    def tables(self, pieces: Sequence[Ref[HasRows]], width: int) -> ByPlace[Matrix]:
        """Describe one table for each block of the big side, which the tiles on its worker read."""
        tables = map_blocks(self.runner, len(pieces), stack, each_of([pieces]), width)
        return ByPlace(lambda place: tables[place.home])

    def map(self, function: Callable[[*Ts], T], *args: *Ts) -> Parts[T]:
        """Describe a task for every tile, on the worker of the tile's block of the big side."""
        parts = ByPlace(
            lambda place: task_at(self.runner, place, function, *args),
            key=lambda place: (place.block, place.source),
        )
        group = object()
        for block in range(self.blocks):
            for source in self._sources:
                parts.at(Place(block, source, group))
        return parts

    def sums(self, function: Callable[[*Ts], T], *args: *Ts) -> list[Ref[T]]:
        """Describe a task for every tile, and return for each block the sum over its tiles."""
        runner, group, totals = self.runner, object(), []
        for block in range(self.blocks):
            places = (Place(block, source, group) for source in self._sources)
            tiles = [task_at(runner, place, function, *args) for place in places]
            totals.append(self._tree(block, sums_by_worker(runner, tiles, group)))
        return totals

    @property
    def _sources(self) -> range:
        return range(len(self.source_bounds) - 1)

    def _tree(self, block: int, parts: list[Ref[T]]) -> Ref[T]:
        """Describe a tree reduction of the workers' partial sums for `block`, and return its root.

        Each block's tree has different workers at its inner nodes. With a branch for every block, a
        worker receives about one copy of the side. Among many workers, more branches save tasks.
        """
        branches = max(2, self.blocks, min(FEW_PARTS, len(parts) // 4))
        nodes = [parts[n] for n in sorted(range(len(parts)), key=lambda n: (n - block) % branches)]
        for parent in reversed(range(len(nodes))):
            if children := nodes[branches * parent + 1 :][:branches]:
                nodes[parent] = sum_at_first(self.runner, [nodes[parent], *children])
        return nodes[0]
