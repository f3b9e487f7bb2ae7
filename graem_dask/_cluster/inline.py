"""Runs tasks in this process, with no scheduler. It also works inside another task."""

from collections.abc import Iterator
from typing import Any

import dask
import dask.threaded
from dask.task_spec import DataNode

from graem_dask._cluster.batching import Batching, Readers, is_kept
from graem_dask._cluster.calls import Call, Results, Work, in_turn, run
from graem_dask._cluster.linking import Runtime, TaskGraph, link
from graem_dask._cluster.placement import Worker
from graem_dask._cluster.refs import Key, Started, started_as
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError


class InlineRunner(Runner):
    def __init__(self, threads: int = 1, memory_limit: int | None = None) -> None:
        super().__init__({"inline": Worker(threads, memory_limit)})

    def _submit(self, readers: Readers, batching: Batching) -> list[tuple[Started, list[Call]]]:
        kept = [*filter(is_kept, readers)]
        if {call.home for call in readers} == {0}:
            computed = [_called_in_turn(readers, kept)]
        else:
            runtime = Runtime(self.attempt, run, _offer)
            try:
                computed = self._compute(link(readers, batching, self._placement, runtime))
            except InputError:  # this finds the first fault, which may have caused the others
                computed = [_called_in_turn(readers, kept)]
        found = {number: value for part in computed for number, value in part.items()}
        # Each result is held apart from the others, so that it is freed as soon as it can be.
        return [
            (Started(("result", number), None, Results({number: found[number]})), [call])
            for call in kept
            for number in [call.step.number]
        ]

    def _compute(self, graph: TaskGraph) -> list[Results]:
        given = {key: DataNode(key, started.results) for key, started in graph.inputs.items()}
        if self.threads == 1:
            return dask.get(graph.tasks | given, [*graph.kept])
        return dask.threaded.get(graph.tasks | given, [*graph.kept], num_workers=self.threads)

    def _gather(self, results: list[Any]) -> list[Any]:
        return results

    def _completed(self, results: list[Any]) -> Iterator[Any]:
        return iter(results)


def _called_in_turn(readers: Readers, kept: list[Call]) -> Results:
    """On one block nothing runs side by side, and a graph would cost more than its tasks."""
    steps = [call.step for call in in_turn(kept, readers.__contains__)]
    earlier = filter(None, (started_as(call) for reader in readers for call in reader.inputs))
    given = (started.results for started in earlier)
    return run(Work(steps, [call.step.number for call in kept]), *given)


def _offer(keys: list[Key], *results: Results) -> Results:
    return Results(item for of_task in results for item in of_task.items())
