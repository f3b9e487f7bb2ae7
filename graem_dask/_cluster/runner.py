"""Builds Dask task graphs, and runs them in this process; `remote.py` runs them on a cluster.

`task` only describes work. Nothing runs until `start` or `fetch`, which send all that their
arguments need as one graph, since a round trip to the scheduler costs more than many tasks.
"""

import itertools
import operator
import uuid
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, TypeVarTuple, overload

import dask
import dask.threaded
from dask.task_spec import DataNode, List, Task, TaskRef

from graem_dask._cluster.journal import Journal
from graem_dask._cluster.placement import Placement, Worker
from graem_dask._store.location import Location

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
T_co = TypeVar("T_co", covariant=True)
Key = tuple[str, int]

_DEEPEST_FUSION = 8


class CheckpointLease:
    """A checkpoint's files last as long as this object does; no clock is involved. Every Ref that
    descends from them holds it, since Dask reads them again if a worker dies."""


class Ref(Generic[T_co]):
    """The result of a task. Once started, it stays in memory for as long as this object lives."""

    __slots__ = ("args", "function", "home", "is_kept", "key", "leases", "result")

    def __init__(
        self, function: Callable[..., T_co], args: tuple[Any, ...], home: int | None
    ) -> None:
        self.function, self.args, self.home = function, args, home
        self.key: Key | None = None  # set once it has been started
        self.result: Any = None
        self.is_kept = False  # it stays once it is computed, though only as another's input
        self.leases: frozenset[CheckpointLease] = frozenset().union(
            *(ref.leases for ref in self.inputs())
        )

    def inputs(self) -> Iterator["Ref[Any]"]:
        for argument in self.args:
            yield from _refs_in(argument)


@overload
def result_of(refs: Ref[T]) -> T: ...
@overload
def result_of(refs: Sequence[Ref[T]]) -> list[T]: ...
def result_of(refs: Any) -> Any:
    """Mark a task's argument, so that mypy sees it as the task will. It changes nothing."""
    return refs


def is_record(value: Any) -> bool:
    """Whether this is a NamedTuple, in whose fields a task's inputs are looked for too."""
    return isinstance(value, tuple) and hasattr(value, "_fields")


def _is_list_of_refs(argument: Any) -> bool:
    return isinstance(argument, list) and bool(argument) and isinstance(argument[0], Ref)


def _refs_in(argument: Any) -> Iterator[Ref[Any]]:
    if isinstance(argument, Ref):
        yield argument
    elif _is_list_of_refs(argument) or is_record(argument):
        for part in argument:
            yield from _refs_in(part)


@dataclass
class TaskGraph:
    tasks: dict[Key, Task] = field(default_factory=dict)
    homes: dict[Key, int | None] = field(default_factory=dict)
    started: dict[Key, Any] = field(default_factory=dict)  # the results that the tasks build on


class Runner(ABC):
    """Tasks must be pure: Dask reruns them when a worker dies, and they share their inputs.

    A big result is an array or a (named) tuple of arrays, which Dask knows how to weigh.
    """

    can_grow = False  # whether workers may join while it runs
    have_workers_changed = False
    data_bytes = 0  # that the present work is expected to keep on all workers together

    def __init__(self, workers: dict[str, Worker]) -> None:
        self._placement = Placement(workers)
        self.journal: Journal | None = None
        self._token = uuid.uuid4().hex[:8]
        self._numbers = itertools.count()

    @property
    def workers(self) -> dict[str, Worker]:
        """Those of the moment. What a fit computes must not depend on them, once it has begun."""
        return self._placement.workers

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""
        return self._placement.threads

    @property
    def more_memory(self) -> str:
        """How a user gets it, for a message."""
        return "give the workers more memory" if self.can_grow else "raise --memory-limit"

    def worker_of(self, home: int) -> str:
        return self._placement.worker_of(home)

    def by_worker(self, homes: int) -> list[list[int]]:
        """The first `homes` homes, in a group for each worker that has any."""
        groups, placement = defaultdict(list), self._placement
        for home in range(homes):
            groups[placement.worker_of(home)].append(home)
        return list(groups.values())

    @property
    def is_replaying(self) -> bool:
        return self.journal is not None and self.journal.is_replaying

    @contextmanager
    def journalled(self, folder: Location) -> Iterator[None]:
        """Replay the journal in `folder`, if there is one, and add to it."""
        self.journal = Journal(folder)
        try:
            yield
        finally:
            self.journal = None

    def lent(self) -> Any:
        """What Dask's other libraries take as their `scheduler`."""
        return "sync"

    def check_visible(self, *locations: Location) -> None:  # noqa: B027
        """Refuse files that a worker, present or future, cannot see."""

    def task(self, function: Callable[[*Ts], T], *args: *Ts, home: int | None = None) -> Ref[T]:
        """Describe a call. A Ref stands for its result: alone, in a list, or in a NamedTuple.
        `result_of` tells mypy so.

        Tasks with the same `home` run on the same worker while it lives, so big blocks stay put.
        """
        return Ref(function, args, home)

    def start(self, refs: Iterable[Ref[Any]]) -> None:
        """Compute `refs` and keep them. Other tasks that they need are forgotten once used."""
        wanted = [ref for ref in dict.fromkeys(refs) if ref.key is None]
        if not wanted or self.is_replaying:
            for ref in wanted:
                ref.is_kept = True
            return
        keys = self._name_all(wanted)
        wanted = list(dict.fromkeys([*wanted, *(r for r in keys if r.is_kept and r.key is None)]))
        results = self._submit(_link(keys, set(wanted)), [keys[ref] for ref in wanted])
        for ref, result in zip(wanted, results, strict=True):
            ref.key, ref.result, ref.args = keys[ref], result, ()

    def _name_all(self, wanted: list[Ref[Any]]) -> dict[Ref[Any], Key]:
        keys: dict[Ref[Any], Key] = {}
        pending = list(wanted)
        while pending:
            ref = pending.pop()
            if ref not in keys:
                name = f"{ref.function.__name__.strip('_')}-{self._token}"
                keys[ref] = ref.key or (name, next(self._numbers))
                pending += ref.inputs()
        return keys

    def fetch(self, refs: Sequence[Ref[T]], keep: Iterable[Ref[Any]] = ()) -> list[T]:
        """Compute `refs` and bring their results here. `keep` is started in the same graph."""
        self.start([*refs, *keep])
        tasks = [ref.function.__name__ for ref in refs]
        if self.journal and self.journal.is_replaying:
            return self.journal.replay(tasks)
        results = self._gather([ref.result for ref in refs])
        if self.journal:
            self.journal.record(tasks, results)
        return results

    def fetch_one(self, ref: Ref[T], keep: Iterable[Ref[Any]] = ()) -> T:
        return self.fetch([ref], keep)[0]

    def fetch_groups(
        self, groups: Sequence[Sequence[Ref[Any]]], keep: Iterable[Ref[Any]] = ()
    ) -> list[list[Any]]:
        """Fetch several lists in one graph."""
        results = iter(self.fetch([ref for group in groups for ref in group], keep))
        return [list(itertools.islice(results, len(group))) for group in groups]

    def fetch_counting(self, refs: Sequence[Ref[T]], tell: Callable[[int, int], None]) -> list[T]:
        """Like `fetch`, and call `tell(done, total)` as the results come in."""
        assert self.journal is None, "a replay has no results to wait for"
        self.start(refs)
        for done, _ in enumerate(self._completed([ref.result for ref in refs]), start=1):
            tell(done, len(refs))
        return self.fetch(refs)

    @abstractmethod
    def _submit(self, graph: TaskGraph, keys: list[Key]) -> Sequence[Any]: ...

    @abstractmethod
    def _gather(self, results: list[Any]) -> list[Any]: ...

    @abstractmethod
    def _completed(self, results: list[Any]) -> Iterator[Any]: ...


