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

_FAN_IN = 8  # of the tree that adds up, so that dependencies grow only as the workers do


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
        runner, sources, totals = self.runner, len(self.source_bounds) - 1, []
        # A thread's tiles get one home, and so run as one task.
        shares = [
            own[thread::threads]
            for own in runner.by_worker(sources)
            for threads in [min(len(own), -(-len(own) * runner.threads // sources))]
            for thread in range(threads)
        ]
        for block in range(self.blocks):
            level = [
                self._sum([task_at(runner, Place(block, s), own[0], function, *args) for s in own])
                for own in shares
            ]
            while len(level) > _FAN_IN:
                starts = range(0, len(level), _FAN_IN)
                level = [self._sum(level[first : first + _FAN_IN], block) for first in starts]
            totals.append(runner.task(_added, result_of(level), home=block))
        return totals

    def _sum(self, parts: list[Ref[T]], at: int = 0) -> Ref[T]:
        """On the worker of one of the parts. Blocks choose differently, to share the traffic."""
        return self.runner.task(_added, result_of(parts), home=parts[at % len(parts)].home)


def _source(place: Place) -> int:
    assert place.source is not None
    return place.source


def _added(parts: list[T]) -> T:
    return functools.reduce(operator.add, parts)
