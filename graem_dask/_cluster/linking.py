"""Turns described tasks into a Dask graph, with as few steps through the scheduler as can be."""

import operator
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from dask.task_spec import List, Task, TaskRef

from graem_dask._cluster.runner import Key, Ref, is_list_of_refs, is_record, refs_in

_DEEPEST_FUSION = 8


@dataclass
class TaskGraph:
    tasks: dict[Key, Task] = field(default_factory=dict)
    homes: dict[Key, int | None] = field(default_factory=dict)
    started: dict[Key, Any] = field(default_factory=dict)  # the results that the tasks build on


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
        if is_list_of_refs(argument):
            # Fused, one block's part would wait for the other blocks', and then run alone.
            depth = depth if len({ref.home for ref in argument}) == 1 else _DEEPEST_FUSION
            return List(*(self._linked(ref, reader, depth) for ref in argument))
        if is_record(argument) and refs_in((argument,)):
            return Task(None, type(argument), *(self._linked(f, reader, depth) for f in argument))
        if not isinstance(argument, Ref):
            return argument
        is_at_home = argument.home == reader.home is not None
        if argument in self.private and is_at_home and depth < _DEEPEST_FUSION:
            self.fused.add(argument)
            return self.task(argument, depth + 1)
        return TaskRef(self.keys[argument])


def link(keys: dict[Ref[Any], Key], wanted: list[Ref[Any]]) -> TaskGraph:
    readers = Counter(source for ref in keys for source in ref.inputs)
    private = {ref for ref, count in readers.items() if count == 1 and ref.key is None} - {*wanted}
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
