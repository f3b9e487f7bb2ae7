"""Runs tasks in this process, with no scheduler. It also works inside another task."""

from collections.abc import Iterator
from typing import Any

import dask
import dask.threaded
from dask.task_spec import DataNode

from graem_dask._cluster.batching import Batching, Readers, is_kept
from graem_dask._cluster.calls import Call, Results, Work, depth_first, run
from graem_dask._cluster.linking import Runtime, TaskGraph, link
from graem_dask._cluster.placement import Worker
from graem_dask._cluster.refs import Key, Started, started_as
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError


class InlineRunner(Runner):
    def __init__(self, threads: int = 1, memory_limit: int | None = None) -> None:
        super().__init__({"inline": Worker(threads, memory_limit)})

    def _submit(self, readers: Readers, batching: Batching) -> list[tuple[Started, list[Call]]]:
        """Compute the calls at once, and return each kept call with its result."""
        kept = [*filter(is_kept, readers)]
        if {call.home for call in readers} == {0}:
            computed = [_run_serially(readers, kept)]
        else:
            runtime = Runtime(self.attempt, run, _offer)
            try:
                computed = self._compute(link(readers, batching, self._placement, runtime))
            except InputError:  # a serial rerun raises the first fault, the likely cause
                computed = [_run_serially(readers, kept)]
        found = {number: value for part in computed for number, value in part.items()}
        # Each result is held apart from the others, so that it is freed as soon as it can be.
        return [
            (Started(("result", number), None, Results({number: found[number]})), [call])
            for call in kept
            for number in [call.step.number]
        ]

    def _compute(self, graph: TaskGraph) -> list[Results]:
        """Run `graph` with Dask's synchronous or threaded scheduler, and return the kept
        results."""
        given = {key: DataNode(key, started.results) for key, started in graph.inputs.items()}
        if self.threads == 1:
            return dask.get(graph.tasks | given, [*graph.kept])
        return dask.threaded.get(graph.tasks | given, [*graph.kept], num_workers=self.threads)

    def _gather(self, results: list[Any]) -> list[Any]:
        return results

    def _completed(self, results: list[Any]) -> Iterator[Any]:
        return iter(results)


def _run_serially(readers: Readers, kept: list[Call]) -> Results:
    """Make the calls one after another with no Dask graph, and return the `kept` results.

    With one block nothing runs in parallel, and a graph would cost more than its tasks.
    """
    steps = [call.step for call in depth_first(kept, readers.__contains__)]
    earlier = filter(None, (started_as(call) for reader in readers for call in reader.inputs))
    given = (started.results for started in earlier)
    return run(Work(steps, [call.step.number for call in kept]), *given)


def _offer(keys: list[Key], *results: Results) -> Results:
    """Merge tasks' results. In one process they are passed on as they are, not as addresses."""
    return Results(item for of_task in results for item in of_task.items())
