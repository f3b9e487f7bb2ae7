"""Which calls share a Dask task. Each way gives every call a batch, on the thread of its home."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field

from graem_dask._cluster.calls import Call
from graem_dask._cluster.placement import Placement, Thread
from graem_dask._cluster.refs import started_as

Readers = dict[Call, list[Call]]  # the calls to be made, in order, each with those that read it


@dataclass(eq=False)
class Batch:
    outputs: list[Call] = field(default_factory=list)  # those that are needed outside it


Batching = Callable[[Readers, Placement], dict[Call, Batch]]


def unstarted(wanted: Iterable[Call]) -> Readers:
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
    return bool((ref := call.ref()) and ref.is_kept)


def by_map(readers: Readers, placement: Placement) -> dict[Call, Batch]:
    """A thread's calls of one map take turns in one task, so tasks follow threads, not blocks."""
    return _with_inputs_inside(readers, placement, lambda call: call.group or call)


def by_block(readers: Readers, placement: Placement) -> dict[Call, Batch]:
    """Each block has its own task, so that progress can be counted."""
    return _with_inputs_inside(readers, placement, lambda call: call)


def by_round(readers: Readers, placement: Placement) -> dict[Call, Batch]:
    """A thread does in one task all that it can without waiting for another. That takes the fewest
    round trips, but a task's results travel and are freed together, so it suits small data."""
    rounds: dict[Call, int] = {}
    threads = {call: _thread(call, placement) for call in readers}
    for call, thread in threads.items():
        inputs = [source for source in call.inputs if source in rounds]
        rounds[call] = max(
            (rounds[c] + (not thread or threads[c] != thread) for c in inputs), default=0
        )
    labels = {call: (rounds[call], thread) if thread else call for call, thread in threads.items()}
    return _batches(readers, labels)


def _with_inputs_inside(
    readers: Readers, placement: Placement, label_of: Callable[[Call], Hashable]
) -> dict[Call, Batch]:
    """A call whose readers are all in one task on its own thread runs inside that task."""
    # There, one block's part would wait for the other blocks', and then run alone.
    gathered = {
        call
        for reader in readers
        for parts in reader.lists
        if len({_thread(part, placement) for part in parts}) > 1
        for call in parts
    }
    labels: dict[Call, tuple[Hashable, Thread | None]] = {}
    for call in reversed(readers):
        thread, of_readers = _thread(call, placement), {labels[r] for r in readers[call]}
        labels[call] = label_of(call) if thread else call, thread
        if thread and len(of_readers) == 1 and not (call in gathered or is_kept(call)):
            (label,) = of_readers
            labels[call] = label if label[1] == thread else labels[call]
    # A summand is made at the end of the task that made its inputs, and needs no task of its own.
    for call in readers:
        of_inputs = {labels[source] for source in call.inputs if source in labels}
        if call.is_summand and len(of_inputs) == 1 and not is_kept(call):
            (label,) = of_inputs
            labels[call] = label if label[1] == labels[call][1] else labels[call]
    return _batches(readers, labels)


def _batches(readers: Readers, labels: Mapping[Call, Hashable]) -> dict[Call, Batch]:
    by_label: dict[Hashable, Batch] = defaultdict(Batch)
    batches = {call: by_label[labels[call]] for call in readers}
    for call, batch in batches.items():
        if is_kept(call) or any(batches[reader] is not batch for reader in readers[call]):
            batch.outputs.append(call)
    return batches


def _thread(call: Call, placement: Placement) -> Thread | None:
    return None if call.home is None else placement.thread_of(call.home)
