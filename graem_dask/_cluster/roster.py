"""Which of a cluster's workers get tasks, and whether the work still moves."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from graem_dask._cluster.placement import Worker
from graem_dask._progress import Reporter

OWNER = "graem_dask_runner"  # the annotation that marks a runner's tasks
_PAUSED_POLLS_TO_EXCLUDE = 3  # a shorter pause ends by itself, once garbage is collected


class WorkerStatus(NamedTuple):
    """A worker, as its last heartbeat showed it."""

    is_paused: bool
    tasks: dict[str, int]  # by state

    @staticmethod
    def of(identity: dict[str, Any]) -> "WorkerStatus":
        """Read the status from a worker's entry in the scheduler's `identity()`."""
        task_counts = identity["metrics"].get("task_counts", {})
        return WorkerStatus(identity["status"] == "paused", task_counts)

    @property
    def is_computing(self) -> bool:
        return bool(self.tasks.get("executing") or self.tasks.get("long-running"))

    @property
    def is_busy(self) -> bool:
        """Whether the worker is running a task or fetching a dependency."""
        return self.is_computing or bool(self.tasks.get("flight"))


@dataclass
class Roster:
    """Tracks which workers may get tasks. One is left out if it has too little memory or Dask has
    paused it, unless no other is left.
    """

    reporter: Reporter
    known: dict[str, Worker] = field(default_factory=dict)
    left_out: set[str] = field(default_factory=set)
    _pauses: Counter[str] = field(default_factory=Counter)  # consecutive polls while paused

    def add(self, joined: dict[str, Worker], data_bytes: int) -> None:
        """Register workers that have joined. One with no room for its share of `data_bytes` is left
        out, provided that some other worker can be used.
        """
        self.known |= joined
        threads = sum(w.threads for name, w in self.known.items() if name not in self.left_out)
        usable = [w for name, w in self.known.items() if name not in joined.keys() | self.left_out]
        small = {
            name: worker
            for name, worker in joined.items()
            if not worker.has_room_for(data_bytes * worker.threads / threads)
        }
        if usable or len(small) < len(joined):
            for name, worker in small.items():
                self._leave_out(name, f"its {(worker.memory_limit or 0) / 1e9:.2f} GB are too few")

    def admitted(self, seen: dict[str, WorkerStatus]) -> dict[str, Worker]:
        """Update the roster from one poll, and return the workers that may get tasks.

        Workers that have gone are forgotten, and those paused for several polls running are left
        out.
        """
        self.known = {name: worker for name, worker in self.known.items() if name in seen}
        self._pauses = Counter({n: self._pauses[n] + 1 for n in self.known if seen[n].is_paused})
        if self.known.keys() - self.left_out - self._pauses.keys():
            for name, polls in self._pauses.items():
                if polls >= _PAUSED_POLLS_TO_EXCLUDE and name not in self.left_out:
                    self._leave_out(name, "Dask has paused it for lack of memory")
        return {n: w for n, w in self.known.items() if n not in self.left_out} or self.known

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
            is_misplaced = task.processing_on and task.processing_on.address not in allowed
            is_unplaced = task.state in ("no-worker", "queued")
            if is_misplaced or (is_unplaced and task.worker_restrictions != before):
                moved[key] = "released"
    dask_scheduler.transitions(moved, f"confine-{owner}")
