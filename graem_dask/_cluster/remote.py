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

_IDLE_GRACE_SECONDS = 30  # beyond --wait: a scheduler may take that long over a big graph
_MOST_ATTEMPTS = 5  # at one step


def _not_retiring(found: dict[str, Any]) -> dict[str, Any]:
    """Return the scheduler's records of workers, less those that are being retired and so take no
    more tasks.
    """
    return {name: worker for name, worker in found.items() if "closing" not in worker["status"]}


def _worker_resources(client: Client, found: dict[str, Any]) -> dict[str, Worker]:
    """Return each worker's threads and memory limit: the lower of Dask's limit and its share of a
    cgroup's.
    """
    shares = admission.memory_shares(client, {name: w["host"] for name, w in found.items()})
    workers = {}
    for name, info in found.items():
        limits = filter(None, (info["memory_limit"], shares.get(name)))
        workers[name] = Worker(info["nthreads"], min(limits, default=None))
    return workers


class _Stall(NamedTuple):
    """A reason why the work cannot go on, and what the user can do about it."""

    finding: str
    remedy: str = "mend the cluster"
    grace: float = 0  # seconds, beyond the user's patience


class _Hold(NamedTuple):
    """Futures that Dask must keep until some tasks end, even if no Ref holds them."""

    until: list[Future[Any]]  # tasks that must end first
    results: list[Future[Any]]


