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
from graem_dask._cluster.calls import Call, Results, Work, in_turn, next_number
from graem_dask._cluster.placement import Placement
from graem_dask._cluster.refs import Key, Started, started_as


class Runtime(NamedTuple):
    """The functions that a runner's Dask tasks call."""

    attempt: str  # ends every key's name
    run: Callable[..., Results]
    offer: Callable[..., Results]  # given tasks' keys and then their results, says where those are


@dataclass
class TaskGraph:
    tasks: dict[Key, Task] = field(default_factory=dict)
    workers: dict[Key, str | None] = field(default_factory=dict)
    inputs: dict[Key, Started] = field(default_factory=dict)  # earlier tasks that these build on
    kept: dict[Key, list[Call]] = field(default_factory=dict)  # the results that must stay
    holders: dict[Key, str | None] = field(default_factory=dict)  # where those are needed
    releases: list[Key] = field(default_factory=list)  # tasks that must run, though none reads them


def link(readers: Readers, batching: Batching, placement: Placement, runtime: Runtime) -> TaskGraph:
    return _Linker(readers, batching(readers, placement), placement, runtime).link()


@dataclass
class _Linker:
    readers: Readers
    batches: dict[Call, Batch]
    placement: Placement
    runtime: Runtime
    graph: TaskGraph = field(default_factory=TaskGraph)
    _keys: dict[Batch, Key] = field(default_factory=dict)
    _moves: dict[tuple[Key, str], tuple[Key, Work]] = field(default_factory=dict)

    def link(self) -> TaskGraph:
        for batch in dict.fromkeys(self.batches.values()):
            self._keys[batch] = self._new_key(batch.outputs[-1].step.function.__name__)
        for batch in self._keys:
            self._add_batch(batch)
        return self.graph

    def _add_batch(self, batch: Batch) -> None:
        def is_inside(call: Call) -> bool:
            return self.batches.get(call) is batch

        calls, key = in_turn(batch.outputs, is_inside), self._keys[batch]
        if batch.outputs[0].is_barrier:
            sources = self._add_exchange(batch.outputs[0])
        else:
            inputs = dict.fromkeys(c for call in calls for c in call.inputs if not is_inside(c))
            sources = [*dict.fromkeys(map(self._key_of, inputs))]
        work = Work([call.step for call in calls], [call.step.number for call in batch.outputs])
        self._add(key, self._worker_of(calls[-1]), self.runtime.run, work, after=sources)
        if kept := [*filter(is_kept, batch.outputs)]:
            self.graph.kept[key], self.graph.holders[key] = kept, self.graph.workers[key]

    def _key_of(self, call: Call) -> Key:
        if call in self.batches:
            return self._keys[self.batches[call]]
        started, worker = started_as(call), self._worker_of(call)
        assert started is not None
        self.graph.inputs[started.key] = started
        if worker is None or started.worker in (None, worker):
            return started.key
        return self._moved(call, started, worker)

    def _moved(self, call: Call, started: Started, worker: str) -> Key:
        """A block that has a new worker is first parted from those that shared its task, or Dask
        would copy them all."""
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
        """Returns the tasks that offer the barrier's inputs to other workers.

        The scheduler cannot see who reads those. So a last task on each worker depends on them,
        and on the end of every reader.
        """
        offered, reading = self._by_worker(barrier.inputs), self._by_worker(self.readers[barrier])
        offers = [
            self._add(self._new_key("offer"), worker, self.runtime.offer, keys, after=keys)
            for worker, keys in offered.items()
        ]
        ends = [self._signal("has_read", worker, keys) for worker, keys in reading.items()]
        end = self._signal("all_have_read", None, ends)
        self.graph.releases += [
            self._signal("release", worker, [*keys, end]) for worker, keys in offered.items()
        ]
        return offers

    def _by_worker(self, calls: list[Call]) -> dict[str | None, list[Key]]:
        keys: dict[str | None, dict[Key, None]] = defaultdict(dict)
        for call in calls:
            keys[self._worker_of(call)][self._key_of(call)] = None
        return {worker: [*on_worker] for worker, on_worker in keys.items()}

    def _signal(self, name: str, worker: str | None, after: list[Key]) -> Key:
        return self._add(self._new_key(name), worker, _nothing, after=after)

    def _add(
        self, key: Key, worker: str | None, function: Any, *args: Any, after: list[Key]
    ) -> Key:
        self.graph.tasks[key] = Task(key, function, *args, *map(TaskRef, after))
        self.graph.workers[key] = worker
        return key

    def _worker_of(self, call: Call) -> str | None:
        return None if call.home is None else self.placement.thread_of(call.home).worker

    def _new_key(self, name: str) -> Key:
        return f"{name.strip('_')}-{self.runtime.attempt}", next_number()


def _nothing(*results: object) -> None:
    pass
