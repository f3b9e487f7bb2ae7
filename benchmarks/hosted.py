"""A cluster with more workers than this machine has cores, which counts its scheduler's work.

The workers are real and talk over TCP, but share two processes, so that they fit in memory. So the
counts and the scheduler's CPU time mean something, and the workers' memory does not.
"""

import asyncio
import logging
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import dask
from distributed import Client, Scheduler, SchedulerPlugin, Worker

_PROCESSES = 2
_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
# Workers of one process would each take its whole memory for their own.
_CONFIG = {f"distributed.worker.memory.{key}": False for key in ("target", "spill", "pause")} | {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.limit": "1h",
}


class SchedulerWork(NamedTuple):
    tasks: int
    dependencies: int
    cpu_seconds: float

    @staticmethod
    def so_far(client: Client) -> "SchedulerWork":
        return client.run_on_scheduler(_work_so_far)

    def since(self, before: "SchedulerWork") -> "SchedulerWork":
        return SchedulerWork(*(now - then for now, then in zip(self, before, strict=True)))


class _Counter(SchedulerPlugin):
    name = "counter"

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler, self.tasks, self.dependencies = scheduler, 0, 0

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if (start, finish) == ("processing", "memory"):
            self.tasks += 1
            self.dependencies += len(self.scheduler.tasks[key].dependencies)


def _work_so_far(dask_scheduler: Any) -> SchedulerWork:
    counter = dask_scheduler.plugins[_Counter.name]
    return SchedulerWork(counter.tasks, counter.dependencies, time.process_time())


async def _schedule(addresses: Any) -> None:
    async with Scheduler(port=0, dashboard=False, **_LOOPBACK) as scheduler:
        scheduler.add_plugin(_Counter(scheduler))
        addresses.put(scheduler.address)
        await scheduler.finished()


async def _work(address: str, count: int, threads: int) -> None:
    async with AsyncExitStack() as stack:
        options = {"nthreads": threads, "memory_limit": "8GB", **_LOOPBACK}
        workers = [
            await stack.enter_async_context(Worker(address, **options)) for _ in range(count)
        ]
        await asyncio.gather(*(worker.finished() for worker in workers))


def _serve(root: Path, role: Callable[..., Any], *arguments: Any) -> None:
    sys.path.insert(0, str(root))
    logging.disable(logging.WARNING)
    with dask.config.set(_CONFIG):
        asyncio.run(role(*arguments))


@contextmanager
def hosted_cluster(workers: int, root: Path, threads: int = 1) -> Iterator[Client]:
    """The cluster runs the `graem_dask` that is in the folder `root`."""
    context, processes = multiprocessing.get_context("spawn"), []

    def start(*arguments: Any) -> None:
        processes.append(context.Process(target=_serve, args=(root, *arguments), daemon=True))
        processes[-1].start()

    try:
        start(_schedule, addresses := context.Queue())
        address = addresses.get(timeout=120)
        for process in range(_PROCESSES):
            start(_work, address, len(range(process, workers, _PROCESSES)), threads)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=300)
            yield client
    finally:
        for process in reversed(processes):
            process.kill()
            process.join()
