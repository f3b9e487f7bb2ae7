"""Which worker each home is on. It follows the workers, and moves as few homes as it can."""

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
        limit = self.memory_limit
        return not limit or PROCESS_BYTES + data_bytes <= PAUSING_SHARE * limit


class Thread(NamedTuple):
    """One of a worker's. Dask picks the real thread; this only keeps them all busy."""

    worker: str
    number: int


@dataclass(frozen=True)
class Placement:
    """Homes are dealt in rounds of one to each thread, so any first few of them are spread out."""

    workers: dict[str, Worker]
    is_one_thread: bool = False  # every home is where the first is
    _before: dict[int, Thread] = field(default_factory=dict)
    _dealt: dict[int, Thread] = field(default_factory=dict)

    @cached_property
    def threads(self) -> int:
        return sum(worker.threads for worker in self.workers.values())

    def thread_of(self, home: int) -> Thread:
        home = 0 if self.is_one_thread else home
        if home not in self._dealt:
            self._deal(home - home % self.threads)
        return self._dealt[home]

    def among(self, workers: dict[str, Worker]) -> "Placement":
        return Placement(workers, self.is_one_thread, self._before | self._dealt)

    def _deal(self, first: int) -> None:
        every = (Thread(name, n) for name, w in self.workers.items() for n in range(w.threads))
        free = dict.fromkeys(sorted(every, key=lambda thread: (thread.number, thread.worker)))
        homes, dealt = range(first, first + self.threads), {}
        for home in homes:
            if (thread := self._before.get(home)) in free:
                dealt[home] = thread
                del free[thread]
        unplaced = [home for home in homes if home not in dealt]
        self._dealt.update(dealt | dict(zip(unplaced, free, strict=True)))
