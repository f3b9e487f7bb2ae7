"""Which worker each home is on. It follows the workers, and moves as few homes as it can."""

from collections import Counter
from dataclasses import dataclass, field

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


@dataclass(frozen=True)
class Placement:
    """Homes are dealt in rounds of one to each thread, so any first few of them are spread out."""

    workers: dict[str, Worker]
    _before: dict[int, str] = field(default_factory=dict)
    _dealt: dict[int, str] = field(default_factory=dict)

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self.workers.values())

    def worker_of(self, home: int) -> str:
        if home not in self._dealt:
            self._deal(home - home % self.threads)
        return self._dealt[home]

    def among(self, workers: dict[str, Worker]) -> "Placement":
        return Placement(workers, self._before | self._dealt)

    def _deal(self, first: int) -> None:
        free = Counter({name: worker.threads for name, worker in self.workers.items()})
        homes, dealt = range(first, first + self.threads), {}
        for home in homes:
            if free[name := self._before.get(home, "")]:
                dealt[home] = name
                free[name] -= 1
        turns = sorted(
            (self.workers[name].threads - left + turn, name)
            for name, left in free.items()
            for turn in range(left)
        )
        unplaced = [home for home in homes if home not in dealt]
        self._dealt.update(dealt | dict(zip(unplaced, (name for _, name in turns), strict=True)))