@dataclass
class _Linker:
    """Makes Dask's tasks. One that only a single task with the same home needs runs inside it.

    Recursive closures would form a cycle, and keep every result until the collector next ran.
    """

    keys: dict[Ref[Any], Key]
    private: set[Ref[Any]]
    fused: set[Ref[Any]] = field(default_factory=set)

    def task(self, ref: Ref[Any], depth: int = 0) -> Task:
        return Task(self.keys[ref], ref.function, *(self._linked(a, ref, depth) for a in ref.args))

    def _linked(self, argument: Any, reader: Ref[Any], depth: int) -> Any:
        if _is_list_of_refs(argument):
            # Fused, one block's part would wait for the other blocks', and then run alone.
            depth = depth if len({ref.home for ref in argument}) == 1 else _DEEPEST_FUSION
            return List(*(self._linked(ref, reader, depth) for ref in argument))
        if is_record(argument) and any(_refs_in(argument)):
            return Task(None, type(argument), *(self._linked(f, reader, depth) for f in argument))
        if not isinstance(argument, Ref):
            return argument
        is_at_home = argument.home == reader.home is not None
        if argument in self.private and is_at_home and depth < _DEEPEST_FUSION:
            self.fused.add(argument)
            return self.task(argument, depth + 1)
        return TaskRef(self.keys[argument])


def _link(keys: dict[Ref[Any], Key], wanted: set[Ref[Any]]) -> TaskGraph:
    readers = Counter(source for ref in keys for source in ref.inputs())
    private = {ref for ref, count in readers.items() if count == 1 and ref.key is None} - wanted
    graph, linker = TaskGraph(), _Linker(keys, private)
    for ref, key in keys.items():  # a task's only reader always comes before it
        if ref.key is not None:
            graph.started[key] = ref.result
        elif ref not in linker.fused:
            graph.tasks[key], graph.homes[key] = linker.task(ref), ref.home
    homes = set(graph.homes.values())
    if len(homes) == 1 and None not in homes and len(graph.tasks) > len(wanted) + 1:
        return _as_one_task(graph, [keys[ref] for ref in wanted])
    return graph


def _as_one_task(graph: TaskGraph, wanted: list[Key]) -> TaskGraph:
    """Work with a single home, as on small data, need not pass the scheduler step by step."""
    name, number = wanted[0]
    whole = f"steps-{name.rsplit('-', 1)[1]}", number
    results = Task(whole, tuple, List(*map(TaskRef, wanted)))
    tasks: dict[Key, Any] = {
        key: Task(key, operator.getitem, TaskRef(whole), n) for n, key in enumerate(wanted)
    }
    tasks[whole] = Task.fuse(*graph.tasks.values(), results, key=whole)
    return TaskGraph(tasks, dict.fromkeys(tasks, graph.homes[wanted[0]]), graph.started)


class InlineRunner(Runner):
    """Runs tasks in this process, with no scheduler. It also works inside another task."""

    def __init__(self, threads: int = 1, memory_limit: int | None = None) -> None:
        super().__init__({"inline": Worker(threads, memory_limit)})

    def _submit(self, graph: TaskGraph, keys: list[Key]) -> Sequence[Any]:
        nodes = graph.tasks | {key: DataNode(key, value) for key, value in graph.started.items()}
        if self.threads == 1:
            return dask.get(nodes, keys)
        return dask.threaded.get(nodes, keys, num_workers=self.threads)

    def _gather(self, results: list[Any]) -> list[Any]:
        return results

    def _completed(self, results: list[Any]) -> Iterator[Any]:
        return iter(results)
