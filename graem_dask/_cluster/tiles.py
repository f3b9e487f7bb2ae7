"""An exchange in which the big side stays put, and a small side's sums come to it.

Each block of the small side is split into *tiles*, one for each block of the big side, and a tile
lives with that block. So no row of the big side is ever sent, only the small side's.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, TypeVarTuple

from graem_dask._cluster.blocks import ByPlace, Parts, Place, each, ranges, task_at
from graem_dask._cluster.exchange import Exchange, HasRows, Numbering, stack
from graem_dask._cluster.runner import Ref, result_of
from graem_dask._kernels.jit import Matrix

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


@dataclass(frozen=True)
class Tiles(Exchange):
    is_split = True

    @property
    def numbering(self) -> Numbering:
        return Numbering(self.of_source(ranges(self.source_bounds)), each(self.bounds))

    def of_source(self, values: Sequence[Any]) -> Any:
        """Like `each`, for what differs among the big side's blocks."""
        return each(ByPlace(lambda place: values[_source(place)]))

    def tables(self, pieces: Sequence[Ref[HasRows]], width: int) -> ByPlace[Matrix]:
        task = self.runner.task
        own = [task(stack, result_of([piece]), width, home=b) for b, piece in enumerate(pieces)]
        return ByPlace(lambda place: own[_source(place)])

    def map(self, function: Callable[[*Ts], T], *args: *Ts) -> Parts[T]:
        parts = ByPlace(
            lambda place: task_at(self.runner, place, _source(place), function, *args),
            key=lambda place: (place.block, place.source),
        )
        for block in range(self.blocks):
            for source in range(len(self.source_bounds) - 1):
                parts.at(Place(block, source))
        return parts

    def sums(self, function: Callable[[*Ts], T], *args: *Ts) -> list[Ref[T]]:
        groups = self.runner.by_worker(len(self.source_bounds) - 1)
        return [
            self._tree(block, [self._on_worker(block, own, function, *args) for own in groups])
            for block in range(self.blocks)
        ]

    def _on_worker(
        self, block: int, sources: list[int], function: Callable[[*Ts], T], *args: *Ts
    ) -> Ref[T]:
        """The sum of one worker's tiles. Those with one home run as one task, on one thread."""
        runner = self.runner
        threads = -(-len(sources) * runner.threads // (len(self.source_bounds) - 1))
        shares = [sources[thread::threads] for thread in range(min(threads, len(sources)))]
        sums = [
            self._sum([task_at(runner, Place(block, s), own[0], function, *args) for s in own])
            for own in shares
        ]
        return self._sum(sums)

    def _tree(self, block: int, parts: list[Ref[T]]) -> Ref[T]:
        """Each block's tree has other workers at its forks, with a branch for every block. So a
        worker receives about one copy of the side, and dependencies grow only as the workers do."""
        branches = max(2, self.blocks)
        nodes = [parts[n] for n in sorted(range(len(parts)), key=lambda n: (n - block) % branches)]
        for fork in reversed(range(len(nodes))):
            nodes[fork] = self._sum([nodes[fork], *nodes[branches * fork + 1 :][:branches]])
        return nodes[0]

    def _sum(self, parts: list[Ref[T]]) -> Ref[T]:
        """Where the first part is."""
        if len(parts) == 1:
            return parts[0]
        return self.runner.task(_added, result_of(parts), home=parts[0].home)


def _source(place: Place) -> int:
    assert place.source is not None
    return place.source


def _added(parts: list[T]) -> T:
    return functools.reduce(operator.add, parts)
