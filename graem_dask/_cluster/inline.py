"""Runs tasks in this process, with no scheduler. It also works inside another task."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import dask.threaded
from dask.task_spec import DataNode

from graem_dask._cluster.linking import link
from graem_dask._cluster.placement import Worker
from graem_dask._cluster.runner import Key, Ref, Runner, is_list_of_refs, is_record


class InlineRunner(Runner):
    def __init__(self, threads: int = 1, memory_limit: int | None = None) -> None:
        super().__init__({"inline": Worker(threads, memory_limit)})

    def _submit(self, keys: dict[Ref[Any], Key], wanted: list[Ref[Any]]) -> Sequence[Any]:
        if {ref.home for ref in keys if ref.key is None} == {0}:
            return _called_in_turn(keys, wanted)
        graph = link(keys, wanted)
        nodes = graph.tasks | {key: DataNode(key, value) for key, value in graph.started.items()}
        if self.threads == 1:
            return dask.get(nodes, [keys[ref] for ref in wanted])
        return dask.threaded.get(nodes, [keys[ref] for ref in wanted], num_workers=self.threads)

    def _gather(self, results: list[Any]) -> list[Any]:
        return results

    def _completed(self, results: list[Any]) -> Iterator[Any]:
        return iter(results)


def _called_in_turn(keys: dict[Ref[Any], Key], wanted: list[Ref[Any]]) -> list[Any]:
    """On one block nothing runs side by side, and a graph would cost more than its tasks."""
    results = {ref: ref.result for ref in keys if ref.key is not None}
    readers = Counter([*wanted, *(source for ref in keys for source in ref.inputs)])
    pending = wanted[::-1]
    while pending:
        if (ref := pending[-1]) in results:
            pending.pop()
        elif missing := [source for source in ref.inputs if source not in results]:
            pending += missing[::-1]
        else:
            results[ref] = ref.function(*[_filled(argument, results) for argument in ref.args])
            for source in ref.inputs:
                readers[source] -= 1
                if not readers[source]:
                    results[source] = None  # frees it, and it still counts as done
    return [results[ref] for ref in wanted]


def _filled(argument: Any, results: dict[Ref[Any], Any]) -> Any:
    if isinstance(argument, Ref):
        return results[argument]
    if is_record(argument):
        return argument._make([_filled(part, results) for part in argument])
    return [_filled(ref, results) for ref in argument] if is_list_of_refs(argument) else argument
