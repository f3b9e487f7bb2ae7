"""Describes tasks. `inline.py` runs them in this process, and `remote.py` on a cluster.

`task` only describes work. Nothing runs until `start` or `fetch`, which send all that their
arguments need as one graph, since a round trip to the scheduler costs more than many tasks.
"""

import itertools
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar, TypeVarTuple

from graem_dask._cluster.batching import Batching, Readers, by_block, by_map, unstarted
from graem_dask._cluster.calls import Call, Results
from graem_dask._cluster.journal import Journal
from graem_dask._cluster.outboxes import Disk
from graem_dask._cluster.placement import Placement, Thread, Worker
from graem_dask._cluster.refs import Ref, Started, new_token, started_as
from graem_dask._cluster.sources import LocalSources, Sources
from graem_dask._errors import ExchangeError
from graem_dask._store.location import Location

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class Runner(ABC):
    """Describes tasks lazily, and runs them when their results are needed.

    Tasks must be pure: they run again when a worker dies, and they share their inputs. A big result
    should be an array or a (named) tuple of arrays, whose size Dask can measure. If several tasks
    find bad input, the error is that of the first that was asked for.
    """

    can_grow = False  # whether workers may join while it runs
    have_workers_changed = False
    data_bytes = 0  # that the present work is expected to keep on all workers together
    _batching: Batching = staticmethod(by_map)
    _sources: type[Sources[Any]] = LocalSources

    def __init__(self, workers: dict[str, Worker]) -> None:
        self._placement = Placement(workers)
        self.journal: Journal | None = None
        self.attempt = new_token()  # it ends the name of every task
        self._started: weakref.WeakSet[Started] = weakref.WeakSet()

    @property
    def workers(self) -> dict[str, Worker]:
        """The current workers. What a fit computes must not depend on them, once it has begun."""
        return self._placement.workers

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""
        return self._placement.threads

    @property
    def memory_advice(self) -> str:
        """Advice on how to get more memory, for use in an error message."""
        return "give the workers more memory" if self.can_grow else "raise --memory-limit"

    def thread_of(self, home: int) -> Thread:
        return self._placement.thread_of(home)

    def worker_of(self, home: int) -> str:
        return self.thread_of(home).worker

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

    @contextmanager
    def on_one_thread(self) -> Iterator[None]:
        """Run the context's tasks on one thread, for work whose arithmetic takes less time than its
        round trips through a scheduler. With no scheduler it does nothing.
        """
        yield

    @contextmanager
    def disk(self, scratch: Location) -> Iterator[Disk]:
        """Yield a function that gives tasks a folder for shuffle files: `scratch` if that is a file
        system, and otherwise a temporary local folder.
        """
        with tempfile.TemporaryDirectory() as temporary:
            yield partial(Location, scratch.url if scratch.is_local else Location.of(temporary).url)

    def dask_scheduler(self) -> Any:
        """Return the value that other Dask libraries, such as dask-ml, take as their
        `scheduler`."""
        return "sync"

    def check_visible(self, *locations: Location) -> None:  # noqa: B027
        """Refuse files that a worker, present or future, cannot see."""

    def task(
        self,
        function: Callable[[*Ts], T],
        *args: *Ts,
        home: int | None = None,
        group: object = None,
    ) -> Ref[T]:
        """Describe a call. A Ref stands for its result: alone, in a list, or in a NamedTuple.
        `result_of` tells mypy so.

        Calls with the same `home` run on the same worker while it lives, so big blocks stay put.
        Those of one `group` that fall on one thread share a Dask task.
        """
        return Ref(function, args, home, group)

    def offered(self, parts: Sequence[Ref[T]], firsts: Sequence[int] = ()) -> Ref[Sources[T]]:
        """Describe a barrier after `parts`, which stay on their workers. Tasks that depend on it
        are handed `Sources`, through which they query the parts. `firsts` has each part's first row
        or key.
        """
        barrier: Ref[Sources[T]] = Ref(self._sources, (list(parts), firsts), None, None)
        barrier.call.is_barrier = True
        return barrier

    def start(self, refs: Iterable[Ref[Any]], batching: Batching | None = None) -> None:
        """Compute `refs` and keep them. Other results that they need are forgotten once used."""
        refs = list(refs)
        for ref in refs:
            ref.is_kept = True
        wanted = [ref.call for ref in refs if not started_as(ref.call)]
        if wanted and not self.is_replaying:
            for started, calls in self._submit(unstarted(wanted), batching or self._batching):
                self._started.add(started)
                for ref in filter(None, (call.ref() for call in calls)):
                    ref.started, ref.inputs = started, []

    def fetch(self, refs: Sequence[Ref[T]], keep: Iterable[Ref[Any]] = ()) -> list[T]:
        """Compute `refs` and return their results, recording them in any journal or replaying them
        from it. `keep` is started in the same graph.
        """
        every, tasks = [*refs, *keep], [ref.call.step.function.__name__ for ref in refs]
        if self.journal and self.journal.is_replaying:
            self.start(every)
            return self.journal.replay(tasks)

        def gather() -> list[Results]:
            self.start(every)
            return self._gather(_results_of(refs))

        found = {n: value for part in self._retried(gather) for n, value in part.items()}
        results = [found[ref.call.step.number] for ref in refs]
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

    def fetch_counting(
        self,
        refs: Sequence[Ref[T]],
        tell: Callable[[int, int], None],
        keep: Iterable[Ref[Any]] = (),
    ) -> list[T]:
        """Like `fetch`, and call `tell(done, total)` as the results come in."""
        assert self.journal is None, "a replay has no results to wait for"
        every = [*refs, *keep]

        def count() -> None:
            self.start(every, by_block)
            tasks = _results_of(refs)
            for done, _ in enumerate(self._completed(tasks), start=1):
                tell(done, len(tasks))

        self._retried(count)
        return self.fetch(refs)

    def _retried(self, wait: Callable[[], T]) -> T:
        """Return `wait()`, calling it again after each failed exchange between workers.

        Dask cannot recover an exchange, whose reads it does not see. So every result is released,
        and computed again from storage and the last checkpoint.
        """
        failures = itertools.count(1)
        while True:
            try:
                return wait()
            except ExchangeError as error:
                self._give_up(error, next(failures))

    def _give_up(self, error: ExchangeError, failures: int) -> None:
        """Handle a failed exchange: begin a new attempt, or raise. By default it raises."""
        raise error

    @abstractmethod
    def _submit(self, readers: Readers, batching: Batching) -> list[tuple[Started, list[Call]]]:
        """Start these calls, and return each task that holds kept results, with their calls."""

    @abstractmethod
    def _gather(self, results: list[Any]) -> list[Any]:
        """Wait for the submitted tasks' `results`, and return their values."""

    @abstractmethod
    def _completed(self, results: list[Any]) -> Iterator[Any]:
        """Yield once for each of the submitted tasks' `results`, as it finishes."""


def _results_of(refs: Sequence[Ref[Any]]) -> list[Any]:
    """Return the future, or the results, of each distinct task that holds one of `refs`."""
    return [started.results for started in dict.fromkeys(ref.started for ref in refs) if started]
