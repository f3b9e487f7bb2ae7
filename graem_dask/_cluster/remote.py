"""Runs task graphs on a Dask cluster whose workers come and go."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import dask
from distributed import Client, Future, LocalCluster, as_completed

from graem_dask._cluster import admission
from graem_dask._cluster.placement import Worker
from graem_dask._cluster.runner import Key, Runner, TaskGraph
from graem_dask._errors import GraemError
from graem_dask._store.location import Location

_SECONDS_BETWEEN_LOOKS = 1


def _workers(client: Client) -> dict[str, Worker]:
    found = client.scheduler_info(n_workers=-1)["workers"]
    shares = admission.memory_shares(client, {name: w["host"] for name, w in found.items()})
    limits = {
        name: filter(None, (w["memory_limit"], shares.get(name))) for name, w in found.items()
    }
    return {
        name: Worker(w["nthreads"], min(limits[name], default=None)) for name, w in found.items()
    }


class ClusterRunner(Runner):
    def __init__(self, client: Client) -> None:
        if not (workers := _workers(client)):
            raise GraemError("the cluster has no workers; start some, and run again")
        super().__init__(workers)
        self.client = client
        self.failure: GraemError | None = None  # why `watched` ended the work
        self.can_grow = client.cluster is None
        self._needed: tuple[Location, ...] = ()

    def check_visible(self, *locations: Location) -> None:
        self._needed = locations
        if not isinstance(self.client.cluster, LocalCluster):
            admission.check_visible(self.client, list(self.client.nthreads()), locations)

    @contextmanager
    def lent(self) -> Iterator[Any]:
        with self.client.as_current():
            yield self.client

    @contextmanager
    def watched(self, patience: float) -> Iterator[None]:
        """Follow the workers. Dask would wait for ever on a cluster that has lost them all."""
        ended = threading.Event()
        threading.Thread(target=self._watch, args=(patience, ended), daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def _watch(self, patience: float, ended: threading.Event) -> None:
        last_able = time.monotonic()
        while not (self.failure or ended.wait(_SECONDS_BETWEEN_LOOKS)):
            try:
                trouble = self._look(patience)
            except GraemError as error:
                self.failure = error
                break
            if trouble is None:
                last_able = time.monotonic()
            elif time.monotonic() - last_able > patience:
                self.failure = GraemError(
                    f"{trouble} for {patience:g} s; mend the cluster, and run the command again"
                )
        if self.failure and not ended.is_set():
            with suppress(Exception):  # this wakes whatever waits for a result
                self.client.close(timeout=1)

    def _look(self, patience: float) -> str | None:
        """Admit new workers, and forget dead ones. Returns what keeps the work from going on."""
        client: Any = self.client
        try:
            threads = client.sync(client.scheduler.ncores, callback_timeout=patience)
            if joined := [name for name in threads if name not in self.workers]:
                admission.check_releases(client, joined)
                admission.check_visible(client, joined, self._needed)
            if threads.keys() != self.workers.keys() and (workers := _workers(client)):
                admitted = {name: worker for name, worker in workers.items() if name in threads}
                self._placement = self._placement.among(admitted or self.workers)
        except GraemError:
            raise
        except Exception:  # a lost connection shows in many ways
            return "the scheduler has not answered"
        return None if threads else "the cluster has had no workers"

    def _submit(self, graph: TaskGraph, keys: list[Key]) -> Sequence[Any]:
        if self.failure:
            raise self.failure
        homes = graph.homes.items()
        places = {key: [] if home is None else [self.worker_of(home)] for key, home in homes}
        with dask.annotate(workers=places.get, allow_other_workers=True):
            return self.client.get(graph.tasks, keys, sync=False)

    def _gather(self, results: list[Future[Any]]) -> list[Any]:
        return self.client.gather(results)

    def _completed(self, results: list[Future[Any]]) -> Iterator[Any]:
        for future in as_completed(results, loop=self.client.loop):
            yield future if future.status in ("finished", "lost", "pending") else future.result()
