"""Row-blocked matrices as task results, and the tables that bring them whole to each worker."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from graem_dask._cluster.runner import Ref, Runner
from graem_dask._kernels.jit import Matrix, Offsets, Vector

T = TypeVar("T")

# Below this many entries, a block's tasks cost more than its arithmetic.
_LEAST_BLOCK_ENTRIES = 2**19
_FEW_PARTS = 8


def block_count(entries: int, most_entries: int, threads: int) -> int:
    """One block to a thread where the data is worth it, or whole rounds of them if they are big."""
    rounds = max(1, -(-entries // (most_entries * threads)))
    return max(1, min(rounds * threads, entries // _LEAST_BLOCK_ENTRIES))


def balanced_bounds(cumulative_cost: Offsets, blocks: int) -> list[int]:
    """Cut rows into at most `blocks` non-empty ranges of about equal cost.

    `cumulative_cost[i]` is the cost of the rows before row i. Block b is [bounds[b], bounds[b+1]).
    """
    rows, bounds = len(cumulative_cost) - 1, [0]
    for left in range(min(blocks, rows), 1, -1):
        # Share out what remains, so that one huge row does not starve the blocks after it.
        spent = cumulative_cost[bounds[-1]]
        goal = spent + (cumulative_cost[-1] - spent) / left
        cut = int(np.searchsorted(cumulative_cost, goal))
        if cut and goal - cumulative_cost[cut - 1] < cumulative_cost[cut] - goal:
            cut -= 1
        bounds.append(min(max(cut, bounds[-1] + 1), rows - left + 1))
    return [*bounds, rows]


def ranges(bounds: list[int]) -> list[range]:
    return list(map(range, bounds[:-1], bounds[1:]))


@dataclass(frozen=True)
class Each:
    """An argument of `map_blocks` that differs from block to block."""

    of: Any  # anything that a block's number indexes


def map_blocks(runner: Runner, blocks: int, function: Callable[..., T], *args: Any) -> list[Ref[T]]:
    """Describe one task for each block, on that block's worker."""
    return [
        runner.task(
            function, *(a.of[block] if isinstance(a, Each) else a for a in args), home=block
        )
        for block in range(blocks)
    ]


def to_be_summed(runner: Runner, parts: list[Ref[Any]]) -> list[Ref[Any]]:
    """Small arrays that every block adds up. Many are added once first, or the scheduler would
    track a dependency for every pair of blocks."""
    return parts if len(parts) <= _FEW_PARTS else [runner.task(np.sum, parts, 0)]


@dataclass
class PerWorker:
    """One task for each worker that asks, which the blocks on that worker then share."""

    runner: Runner
    describe: Callable[[int], Ref[Any]]  # makes the task, given its home
    shared: bool = True  # if not, each asker gets a task of its own, which is fused into it
    _refs: dict[str, Ref[Any]] = field(default_factory=dict)

    @staticmethod
    def calling(runner: Runner, function: Callable[..., Any], *args: Any) -> "PerWorker":
        return PerWorker(runner, lambda home: runner.task(function, *args, home=home))

    def __getitem__(self, block: int) -> Ref[Any]:
        if not self.shared:
            return self.describe(block)
        worker = self.runner.worker_of(block)
        if worker not in self._refs:
            self._refs[worker] = self.describe(block)
        return self._refs[worker]

    def __iter__(self) -> Iterator[Ref[Any]]:
        return iter(self._refs.values())


class Piece(NamedTuple):
    """One block's rows of a matrix, with a few sums that travel along at no cost."""

    rows: Matrix
    sums: tuple[Any, ...] = ()
    extra: Vector | None = None  # one more number for each row; tables have it after the rows
