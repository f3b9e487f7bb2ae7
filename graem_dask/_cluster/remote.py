"""Runs task graphs on a Dask cluster whose workers come and go."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import dask
from distributed import Client, Future, KilledWorker, LocalCluster, as_completed

from graem_dask._cluster import admission
from graem_dask._cluster.linking import link
from graem_dask._cluster.placement import Worker
from graem_dask._cluster.roster import OWNER, Roster, Sighting, confine
from graem_dask._cluster.runner import Key, Ref, Runner
from graem_dask._errors import GraemError, KilledWorkerError
from graem_dask._events import Reporter
from graem_dask._store.location import Location

_SECONDS_BETWEEN_LOOKS = 1
_SECONDS_OF_A_LULL = 30  # beyond --wait: a scheduler may take that long over a big graph


def _described(client: Client, found: dict[str, Any]) -> dict[str, Worker]:
    shares = admission.memory_shares(client, {name: w["host"] for name, w in found.items()})
    limits = {
        name: filter(None, (w["memory_limit"], shares.get(name))) for name, w in found.items()
    }
    return {
        name: Worker(w["nthreads"], min(limits[name], default=None)) for name, w in found.items()
    }


class _Trouble(NamedTuple):
    finding: str
    remedy: str = "mend the cluster"
    grace: float = 0  # seconds, beyond the user's patience


class ClusterRunner(Runner):
    def __init__(self, client: Client, reporter: Reporter | None = None) -> None:
        if not (found := client.scheduler_info(n_workers=-1)["workers"]):
            raise GraemError("the cluster has no workers; start some, and run again")
        self._roster = Roster(reporter or Reporter())
        self._roster.add(_described(client, found), data_bytes=0)
        super().__init__(self._roster.admitted({n: Sighting.of(w) for n, w in found.items()}))
        self.client = client
        self.failure: GraemError | None = None  # why `watched` ended the work
        self.can_grow = client.cluster is None
        self._needed: tuple[Location, ...] = ()
        self._wait: object | None = None  # another for each wait for results
        self._last_look: object = None

    def check_visible(self, *locations: Location) -> None:
        self._needed = locations
        if not isinstance(self.client.cluster, LocalCluster):
            admission.check_visible(self.client, list(self.client.nthreads()), locations)

    def lent(self) -> Any:
        """Not the client's own method: given that, dask-ml retries a killed task for ever."""

        def get(graph: Any, keys: list[Any], **options: Any) -> list[Any]:
            with self._placed({}):
                results = self.client.get(graph, keys, sync=False)
            return self._gather(results)

        return get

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
            elif (seconds := time.monotonic() - last_able) > patience + trouble.grace:
                self.failure = GraemError(
                    f"{trouble.finding} for {seconds:.0f} s; {trouble.remedy}, and run the command "
                    "again"
                )
        if self.failure and not ended.is_set():
            with suppress(Exception):  # this wakes whatever waits for a result
                self.client.close(timeout=1)

    def _look(self, patience: float) -> _Trouble | None:
        """Returns what keeps the work from going on."""
        try:
            seen = self._follow_workers(patience)
        except GraemError:
            raise
        except Exception:  # a lost connection shows in many ways
            return _Trouble("the scheduler has not answered")
        if not seen:
            return _Trouble("the cluster has had no workers")
        before, self._last_look = self._last_look, (self._wait, seen)
        own = {name: seen[name] for name in self.workers if name in seen}
        if self._wait is None:
            return None
        if own and all(worker.is_paused and not worker.is_computing for worker in own.values()):
            finding = f"Dask has paused the worker {next(iter(own))} for lack of memory"
            return _Trouble(finding, self.more_memory)
        if before == self._last_look and not any(worker.is_busy for worker in seen.values()):
            finding = "no worker has taken up the waiting tasks"
            return _Trouble(finding, "look at the scheduler's log", _SECONDS_OF_A_LULL)
        return None

    def _follow_workers(self, patience: float) -> dict[str, Sighting]:
        """Admit new workers, forget dead ones, and take work from those that are left out."""
        client: Any = self.client
        asked = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=patience)
        found, roster = asked["workers"], self._roster
        if joined := {name: own for name, own in found.items() if name not in roster.known}:
            admission.check_releases(client, [*joined])
            admission.check_still_visible(client, [*joined], self._needed)
            roster.add(_described(client, joined), self.data_bytes)
        seen = {name: Sighting.of(own) for name, own in found.items()}
        if (admitted := roster.admitted(seen)) and admitted.keys() != self.workers.keys():
            self._placement, self.have_workers_changed = self._placement.among(admitted), True
        if roster.left_out:
            client.run_on_scheduler(confine, self._token, set(self.workers))
        return seen

    def _placed(self, homes: dict[Key, int | None]) -> AbstractContextManager[None]:
        is_strict = bool(self._roster.left_out)
        anywhere = [*self.workers] * is_strict
        # The scheduler is sent this, so it must not refer to the runner.
        places = {key: [self.worker_of(home)] for key, home in homes.items() if home is not None}
        where = defaultdict(partial(list, anywhere), places).__getitem__
        return dask.annotate(
            workers=where, allow_other_workers=not is_strict, **{OWNER: self._token}
        )

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        self._wait = object()
        try:
            yield
        except KilledWorker as error:
            raise KilledWorkerError(
                f"workers died again and again while running {error.task}, the last of them "
                f"{error.last_worker.address}, most often for lack of memory; {self.more_memory}, "
                "raise --blocks, or add workers"
            ) from None
        finally:
            self._wait = None

    def _submit(self, keys: dict[Ref[Any], Key], wanted: list[Ref[Any]]) -> Sequence[Any]:
        if self.failure:
            raise self.failure
        graph = link(keys, wanted)
        with self._placed(graph.homes):
            return self.client.get(graph.tasks, [keys[ref] for ref in wanted], sync=False)

    def _gather(self, results: list[Future[Any]]) -> list[Any]:
        with self._waiting():
            return self.client.gather(results)

    def _completed(self, results: list[Future[Any]]) -> Iterator[Any]:
        with self._waiting():
            for future in as_completed(results, loop=self.client.loop):
                is_sound = future.status in ("finished", "lost", "pending")
                yield future if is_sound else future.result()