class ClusterRunner(Runner):
    """Runs tasks on a distributed cluster, adapting to workers that join, die or are paused."""

    _sources = peers.PeerSources

    def __init__(self, client: Client, reporter: Reporter | None = None) -> None:
        if not (found := _not_retiring(client.scheduler_info(n_workers=-1)["workers"])):
            raise GraemError("the cluster has no workers; start some, and run again")
        self._roster = Roster(reporter or Reporter())
        self._roster.add(_worker_resources(client, found), data_bytes=0)
        super().__init__(self._roster.admitted({n: WorkerStatus.of(w) for n, w in found.items()}))
        self.client = client
        self.failure: GraemError | None = None  # why `watched` ended the work
        self.can_grow = client.cluster is None
        self._needed: tuple[Location, ...] = ()
        self._wait_token: object | None = None  # a new object for each wait for results
        self._last_poll: object = None
        self._owner = self.attempt  # marks the tasks of every attempt
        self._poll_lock = threading.Lock()
        self._holds: list[_Hold] = []

    def check_visible(self, *locations: Location) -> None:
        """Refuse locations that a worker cannot see, and remember them for workers that join."""
        self._needed = locations
        if not isinstance(self.client.cluster, LocalCluster):
            admission.check_visible(self.client, list(self.client.nthreads()), locations)

    @contextmanager
    def on_one_thread(self) -> Iterator[None]:
        """Place all tasks on one thread and fuse them as far as possible, within the context."""

        def place(is_one_thread: bool) -> None:
            with self._poll_lock:
                self._placement = replace(self._placement, is_one_thread=is_one_thread)
            self._batching = by_round if is_one_thread else by_map

        place(is_one_thread=True)
        try:
            yield
        finally:
            place(is_one_thread=False)

    def disk(self, scratch: Location) -> AbstractContextManager[Disk]:  # type: ignore[override]
        """Choose where tasks write shuffle files: in `scratch` if that is a file system, and
        otherwise on each worker's local disk.
        """
        return super().disk(scratch) if scratch.is_local else nullcontext(peers.local_folder)

    def dask_scheduler(self) -> Any:
        """Return a Dask `get` function on this cluster, for other libraries to use as `scheduler`.

        It is not `Client.get`, with which dask-ml would retry a killed task for ever.
        """

        def get(graph: Any, keys: list[Any], **options: Any) -> list[Any]:
            with self._placed({}):
                results = self.client.get(graph, keys, sync=False)
            return self._gather(results)

        return get

    @contextmanager
    def watched(self, patience: float) -> Iterator[None]:
        """Monitor the workers from a background thread, and end the work if it stalls for
        `patience` seconds. Dask would wait for ever on a cluster that has lost them all.
        """
        ended = threading.Event()
        threading.Thread(target=self._watch, args=(patience, ended), daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    @property
    def _poll_seconds(self) -> float:
        """The interval between polls, which grows since each reports on every worker."""
        return min(max(1, len(self.workers) / 16), 10)

    def _watch(self, patience: float, ended: threading.Event) -> None:
        """Poll the cluster until `ended` is set. After a fatal error or too long a stall, set
        `failure` and close the client.
        """
        last_healthy = time.monotonic()
        while not (self.failure or ended.wait(self._poll_seconds)):
            try:
                stall = self._poll(patience)
            except GraemError as error:
                self.failure = error
                break
            if stall is None:
                last_healthy = time.monotonic()
            elif (seconds := time.monotonic() - last_healthy) > patience + stall.grace:
                self.failure = GraemError(
                    f"{stall.finding} for {seconds:.0f} s; {stall.remedy}, and run the command "
                    "again"
                )
        if self.failure and not ended.is_set():
            with suppress(Exception):  # this wakes whatever waits for a result
                self.client.close(timeout=1)

    def _poll(self, patience: float) -> _Stall | None:
        """Poll the cluster once, and return what is stalling the work, or None if nothing is."""
        try:
            with self._poll_lock:
                seen = self._follow_workers(patience)
        except GraemError:
            raise
        except Exception:  # a lost connection shows in many ways
            return _Stall("the scheduler has not answered")
        if not seen:
            return _Stall("the cluster has had no workers")
        before, self._last_poll = self._last_poll, (self._wait_token, seen)
        in_use = {name: seen[name] for name in self.workers if name in seen}
        if self._wait_token is None:
            return None
        if in_use and all(w.is_paused and not w.is_computing for w in in_use.values()):
            finding = f"Dask has paused the worker {next(iter(in_use))} for lack of memory"
            return _Stall(finding, self.memory_advice)
        if before == self._last_poll and not any(worker.is_busy for worker in seen.values()):
            finding = "no worker has taken up the waiting tasks"
            return _Stall(finding, "look at the scheduler's log", _IDLE_GRACE_SECONDS)
        return None

    def _follow_workers(self, patience: float | None) -> dict[str, WorkerStatus]:
        """Update the placement for workers that have joined, died or been left out, move their
        tasks, and return every worker's status.
        """
        client: Any = self.client
        asked = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=patience)
        found, roster = _not_retiring(asked["workers"]), self._roster
        if joined := {name: info for name, info in found.items() if name not in roster.known}:
            admission.check_releases(client, [*joined])
            admission.check_still_visible(client, [*joined], self._needed)
            roster.add(_worker_resources(client, joined), self.data_bytes)
        seen = {name: WorkerStatus.of(info) for name, info in found.items()}
        admitted = roster.admitted(seen)
        if is_change := admitted and admitted.keys() != self.workers.keys():
            self._placement, self.have_workers_changed = (
                self._placement.positions_in(admitted),
                True,
            )
        # A graph that was on its way to the scheduler may still name a worker that has gone.
        is_idle = not any(status.is_busy for status in seen.values())
        is_stuck = self.have_workers_changed and self._wait_token and is_idle
        if is_change or is_stuck or roster.left_out:
            client.run_on_scheduler(confine, self._owner, set(self.workers))
        return seen

    def _placed(self, workers: dict[Key, str | None]) -> AbstractContextManager[None]:
        """Return Dask annotations that pin each task to its worker and mark it as this runner's.

        The pinning is strict: a stolen task would copy its block, and leave its rows where no peer
        looks for them.
        """
        anywhere = [*self.workers] * bool(self._roster.left_out)
        # The scheduler is sent this, so it must not refer to the runner.
        places = {key: [worker] for key, worker in workers.items() if worker}
        where = defaultdict(partial(list, anywhere), places).__getitem__
        return dask.annotate(workers=where, **{OWNER: self._owner})

    @contextmanager
    def _waiting(self, results: list[Future[Any]]) -> Iterator[None]:
        """Mark a wait for `results`, so that stalls are detected. It raises the first task's input
        error, explains killed workers, and afterwards drops the holds that have ended.
        """
        self._wait_token = object()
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
                f"{error.last_worker.address}, most often for lack of memory; "
                f"{self.memory_advice}, raise --blocks, or add workers"
            ) from None
        finally:
            self._wait_token = None
            self._holds = [hold for hold in self._holds if not all(f.done() for f in hold.until)]

    def _submit(self, readers: Readers, batching: Batching) -> list[tuple[Started, list[Call]]]:
        """Send the calls to the scheduler as one graph, and return the tasks that hold kept
        results.
        """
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
        kept = graph.kept.items()
        return [(Started(key, graph.holders[key], known[key]), calls) for key, calls in kept]

    def _give_up(self, error: ExchangeError, failures: int) -> None:
        """After a failed exchange, release every result and begin a new attempt, which recomputes
        from the last checkpoint. Raises after too many `failures`.
        """
        if failures >= _MOST_ATTEMPTS:
            raise GraemError(
                f"an exchange of rows failed {failures} times running, at last since {error}; "
                f"check that workers can reach each other, and if they die, {self.memory_advice}"
            ) from None
        self._roster.reporter.note(f"Going back to the last checkpoint, since {error}.")
        self._started, given_up = weakref.WeakSet(), [*self._started]
        held = (future for hold in self._holds for future in (*hold.until, *hold.results))
        for future in (*held, *(started.results for started in given_up)):
            future.release()
        for started in given_up:
            started.results = None
        self.attempt, self._holds = new_token(), []
        with self._poll_lock:
            self._follow_workers(None)

    def _gather(self, results: list[Future[Any]]) -> list[Any]:
        with self._waiting(results):
            return self.client.gather(results)

    def _completed(self, results: list[Future[Any]]) -> Iterator[Any]:
        """Yield the futures as they finish, raising the error of one that failed."""
        with self._waiting(results):
            for future in as_completed(results, loop=self.client.loop):
                is_ok = future.status in ("finished", "lost", "pending")
                yield future if is_ok else future.result()
