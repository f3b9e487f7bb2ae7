"""Strategies for fusing calls into Dask tasks.

Each strategy maps every call to a `Batch`, which becomes one task on the thread of the calls' home
(the number that picks their worker).
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field

from graem_dask._cluster.calls import Call
from graem_dask._cluster.placement import Placement, Thread
from graem_dask._cluster.refs import started_as

Readers = dict[Call, list[Call]]  # each call to be made, in order, with its dependents


@dataclass(eq=False)
class Batch:
    """A group of calls that run as one Dask task."""

    outputs: list[Call] = field(default_factory=list)  # the calls whose results leave the task


Batching = Callable[[Readers, Placement], dict[Call, Batch]]


def unstarted(wanted: Iterable[Call]) -> Readers:
    """Return the `wanted` calls and all their ancestors that have no live result, in dependency
    order, each mapped to the calls that read it.
    """
    readers: Readers = {call: [] for call in wanted}
    pending = [*readers]
    while pending:
        reader = pending.pop()
        for call in reader.inputs:
            if call in readers:
                readers[call].append(reader)
            elif not started_as(call):
                readers[call] = [reader]
                pending.append(call)
    return dict(sorted(readers.items(), key=lambda item: item[0].step.number))


def is_kept(call: Call) -> bool:
    """Whether the call's result must stay in memory, because a live Ref asks for that."""
    return bool((ref := call.ref()) and ref.is_kept)


def by_map(readers: Readers, placement: Placement) -> dict[Call, Batch]:
    """Fuse the calls of one map that fall on one thread, so that the number of tasks grows with
    threads and not with blocks.
    """
    return _fused_with_inputs(readers, placement, lambda call: call.group or call)


def by_block(readers: Readers, placement: Placement) -> dict[Call, Batch]:
    """Give each block its own task, so that progress can be counted."""
    return _fused_with_inputs(readers, placement, lambda call: call)


def by_round(readers: Readers, placement: Placement) -> dict[Call, Batch]:
    """Fuse all the calls that a thread can make without waiting for another thread.

    That takes the fewest round trips, but a task's results travel and are freed together, so it
    suits small data.
    """
    rounds: dict[Call, int] = {}
    threads = {call: _thread(call, placement) for call in readers}
    for call, thread in threads.items():
        inputs = [source for source in call.inputs if source in rounds]
        rounds[call] = max(
            (rounds[c] + (not thread or threads[c] != thread) for c in inputs), default=0
        )
    labels = {call: (rounds[call], thread) if thread else call for call, thread in threads.items()}
    return _batches(readers, labels)


def _fused_with_inputs(
    readers: Readers, placement: Placement, label_of: Callable[[Call], Hashable]
) -> dict[Call, Batch]:
    """Batch the calls that share a label and a thread. A call whose readers are all in one batch on
    its thread is fused into that batch too.
    """
    # Inputs gathered from several threads are not fused into their reader: there, one block's call
    # would wait for those of the other blocks, and then run alone.
    gathered = {
        call
        for reader in readers
        for parts in reader.lists
        if len({_thread(part, placement) for part in parts}) > 1
        for call in parts
    }
    labels: dict[Call, tuple[Hashable, Thread | None]] = {}
    for call in reversed(readers):
        thread, reader_labels = _thread(call, placement), {labels[r] for r in readers[call]}
        labels[call] = label_of(call) if thread else call, thread
        if thread and len(reader_labels) == 1 and not (call in gathered or is_kept(call)):
            (label,) = reader_labels
            labels[call] = label if label[1] == thread else labels[call]
    # A summand is made at the end of the task that made its inputs, and needs no task of its own.
    for call in readers:
        input_labels = {labels[source] for source in call.inputs if source in labels}
        if call.is_summand and len(input_labels) == 1 and not is_kept(call):
            (label,) = input_labels
            labels[call] = label if label[1] == labels[call][1] else labels[call]
    return _batches(readers, labels)


def _batches(readers: Readers, labels: Mapping[Call, Hashable]) -> dict[Call, Batch]:
    """Make one Batch for each distinct label, and return each call's. A batch's outputs are the
    calls that are kept, or read by another batch.
    """
    by_label: dict[Hashable, Batch] = defaultdict(Batch)
    batches = {call: by_label[labels[call]] for call in readers}
    for call, batch in batches.items():
        if is_kept(call) or any(batches[reader] is not batch for reader in readers[call]):
            batch.outputs.append(call)
    return batches


def _thread(call: Call, placement: Placement) -> Thread | None:
    return None if call.home is None else placement.thread_of(call.home)
