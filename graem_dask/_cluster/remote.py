"""Runs task graphs on a Dask cluster whose workers come and go."""

import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask
from distributed import Client, Future, KilledWorker, LocalCluster, as_completed

from graem_dask._cluster import admission, peers
from graem_dask._cluster.batching import Batching, Readers, by_map, by_round
from graem_dask._cluster.calls import Call
from graem_dask._cluster.linking import Runtime, link
from graem_dask._cluster.outboxes import Disk
from graem_dask._cluster.packing import Packer, run_packed
from graem_dask._cluster.placement import Worker
from graem_dask._cluster.refs import Key, Started, new_token
from graem_dask._cluster.roster import OWNER, Roster, WorkerStatus, confine
from graem_dask._cluster.runner import Runner
from graem_dask._errors import ExchangeError, GraemError, InputError, KilledWorkerError
from graem_dask._progress import Reporter
from graem_dask._store.location import Location

_SECONDS_OF_A_LULL = 30  # beyond --wait: a scheduler may take that long over a big graph
_MOST_ATTEMPTS = 5  # at one step


def _staying(found: dict[str, Any]) -> dict[str, Any]:
    """A worker that is being retired takes no more tasks."""
    return {name: worker for name, worker in found.items() if "closing" not in worker["status"]}


def _described(client: Client, found: dict[str, Any]) -> dict[str, Worker]:
    shares = admission.memory_shares(client, {name: w["host"] for name, w in found.items()})
    limits = {
        name: filter(None, (w["memory_limit"], shares.get(name))) for name, w in found.items()
    }
    return {
        name: Worker(w["nthreads"], min(limits[name], default=None)) for name, w in found.items()
    }


class _Stall(NamedTuple):
    finding: str
    remedy: str = "mend the cluster"
    grace: float = 0  # seconds, beyond the user's patience


class _Hold(NamedTuple):
    """Futures that no Ref may have, but that Dask must not yet forget."""

    until: list[Future[Any]]  # tasks that must end first
    results: list[Future[Any]]

    @property
    def is_over(self) -> bool:
        return all(future.done() for future in self.until)


