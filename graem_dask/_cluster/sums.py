"""Adds up the blocks' results: on each thread, then on each worker, and then by a tree."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar, cast

from graem_dask._cluster.placement import Thread
from graem_dask._cluster.refs import Ref, is_record, result_of
from graem_dask._cluster.runner import Runner

T = TypeVar("T")

FEW_PARTS = 8  # which one task, or the client, may as well read for itself
_BRANCHES = 16


def partial_sums(runner: Runner, parts: Iterable[Ref[T]]) -> list[Ref[T]]:
    """Describe a tree reduction of `parts`, and return a few results with the same sum.

    How many depends only on the number of parts, as replay from a journal requires.
    """
    if len(parts := list(parts)) <= FEW_PARTS:
        return parts
    for part in parts:
        part.call.is_summand = True
    level = sums_by_worker(runner, parts, object())
    while len(level) > _BRANCHES:
        firsts = range(0, len(level), _BRANCHES)
        level = [sum_at_first(runner, level[first : first + _BRANCHES]) for first in firsts]
    return [sum_at_first(runner, level)]


def to_be_summed(runner: Runner, parts: Iterable[Ref[T]]) -> list[T]:
    """Return `partial_sums` of the parts, as an argument for tasks that finish the sum."""
    return result_of(partial_sums(runner, parts))


def fetch_sum(runner: Runner, parts: Iterable[Ref[T]], keep: Iterable[Ref[Any]] = ()) -> T:
    """Add up `parts` on the workers, and return the total. `keep` is started in the same graph."""
    return added(runner.fetch(partial_sums(runner, parts), keep))


def fetch_sums(
    runner: Runner, groups: Iterable[Iterable[Ref[Any]]], keep: Iterable[Ref[Any]] = ()
) -> list[Any]:
    """Return the sum of each group of parts, from one graph. That of an empty group is None."""
    partial = runner.fetch_groups([partial_sums(runner, parts) for parts in groups], keep)
    return [added(parts) if parts else None for parts in partial]


def sums_by_worker(runner: Runner, parts: Iterable[Ref[T]], group: object) -> list[Ref[T]]:
    """Describe one sum of `parts` for each worker. A thread adds each part as it makes it, and so
    holds only two at a time.
    """
    by_worker: dict[str, dict[Thread, Ref[T]]] = defaultdict(dict)
    for part in parts:
        thread = runner.thread_of(part.home or 0)
        if total := by_worker[thread.worker].get(thread):
            part = runner.task(added, result_of([total, part]), home=total.home, group=group)
            part.call.is_summand = total.call.is_summand
        by_worker[thread.worker][thread] = part
    return [sum_at_first(runner, [*totals.values()]) for totals in by_worker.values()]


def sum_at_first(runner: Runner, parts: list[Ref[T]]) -> Ref[T]:
    """Describe the sum of `parts`, on the worker of the first."""
    return runner.task(added, result_of(parts), home=parts[0].home)


def added(parts: Sequence[T]) -> T:
    """Return the sum of numbers or arrays, or of tuples of those field by field."""
    terms: Any = parts
    if not isinstance(terms[0], tuple):
        return sum(terms[1:], terms[0])
    fields = map(added, zip(*terms, strict=True))
    return cast(T, type(terms[0])(*fields) if is_record(terms[0]) else tuple(fields))
