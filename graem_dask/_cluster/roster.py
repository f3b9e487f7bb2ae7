"""Which of a cluster's workers get tasks, and whether the work still moves."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from graem_dask._cluster.placement import Worker
from graem_dask._progress import Reporter

OWNER = "graem_dask_runner"  # the annotation that marks a runner's tasks
_LOOKS_OF_A_PAUSE = 3  # a shorter one ends by itself, once garbage is collected


class WorkerStatus(NamedTuple):
    """A worker, as its last heartbeat showed it."""

    is_paused: bool
    tasks: dict[str, int]  # by state

    @staticmethod
    def of(identity: dict[str, Any]) -> "WorkerStatus":
        return WorkerStatus(
            identity["status"] == "paused", identity["metrics"].get("task_counts", {})
        )

    @property
    def is_computing(self) -> bool:
        return bool(self.tasks.get("executing") or self.tasks.get("long-running"))

    @property
    def is_busy(self) -> bool:
        return self.is_computing or bool(self.tasks.get("flight"))


@dataclass
class Roster:
    """A worker is left out if it is too small or Dask has paused it, unless no other is left."""

    reporter: Reporter
    known: dict[str, Worker] = field(default_factory=dict)
    left_out: set[str] = field(default_factory=set)
    _pauses: Counter[str] = field(default_factory=Counter)  # in looks

    def add(self, joined: dict[str, Worker], data_bytes: int) -> None:
        self.known |= joined
        threads = sum(own.threads for name, own in self.known.items() if name not in self.left_out)
        roomy = [w for name, w in self.known.items() if name not in joined.keys() | self.left_out]
        small = {
            name: own
            for name, own in joined.items()
            if not own.has_room_for(data_bytes * own.threads / threads)
        }
        if roomy or len(small) < len(joined):
            for name, own in small.items():
                self._leave_out(name, f"its {(own.memory_limit or 0) / 1e9:.2f} GB are too few")

    def admitted(self, seen: dict[str, WorkerStatus]) -> dict[str, Worker]:
        self.known = {name: own for name, own in self.known.items() if name in seen}
        self._pauses = Counter({n: self._pauses[n] + 1 for n in self.known if seen[n].is_paused})
        if self.known.keys() - self.left_out - self._pauses.keys():
            for name, looks in self._pauses.items():
                if looks >= _LOOKS_OF_A_PAUSE and name not in self.left_out:
                    self._leave_out(name, "Dask has paused it for lack of memory")
        return {n: own for n, own in self.known.items() if n not in self.left_out} or self.known

    def _leave_out(self, name: str, cause: str) -> None:
        self.left_out.add(name)
        self.reporter.warn(f"the worker {name} is left out, since {cause}")


def confine(owner: str, allowed: set[str], dask_scheduler: Any) -> None:
    """On the scheduler: hold a runner's tasks to these workers, and move those that are elsewhere.

    A paused worker keeps its tasks, and those of a worker that has gone would wait for ever.
    """
    moved = {}
    for key, task in dask_scheduler.tasks.items():
        if (task.annotations or {}).get(OWNER) == owner:
            before = task.worker_restrictions
            task.worker_restrictions = allowed.intersection(before or ()) or set(allowed)
            is_astray = task.processing_on and task.processing_on.address not in allowed
            is_unplaced = task.state in ("no-worker", "queued")
            if is_astray or (is_unplaced and task.worker_restrictions != before):
                moved[key] = "released"
    dask_scheduler.transitions(moved, f"confine-{owner}")
