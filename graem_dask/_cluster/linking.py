"""Turns described calls into a Dask graph, with as few tasks as can be.

A step through the scheduler costs milliseconds, so one Dask task makes a batch of calls.
`batching.py` decides which.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dask.task_spec import Task, TaskRef

from graem_dask._cluster.batching import Batch, Batching, Readers, is_kept
from graem_dask._cluster.calls import Call, Results, Work, depth_first, next_number
from graem_dask._cluster.placement import Placement
from graem_dask._cluster.refs import Key, Started, started_as

# A Dask worker sends to ten others at once, and tells the rest to look elsewhere in 150 ms.
_MOST_RECEIVERS, _BRANCHES = 10, 8


class Runtime(NamedTuple):
    """The functions that a runner's Dask tasks call."""

    attempt: str  # ends every key's name
    run: Callable[..., Results]
    offer: Callable[..., Results]  # given tasks' keys and then their results, says where those are
    pack: Callable[[Work], Work] = lambda work: work  # for `run`


@dataclass
class TaskGraph:
    """A Dask graph, with each task's worker and the results that the runner must hold."""

    tasks: dict[Key, Task] = field(default_factory=dict)
    workers: dict[Key, str | None] = field(default_factory=dict)
    inputs: dict[Key, Started] = field(default_factory=dict)  # earlier tasks that these build on
    kept: dict[Key, list[Call]] = field(default_factory=dict)  # the results that must stay
    holders: dict[Key, str | None] = field(default_factory=dict)  # where those are needed
    offered: list[Key] = field(default_factory=list)  # kept results and inputs that peers read
    releases: list[Key] = field(default_factory=list)  # tasks that must run, though none reads them


def link(readers: Readers, batching: Batching, placement: Placement, runtime: Runtime) -> TaskGraph:
    """Turn the calls in `readers` into a Dask graph, fused by `batching` and pinned to workers by
    `placement`.
    """
    return _Linker(readers, batching(readers, placement), placement, runtime).link()


