"""Describes tasks. `inline.py` runs them in this process, and `remote.py` on a cluster.

`task` only describes work. Nothing runs until `start` or `fetch`, which send all that their
arguments need as one graph, since a round trip to the scheduler costs more than many tasks.
"""

import itertools
import uuid
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Generic, TypeVar, TypeVarTuple, overload

from graem_dask._cluster.journal import Journal
from graem_dask._cluster.placement import Placement, Worker
from graem_dask._store.location import Location

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
T_co = TypeVar("T_co", covariant=True)
Key = tuple[str, int]


class CheckpointLease:
    """A checkpoint's files last as long as this object does; no clock is involved. Every Ref that
    descends from them holds it, since Dask reads them again if a worker dies."""


class Ref(Generic[T_co]):
    """The result of a task. Once started, it stays in memory for as long as this object lives."""

    __slots__ = ("args", "function", "home", "inputs", "is_kept", "key", "leases", "result")

    def __init__(
        self, function: Callable[..., T_co], args: tuple[Any, ...], home: int | None
    ) -> None:
        self.function, self.args, self.home = function, args, home
        self.key: Key | None = None  # set once it has been started
        self.result: Any = None
        self.is_kept = False  # it stays once it is computed, though only as another's input
        self.inputs = refs_in(args)
        self.leases: frozenset[CheckpointLease] = frozenset().union(
            *[ref.leases for ref in self.inputs]
        )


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


def is_list_of_refs(argument: Any) -> bool:
    return isinstance(argument, list) and bool(argument) and isinstance(argument[0], Ref)


def refs_in(arguments: Iterable[Any]) -> list[Ref[Any]]:
    refs = []
    for argument in arguments:
        if isinstance(argument, Ref):
            refs.append(argument)
        elif isinstance(argument, (list, tuple)) and (
            is_list_of_refs(argument) or is_record(argument)
        ):
            refs += refs_in(argument)
    return refs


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
        for ref, result in zip(wanted, self._submit(keys, wanted), strict=True):
            ref.key, ref.result, ref.args, ref.inputs = keys[ref], result, (), []

    def _name_all(self, wanted: list[Ref[Any]]) -> dict[Ref[Any], Key]:
        keys: dict[Ref[Any], Key] = {}
        pending = list(wanted)
        while pending:
            ref = pending.pop()
            if ref not in keys:
                name = f"{ref.function.__name__.strip('_')}-{self._token}"
                keys[ref] = ref.key or (name, next(self._numbers))
                pending += ref.inputs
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
    def _submit(self, keys: dict[Ref[Any], Key], wanted: list[Ref[Any]]) -> Sequence[Any]:
        """Start `wanted`, and return their results or futures. `keys` has all that they need."""

    @abstractmethod
    def _gather(self, results: list[Any]) -> list[Any]: ...

    @abstractmethod
    def _completed(self, results: list[Any]) -> Iterator[Any]: ...