class ClusterRunner(Runner):
    _sources = peers.PeerSources

    def __init__(self, client: Client, reporter: Reporter | None = None) -> None:
        if not (found := _staying(client.scheduler_info(n_workers=-1)["workers"])):
            raise GraemError("the cluster has no workers; start some, and run again")
        self._roster = Roster(reporter or Reporter())
        self._roster.add(_described(client, found), data_bytes=0)
        super().__init__(self._roster.admitted({n: WorkerStatus.of(w) for n, w in found.items()}))
        self.client = client
        self.failure: GraemError | None = None  # why `watched` ended the work
        self.can_grow = client.cluster is None
        self._needed: tuple[Location, ...] = ()
        self._wait: object | None = None  # another for each wait for results
        self._last_look: object = None
        self._owner = self.attempt  # marks the tasks of every attempt
        self._looking = threading.Lock()
        self._holds: list[_Hold] = []

    def check_visible(self, *locations: Location) -> None:
        self._needed = locations
        if not isinstance(self.client.cluster, LocalCluster):
            admission.check_visible(self.client, list(self.client.nthreads()), locations)

    @contextmanager
    def on_one_thread(self) -> Iterator[None]:
        def place(is_one_thread: bool) -> None:
            with self._looking:
                self._placement = replace(self._placement, is_one_thread=is_one_thread)
            self._batching = by_round if is_one_thread else by_map

        place(is_one_thread=True)
        try:
            yield
        finally:
            place(is_one_thread=False)

    def disk(self, scratch: Location) -> AbstractContextManager[Disk]:  # type: ignore[override]
        return super().disk(scratch) if scratch.is_local else nullcontext(peers.local_folder)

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

    @property
    def _seconds_between_looks(self) -> float:
        """A look costs the scheduler a report on every worker."""
        return min(max(1, len(self.workers) / 16), 10)

    def _watch(self, patience: float, ended: threading.Event) -> None:
        last_able = time.monotonic()
        while not (self.failure or ended.wait(self._seconds_between_looks)):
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

    def _look(self, patience: float) -> _Stall | None:
        """Returns what keeps the work from going on."""
        try:
            with self._looking:
                seen = self._follow_workers(patience)
        except GraemError:
            raise
        except Exception:  # a lost connection shows in many ways
            return _Stall("the scheduler has not answered")
        if not seen:
            return _Stall("the cluster has had no workers")
        before, self._last_look = self._last_look, (self._wait, seen)
        own = {name: seen[name] for name in self.workers if name in seen}
        if self._wait is None:
            return None
        if own and all(worker.is_paused and not worker.is_computing for worker in own.values()):
            finding = f"Dask has paused the worker {next(iter(own))} for lack of memory"
            return _Stall(finding, self.more_memory)
        if before == self._last_look and not any(worker.is_busy for worker in seen.values()):
            finding = "no worker has taken up the waiting tasks"
            return _Stall(finding, "look at the scheduler's log", _SECONDS_OF_A_LULL)
        return None

    def _follow_workers(self, patience: float | None) -> dict[str, WorkerStatus]:
        """Admit new workers, forget dead ones, and take work from those that are left out."""
        client: Any = self.client
        asked = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=patience)
        found, roster = _staying(asked["workers"]), self._roster
        if joined := {name: own for name, own in found.items() if name not in roster.known}:
            admission.check_releases(client, [*joined])
            admission.check_still_visible(client, [*joined], self._needed)
            roster.add(_described(client, joined), self.data_bytes)
        seen = {name: WorkerStatus.of(own) for name, own in found.items()}
        admitted = roster.admitted(seen)
        if is_change := admitted and admitted.keys() != self.workers.keys():
            self._placement, self.have_workers_changed = self._placement.among(admitted), True
        # A graph that was on its way to the scheduler may still name a worker that has gone.
        is_stuck = (
            self.have_workers_changed and self._wait and not any(w.is_busy for w in seen.values())
        )
        if is_change or is_stuck or roster.left_out:
            client.run_on_scheduler(confine, self._owner, set(self.workers))
        return seen

    def _placed(self, workers: dict[Key, str | None]) -> AbstractContextManager[None]:
        """Strictly: a stolen task would copy its block, and leave its rows where none looks."""
        anywhere = [*self.workers] * bool(self._roster.left_out)
        # The scheduler is sent this, so it must not refer to the runner.
        places = {key: [worker] for key, worker in workers.items() if worker}
        where = defaultdict(partial(list, anywhere), places).__getitem__
        return dask.annotate(workers=where, **{OWNER: self._owner})

    @contextmanager
    def _waiting(self, results: list[Future[Any]]) -> Iterator[None]:
        self._wait = object()
        try:
            yield
        except InputError:  # the first fault may have caused the others
            for future in results:
                if first := future.exception():
                    raise first from None
            raise
        except KilledWorker as error:
            raise KilledWorkerError(
                f"workers died again and again while running {error.task}, the last of them "
                f"{error.last_worker.address}, most often for lack of memory; {self.more_memory}, "
                "raise --blocks, or add workers"
            ) from None
        finally:
            self._wait = None
            self._holds = [hold for hold in self._holds if not hold.is_over]

    def _submit(self, readers: Readers, batching: Batching) -> list[tuple[Started, list[Call]]]:
        if self.failure:
            raise self.failure
        runtime = Runtime(self.attempt, run_packed, peers.offer, Packer())
        graph = link(readers, batching, self._placement, runtime)
        with self._placed(graph.workers):
            futures = self.client.get(graph.tasks, [*graph.kept, *graph.releases], sync=False)
        known = {key: started.results for key, started in graph.inputs.items()}
        known |= zip(graph.kept, futures, strict=False)
        self._holds.append(_Hold(futures[len(graph.kept) :], []))
        if graph.offered:
            self._holds.append(_Hold(futures, [known[key] for key in graph.offered]))
        return [
            (Started(key, graph.holders[key], future), calls)
            for (key, calls), future in zip(graph.kept.items(), futures, strict=False)
        ]

    def _give_up(self, error: ExchangeError, failures: int) -> None:
        if failures >= _MOST_ATTEMPTS:
            raise GraemError(
                f"an exchange of rows failed {failures} times running, at last since {error}; "
                f"check that workers can reach each other, and if they die, {self.more_memory}"
            ) from None
        self._roster.reporter.note(f"Going back to the last checkpoint, since {error}.")
        self._started, given_up = weakref.WeakSet(), [*self._started]
        held = (future for hold in self._holds for future in (*hold.until, *hold.results))
        for future in (*held, *(started.results for started in given_up)):
            future.release()
        for started in given_up:
            started.results = None
        self.attempt, self._holds = new_token(), []
        with self._looking:
            self._follow_workers(None)

    def _gather(self, results: list[Future[Any]]) -> list[Any]:
        with self._waiting(results):
            return self.client.gather(results)

    def _completed(self, results: list[Future[Any]]) -> Iterator[Any]:
        with self._waiting(results):
            for future in as_completed(results, loop=self.client.loop):
                is_sound = future.status in ("finished", "lost", "pending")
                yield future if is_sound else future.result()