@dataclass
class _Linker:
    """Builds one TaskGraph from batched calls."""

    readers: Readers
    batches: dict[Call, Batch]
    placement: Placement
    runtime: Runtime
    graph: TaskGraph = field(default_factory=TaskGraph)
    _keys: dict[Batch, Key] = field(default_factory=dict)
    _functions: dict[Key, tuple[Any, tuple[Any, ...]]] = field(default_factory=dict)
    _sources: dict[Key, list[Key]] = field(default_factory=dict)  # each task's dependencies
    _moves: dict[tuple[Key, str], tuple[Key, Work]] = field(default_factory=dict)

    def link(self) -> TaskGraph:
        """Add a task for each batch, and copies of widely read results, and return the graph."""
        for batch in dict.fromkeys(self.batches.values()):
            self._keys[batch] = self._new_key(batch.outputs[-1].step.function.__name__)
        for batch in self._keys:
            self._add_batch(batch)
        self._broadcast_by_trees()
        for key, (function, args) in self._functions.items():
            self.graph.tasks[key] = Task(key, function, *args, *map(TaskRef, self._sources[key]))
        return self.graph

    @property
    def _barrier_worker(self) -> str | None:
        """The one worker that runs barriers. If it varied, Dask would connect every two workers."""
        return self.placement.thread_of(0).worker

    def _add_batch(self, batch: Batch) -> None:
        """Add the Dask task that makes a batch's calls, with its worker and dependencies."""

        def is_inside(call: Call) -> bool:
            return self.batches.get(call) is batch

        calls, key = depth_first(batch.outputs, is_inside), self._keys[batch]
        if batch.outputs[0].is_barrier:
            worker, sources = self._barrier_worker, self._add_exchange(batch.outputs[0])
        else:
            worker = self._worker_of(calls[-1])
            inputs = dict.fromkeys(c for call in calls for c in call.inputs if not is_inside(c))
            sources = [*dict.fromkeys(map(self._key_of, inputs))]
        work = Work([call.step for call in calls], [call.step.number for call in batch.outputs])
        self._add(key, worker, self.runtime.run, self.runtime.pack(work), after=sources)
        if kept := [*filter(is_kept, batch.outputs)]:
            self.graph.kept[key], self.graph.holders[key] = kept, self.graph.workers[key]

    def _key_of(self, call: Call) -> Key:
        """Return the key of the task that supplies this call's result: one of this graph, an
        earlier one, or a move if the result's worker has changed.
        """
        if call in self.batches:
            return self._keys[self.batches[call]]
        started, worker = started_as(call), self._worker_of(call)
        assert started is not None
        self.graph.inputs[started.key] = started
        if worker is None or started.worker in (None, worker):
            return started.key
        return self._add_move(call, started, worker)

    def _add_move(self, call: Call, started: Started, worker: str) -> Key:
        """Return the key of a task that extracts this call's result from an earlier task's, for its
        new `worker`. Otherwise Dask would copy all the results that shared that task.
        """
        if (started.key, worker) not in self._moves:
            key, work = self._moves[started.key, worker] = self._new_key("move"), Work([], [])
            where = started.worker if started.worker in self.placement.workers else None
            self._add(key, where, self.runtime.run, work, after=[started.key])
            self.graph.kept[key], self.graph.holders[key] = [], worker
        key, work = self._moves[started.key, worker]
        if call.step.number not in work.outputs:
            work.outputs.append(call.step.number)
            self.graph.kept[key].append(call)
        return key

    def _add_exchange(self, barrier: Call) -> list[Key]:
        """Add the tasks that offer the barrier's inputs to other workers, and return their keys.

        The scheduler cannot see who reads those, and would free them too early. Results that the
        client keeps anyway are held until the graph ends. For others, a last task on each worker
        depends on them, and on the end of every reader.
        """
        offered = self._by_worker(barrier.inputs)
        offers = [
            self._add(self._new_key("offer"), worker, self.runtime.offer, keys, after=keys)
            for worker, keys in offered.items()
        ]
        if all(map(is_kept, barrier.inputs)):
            self.graph.offered += [key for keys in offered.values() for key in keys]
            return offers
        reading = self._by_worker(self.readers[barrier])
        ends = [self._add_signal("has_read", worker, keys) for worker, keys in reading.items()]
        end = self._add_signal("all_have_read", self._barrier_worker, ends)
        for worker, keys in offered.items():
            self.graph.releases.append(self._add_signal("release", worker, [*keys, end]))
        return offers

    def _broadcast_by_trees(self) -> None:
        """Pass a result that many workers need through copies, each of which serves a few."""
        workers = self.graph.workers
        readers: dict[Key, dict[str, list[Key]]] = defaultdict(lambda: defaultdict(list))
        for key, sources in self._sources.items():
            for source in sources:
                if source in workers and (worker := workers[key]) and worker != workers[source]:
                    readers[source][worker].append(key)
        for source, by_worker in readers.items():
            level = sorted(by_worker.items())
            while len(level) > _MOST_RECEIVERS:
                groups = (level[at:][:_BRANCHES] for at in range(0, len(level), _BRANCHES))
                level = [self._add_copy(source, group) for group in groups]

    def _add_copy(self, source: Key, readers: list[tuple[str, list[Key]]]) -> tuple[str, list[Key]]:
        """Add a copy of `source` on the first of the readers' workers, and point the readers at it.
        Returns that worker and the copy, as a reader for the next level of the tree.
        """
        worker = readers[0][0]
        copy = self._add(self._new_key("copy"), worker, _same, after=[source])
        for key in (key for _, keys in readers for key in keys):
            self._sources[key] = [copy if old == source else old for old in self._sources[key]]
        return worker, [copy]

    def _by_worker(self, calls: list[Call]) -> dict[str | None, list[Key]]:
        """Group the distinct keys of the calls' tasks by worker."""
        keys: dict[str | None, dict[Key, None]] = defaultdict(dict)
        for call in calls:
            keys[self._worker_of(call)][self._key_of(call)] = None
        return {worker: [*on_worker] for worker, on_worker in keys.items()}

    def _add_signal(self, name: str, worker: str | None, after: list[Key]) -> Key:
        """Add a task that does nothing but wait for the tasks `after`, and return its key."""
        return self._add(self._new_key(name), worker, _nothing, after=after)

    def _add(
        self, key: Key, worker: str | None, function: Any, *args: Any, after: list[Key]
    ) -> Key:
        """Record a task that calls `function` with `args` and then the results of the tasks
        `after`. Returns `key`.
        """
        self._functions[key], self._sources[key] = (function, args), after
        self.graph.workers[key] = worker
        return key

    def _worker_of(self, call: Call) -> str | None:
        return None if call.home is None else self.placement.thread_of(call.home).worker

    def _new_key(self, name: str) -> Key:
        return f"{name.strip('_')}-{self.runtime.attempt}", next_number()


def _same(results: Results) -> Results:
    return results


def _nothing(*results: object) -> None:
    pass
