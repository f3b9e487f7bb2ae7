"""Row-blocked matrices as task results, and maps that describe a task for each block."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar, TypeVarTuple, overload

import numpy as np

from graem_dask._cluster.refs import Ref, is_record, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._kernels.jit import Matrix, Offsets, Vector

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

# Below this many entries, a block's tasks cost more than its arithmetic.
_LEAST_BLOCK_ENTRIES = 2**19
_MOST_CUT_POINTS = 2**18


def block_count(entries: int, most_entries: int, threads: int) -> int:
    """Return how many row blocks to cut `entries` into.

    It is one for each thread, or a multiple of that if a block would exceed `most_entries`; and
    fewer if the blocks would be too small to be worth their tasks.
    """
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


def cut_points(rows: int, of_all: int) -> Offsets:
    """Return the candidate block boundaries among `rows` rows, from 0 to `rows`.

    They are evenly spaced, so that a side of `of_all` rows has at most about `_MOST_CUT_POINTS`.
    """
    return np.append(np.arange(0, rows, -(-of_all // _MOST_CUT_POINTS)), rows)


def ranges(bounds: list[int]) -> list[range]:
    """Return the range of rows between each two consecutive `bounds`."""
    return list(map(range, bounds[:-1], bounds[1:]))


class Place(NamedTuple):
    """Identifies one task of a map over blocks."""

    block: int
    source: int | None = None  # where a block's ratings are split: the other side's block
    group: object = None  # the same for all tasks of the map

    @property
    def home(self) -> int:
        """The number that picks the task's worker: the other side's block if ratings are split."""
        return self.block if self.source is None else self.source


@dataclass
class ByPlace(Generic[T]):
    """A lazy collection of tasks, each described when a map first asks for it at some `Place`."""

    describe: Callable[[Place], Ref[T]]
    # Places with equal keys share a task. With no key, each reader gets a task fused into it.
    key: Callable[[Place], Hashable] | None = None
    _refs: dict[Hashable, Ref[T]] = field(default_factory=dict)

    def at(self, place: Place) -> Ref[T]:
        """Return the Ref for `place`, reusing that of an earlier place with the same key."""
        if self.key is None:
            return self.describe(place)
        if (key := self.key(place)) not in self._refs:
            self._refs[key] = self.describe(place)
        return self._refs[key]

    def __iter__(self) -> Iterator[Ref[T]]:
        """The shared tasks that have been asked for."""
        return iter(self._refs.values())


Parts = ByPlace[T] | list[Ref[T]]  # a result for each block, or for each part of a split one


@dataclass(frozen=True)
class _Each:
    """Marks an argument of a map that has a different value for each block."""

    of: Any  # a ByPlace, or anything that a block's number indexes


@overload
def each(values: ByPlace[T] | Sequence[Ref[T]]) -> T: ...
@overload
def each(values: ByPlace[T] | Sequence[Ref[T]] | None) -> T | None: ...
@overload
def each(values: Sequence[T]) -> T: ...
def each(values: Any) -> Any:
    """Mark an argument of `map_blocks` that differs from block to block. It may be a field of a
    NamedTuple. Its type is that of what one block's task is handed."""
    return None if values is None else _Each(values)


def each_source(values: Sequence[Any]) -> Any:
    """Like `each`, for split ratings: the value is picked by the other side's block."""
    return each(ByPlace(lambda place: values[place.home]))


def each_of(results: Sequence[Sequence[Ref[T]]]) -> list[T]:
    """Like `each`, for several blocked results: a block's task is handed a list of its part of
    every one.
    """
    return each([result_of(list(refs)) for refs in zip(*results, strict=True)]) if results else []


def map_blocks(
    runner: Runner, blocks: int, function: Callable[[*Ts], T], *args: *Ts
) -> list[Ref[T]]:
    """Describe one task for each block, on that block's worker."""
    group = object()
    return [task_at(runner, Place(block, None, group), function, *args) for block in range(blocks)]


def task_at(runner: Runner, place: Place, function: Callable[[*Ts], T], *args: *Ts) -> Ref[T]:
    """Describe one task of a map, with each argument marked by `each` resolved for `place`."""
    call: Callable[..., T] = function
    given = [_argument_at(place, argument) for argument in args]
    return runner.task(call, *given, home=place.home, group=place.group)


def _argument_at(place: Place, argument: Any) -> Any:
    """Return the value of `argument` for the task at `place`, resolving `each` markers, also inside
    NamedTuples.
    """
    if isinstance(argument, _Each):
        values = argument.of
        return values.at(place) if isinstance(values, ByPlace) else values[place.block]
    if is_record(argument):
        return argument._make(_argument_at(place, part) for part in argument)
    return argument


def on_each_worker(runner: Runner, function: Callable[[*Ts], T], *args: *Ts) -> ByPlace[T]:
    """One task for each worker that asks, which the blocks on that worker then share."""
    return ByPlace(
        lambda place: runner.task(function, *args, home=place.home),
        lambda place: runner.worker_of(place.home),
    )


def start_on_each_worker(runner: Runner, function: Callable[[*Ts], T], *args: *Ts) -> ByPlace[T]:
    """Like `on_each_worker`, but start the tasks at once and keep their results in memory."""
    tasks = on_each_worker(runner, function, *args)

    def kept(place: Place) -> Ref[T]:  # also on a worker that joins later
        (task := tasks.describe(place)).is_kept = True
        return task

    results = ByPlace(kept, tasks.key)
    runner.start([results.at(Place(home)) for home in range(runner.threads)])
    return results


class SolveSums(NamedTuple):
    """One block's shares of a solver's statistics, which add up over blocks."""

    objective: float = 0.0  # of the quadratic that was minimised, at the solution
    last_gain: float = 0.0  # how far CG's last step lowered it
    squared_error: float = 0.0  # of a draw, at its start, weighted by both sides' noise levels
    energy: float = 0.0  # the prior's part of the objective, from the matrix-free solver


class Piece(NamedTuple):
    """One block's rows of a matrix."""

    rows: Matrix
    # Square roots of the rows' multiples of the noise precision, under Gibbs sampling only. A table
    # holds them in the column after the factors.
    root_levels: Vector | None = None
    sums: SolveSums = SolveSums()  # if a solver made the rows


Pieces = list[Ref[Piece]]  # a whole matrix
