"""Adds up the blocks' results: first on each thread, and then by a tree."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from graem_dask._cluster.placement import Thread
from graem_dask._cluster.refs import Ref, is_record, result_of
from graem_dask._cluster.runner import Runner

T = TypeVar("T")

FEW_PARTS = 8  # which one task, or the client, may as well read for itself
_BRANCHES = 16


def partial_sums(runner: Runner, parts: Iterable[Ref[T]]) -> list[Ref[T]]:
    """A few results with the same sum. How many depends only on the number of parts, as a journal
    requires."""
    if len(parts := list(parts)) <= FEW_PARTS:
        return parts
    level = [*sums_by_thread(runner, parts, object()).values()]
    while len(level) > _BRANCHES:
        firsts = range(0, len(level), _BRANCHES)
        level = [sum_at_first(runner, level[first : first + _BRANCHES]) for first in firsts]
    return [sum_at_first(runner, level)]


def to_be_summed(runner: Runner, parts: Iterable[Ref[T]]) -> list[T]:
    """The same, as an argument for tasks that finish the sum."""
    return result_of(partial_sums(runner, parts))


def fetch_sum(runner: Runner, parts: Iterable[Ref[T]], keep: Iterable[Ref[Any]] = ()) -> T:
    return added(runner.fetch(partial_sums(runner, parts), keep))


def fetch_sums(
    runner: Runner, groups: Iterable[Iterable[Ref[Any]]], keep: Iterable[Ref[Any]] = ()
) -> list[Any]:
    """Several sums from one graph. That of no parts is None."""
    partial = runner.fetch_groups([partial_sums(runner, parts) for parts in groups], keep)
    return [added(parts) if parts else None for parts in partial]


def sums_by_thread(runner: Runner, parts: Iterable[Ref[T]], group: object) -> dict[Thread, Ref[T]]:
    """A thread adds each part as it makes it, and so holds two at a time."""
    by_thread: dict[Thread, list[Ref[T]]] = defaultdict(list)
    for part in parts:
        by_thread[runner.thread_of(part.home or 0)].append(part)

    def add(total: Ref[T], part: Ref[T]) -> Ref[T]:
        return runner.task(added, result_of([total, part]), home=total.home, group=group)

    return {thread: functools.reduce(add, some) for thread, some in by_thread.items()}


def sum_at_first(runner: Runner, parts: list[Ref[T]]) -> Ref[T]:
    """Their sum, where the first part is."""
    return runner.task(added, result_of(parts), home=parts[0].home)


def added(parts: Sequence[T]) -> T:
    """Of numbers or arrays; or of tuples of those, field by field."""
    terms: Sequence[Any] = parts
    total: Any
    if not isinstance(first := terms[0], tuple):
        total = sum(terms[1:], first)
    else:
        fields = map(added, zip(*terms, strict=True))
        total = type(first)(*fields) if is_record(first) else tuple(fields)
    return total
