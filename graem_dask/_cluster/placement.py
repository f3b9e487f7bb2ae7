"""Assigns homes to worker threads. A home is the number, usually a block's, that picks a task's
worker.

When workers come or go, as few homes as possible move.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

PROCESS_BYTES = 370_000_000  # Python, the libraries, the compiler and the allocator's slack
# Of a worker's limit: where Dask by default spills to disk, pauses the worker, and kills it.
SLOW_SHARE, PAUSING_SHARE, FATAL_SHARE = 0.7, 0.8, 0.95


@dataclass(frozen=True)
class Worker:
    threads: int
    memory_limit: int | None = None

    def has_room_for(self, data_bytes: float) -> bool:
        """Whether the worker can hold this much data without Dask pausing it."""
        limit = self.memory_limit
        return not limit or PROCESS_BYTES + data_bytes <= PAUSING_SHARE * limit


class Thread(NamedTuple):
    """A thread slot on a worker. Dask picks the real thread; slots only spread the work evenly."""

    worker: str
    number: int


@dataclass(frozen=True)
class Placement:
    """Assigns homes to threads in rounds of one for each thread, so that any first few homes are
    spread over the workers.
    """

    workers: dict[str, Worker]
    is_one_thread: bool = False  # every home is where the first is
    _before: dict[int, Thread] = field(default_factory=dict)
    _assigned: dict[int, Thread] = field(default_factory=dict)

    @cached_property
    def threads(self) -> int:
        return sum(worker.threads for worker in self.workers.values())

    def thread_of(self, home: int) -> Thread:
        """Return the thread of `home`, assigning its whole round on first use."""
        home = 0 if self.is_one_thread else home
        if home not in self._assigned:
            self._assign_round(home - home % self.threads)
        return self._assigned[home]

    def positions_in(self, workers: dict[str, Worker]) -> "Placement":
        """Return a placement on a new set of workers, which keeps homes where they were if it
        can."""
        return Placement(workers, self.is_one_thread, self._before | self._assigned)

    def _assign_round(self, first: int) -> None:
        """Assign one round of homes, from `first`, one to each thread. A home keeps its previous
        thread if that is still free.
        """
        slots = (Thread(name, n) for name, w in self.workers.items() for n in range(w.threads))
        free = dict.fromkeys(sorted(slots, key=lambda thread: (thread.number, thread.worker)))
        homes, unmoved = range(first, first + self.threads), {}
        for home in homes:
            if (thread := self._before.get(home)) in free:
                unmoved[home] = thread
                del free[thread]
        unplaced = [home for home in homes if home not in unmoved]
        self._assigned.update(unmoved | dict(zip(unplaced, free, strict=True)))
