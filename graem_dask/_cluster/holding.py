"""Gets a job its workers from an adaptive cluster, and keeps them until the job ends."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, SchedulerPlugin

from graem_dask._cluster.refs import new_token
from graem_dask._errors import GraemError
from graem_dask._progress import Reporter

_LONG, _SHORT = 1e9, 1e-9  # seconds


class _HoldWorkers(SchedulerPlugin):
    """A scheduler plugin that makes an adaptive cluster scale up to `least` workers and keep them.

    An adaptive cluster starts a thread for each long task that waits. So the client submits
    placeholder tasks that no worker may run, and this plugin reports them as long while there are
    too few workers.

    It removes itself when its client goes, even one that was killed.
    """

    def __init__(self, name: str, client: str, least: int) -> None:
        self.name, self._client, self._least = name, client, least

    async def start(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def valid_workers_downscaling(self, scheduler: Any, workers: list[Any]) -> list[Any]:
        """Return the `workers` that may be retired: all but the `least` that hold the most data."""
        held = sorted(scheduler.workers.values(), key=lambda worker: -worker.nbytes)[: self._least]
        return [worker for worker in workers if worker not in held]

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)

    def _set_demand(self, *_: Any, **__: Any) -> None:
        """Set the placeholder tasks' expected duration: long while workers are lacking, so that the
        cluster scales up, and otherwise negligible.
        """
        if prefix := self._scheduler.task_prefixes.get(self.name):
            lacks_workers = len(self._scheduler.workers) < self._least
            prefix.duration_average = _LONG if lacks_workers else _SHORT

    update_graph = add_worker = remove_worker = _set_demand


@contextmanager
def holding_workers(client: Any, least: int, patience: float, reporter: Reporter) -> Iterator[None]:
    """Wait up to `patience` seconds for `least` workers, and keep an adaptive cluster from retiring
    them until the context ends.
    """
    name = f"graem_workers_{new_token()}"
    client.register_plugin(_HoldWorkers(name, client.id, least))
    demand: list[Any] = []
    try:
        _wait_for_workers(client, name, demand, least, patience, reporter)
        yield
    finally:
        demand.clear()
        if client.status == "running":
            with suppress(OSError):
                remove = client.scheduler.unregister_scheduler_plugin
                client.sync(remove, name=name, callback_timeout=patience)


def _wait_for_workers(
    client: Client, name: str, demand: list[Any], least: int, patience: float, reporter: Reporter
) -> None:
    """Wait until the cluster has `least` workers, or raise after `patience` seconds.

    It adds to `demand` a placeholder task for each thread of those workers, so that an adaptive
    cluster scales up.
    """
    deadline = time.monotonic() + patience
    if len(threads := client.nthreads()) < least:
        reporter.note(f"Waiting up to {patience:g} s for {least} worker(s) to join the scheduler.")
    while True:
        if more := range(len(demand), least * max(threads.values(), default=1)):
            keys = [f"{name}-{number}" for number in more]
            demand += client.map(abs, more, key=keys, resources={"graem-dask-waiting": 1})
        if len(threads) >= least:
            return
        if time.monotonic() > deadline:
            raise GraemError(
                f"after {patience:g} s the scheduler has {len(threads) or 'no'} workers, and "
                f"needs {least}; start some with `dask worker`, or raise --wait"
            )
        time.sleep(0.1)
        threads = client.nthreads()
