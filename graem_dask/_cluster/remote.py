"""Runs task graphs on a Dask cluster whose workers come and go."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import dask
from distributed import Client, Future, LocalCluster, as_completed

from graem_dask._cluster import admission
from graem_dask._cluster.runner import Key, Runner, TaskGraph, Worker, thread_slots
from graem_dask._errors import GraemError
from graem_dask._store.location import Location

_SECONDS_BETWEEN_LOOKS = 1


class ClusterRunner(Runner):
    def __init__(self, client: Client) -> None:
        workers = client.scheduler_info(n_workers=-1)["workers"].items()
        if not workers:
            raise GraemError("the cluster has no workers; start some, and run again")
        super().__init__(
            {name: Worker(w["nthreads"], w["memory_limit"] or None) for name, w in workers}
        )
        self.client = client
        self.failure: GraemError | None = None  # why `watched` ended the work
        # Only where tasks run follows the workers. What they compute stays as it was planned.
        self._places = list(self._slots)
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
            if joined := [name for name in threads if name not in self._places]:
                admission.check_releases(client, joined)
                admission.check_visible(client, joined, self._needed)
        except GraemError:
            raise
        except Exception:  # a lost connection shows in many ways
            return "the scheduler has not answered"
        spare = thread_slots({name: Worker(threads[name]) for name in joined})
        # A newcomer takes a dead worker's blocks, so that the others' stay where they are.
        places = [
            place if place in threads else spare.pop(0) if spare else None for place in self._places
        ]
        self._places = [*filter(None, places), *spare]
        return None if threads else "the cluster has had no workers"

    def _submit(self, graph: TaskGraph, keys: list[Key]) -> Sequence[Any]:
        if self.failure:
            raise self.failure
        live = self._places
        places = {
            key: [live[home % len(live)]] if live and home is not None else []
            for key, home in graph.homes.items()
        }
        with dask.annotate(workers=places.get, allow_other_workers=True):
            return self.client.get(graph.tasks, keys, sync=False)

    def _gather(self, results: list[Future[Any]]) -> list[Any]:
        return self.client.gather(results)

    def _completed(self, results: list[Future[Any]]) -> Iterator[Any]:
        for future in as_completed(results, loop=self.client.loop):
            yield future if future.status in ("finished", "lost", "pending") else future.result()
