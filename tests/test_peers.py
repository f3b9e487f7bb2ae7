"""Workers ask each other for rows, and a fault in the middle of that changes no result."""

import asyncio
import operator
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, rpc
from distributed.protocol import to_serialize

from graem_dask._cluster import peers, requests
from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.connect import connect
from graem_dask._cluster.refs import result_of
from graem_dask._cluster.remote import ClusterRunner
from graem_dask._cluster.requests import Message, Request
from graem_dask._cluster.sources import Sources
from graem_dask._errors import ExchangeError, GraemError
from graem_dask._progress import Notice, Progressed, Reporter
from graem_dask._settings.cluster import ClusterSettings
from tests.layouts import GIVEN, assert_alike, force, weighted
from tests.servers import by_value, dask_cluster, dask_worker, new_bucket, pause, wait_until
from tests.support import fit_files, ingest, stored_ratings

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("spread", "frequent_checkpoints")]

SETTINGS = GIVEN | {"method": "grals", "sweeps": 4}

# Once the file `armed` exists, this worker's next answer to another waits for the file `go`.
TRAP = """
import asyncio, os
from graem_dask._cluster.peers import _Peer

async def serve(peer, requests, serve=_Peer.serve):
    if os.path.exists("armed"):
        os.rename("armed", "sprung")
        while not os.path.exists("go"):
            await asyncio.sleep(0.01)
    return await serve(peer, requests)

_Peer.serve = serve
"""


class Trap:
    """A cluster of two workers, of which one can be harmed while the other awaits its rows."""

    def __init__(self, folder, stack):
        quick = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "8s"}
        self.folder, self.stack, self.notes = folder, stack, []
        self.cluster = cluster = stack.enter_context(dask_cluster(folder, workers=1, env=quick))
        others = {*cluster.client.nthreads()}
        (folder / "trap.py").write_text(TRAP)
        self.victim = stack.enter_context(dask_worker(cluster.address, folder, "--preload=trap.py"))
        (self.address,) = wait_until(lambda: {*cluster.client.nthreads()} - others)

    @contextmanager
    def runner(self, harm):
        def spring():
            wait_until((self.folder / "sprung").exists)
            try:
                harm(self)
            finally:
                (self.folder / "go").touch()

        reporter = Reporter(
            lambda event: isinstance(event, Notice) and self.notes.append(event.text)
        )
        settings = ClusterSettings(scheduler=self.cluster.address)
        with ThreadPoolExecutor(1) as pool, connect(settings, reporter) as runner:
            harming = pool.submit(spring)
            yield runner
            harming.result()

    def arm_at(self, detail):
        def listen(event):
            if isinstance(event, Progressed) and event.detail.startswith(detail):
                (self.folder / "armed").touch(exist_ok=True)
                reporter._listener = lambda event: None

        return (reporter := Reporter(listen))

    @property
    def replays(self):
        return sum("Going back to the last checkpoint" in note for note in self.notes)

    def kill(self):
        self.victim.kill()

    def freeze_for_good(self):
        self.victim.send_signal(signal.SIGSTOP)

    def freeze_briefly(self):
        self.victim.send_signal(signal.SIGSTOP)
        threading.Event().wait(3)
        self.victim.send_signal(signal.SIGCONT)

    def pause(self):
        self.cluster.client.run(by_value(pause), workers=[self.address])

    def retire(self):
        assert self.cluster.client.retire_workers([self.address])

    def add(self):
        self.stack.enter_context(dask_worker(self.cluster.address, self.folder))
        self.cluster.client.wait_for_workers(3, timeout=60)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    return fit_files(weighted("rating").write(folder), folder / "m", 1, **SETTINGS)


@pytest.mark.parametrize(
    ("harm", "replays"),
    [
        (Trap.kill, {1, 2}),
        (Trap.freeze_for_good, {1, 2}),
        (Trap.freeze_briefly, {0}),
        (Trap.pause, {0, 1}),
        (Trap.retire, {0, 1}),
        (Trap.add, {0}),
    ],
)
def test_a_fault_in_an_exchange_changes_nothing(undisturbed, tmp_path, monkeypatch, harm, replays):
    force(monkeypatch, "halos")
    with ExitStack() as stack, (trap := Trap(tmp_path, stack)).runner(harm) as runner:
        reporter = trap.arm_at("sweep 3 ")  # after the first checkpoint
        result = fit_files(undisturbed.files, tmp_path / "m", 4, runner, reporter, **SETTINGS)
    assert trap.replays in replays, trap.notes
    assert result.summary["sweeps"] == undisturbed.summary["sweeps"]
    assert result.rmse() == pytest.approx(undisturbed.rmse(), abs=1e-5)
    assert_alike(result, undisturbed)


@pytest.mark.parametrize("harm", [Trap.kill, Trap.retire])
def test_a_shuffle_outlives_a_worker_and_its_disk(data, files, tmp_path, harm):
    with ExitStack() as stack, (trap := Trap(tmp_path, stack)).runner(harm) as runner:
        reporter = trap.arm_at("sorting ratings")
        dataset = ingest(files.train, f"{new_bucket()}/d", 4, reporter, runner=runner)
    assert trap.replays
    expected = {(user, item): np.float32(r) for user, item, r in data.train.itertuples(index=False)}
    assert stored_ratings(dataset) == expected


def test_a_late_request_of_an_abandoned_attempt_gets_no_rows(cluster):
    runner = ClusterRunner(cluster.client)
    parts = map_blocks(runner, 2, np.arange, each([5, 7]))

    def ask(holder, attempt):
        async def asking():
            request = Request(holder.worker, np.take, [(holder.key, holder.number, [1, 4])])
            async with rpc(holder.worker) as worker:
                return await getattr(worker, peers.handler_name(attempt))(
                    requests=to_serialize(Message([request]))
                )

        reply = asyncio.run(asking())
        return reply and reply.items[0] and reply.items[0][0].tolist()

    def offer():
        sources = runner.task(getattr, result_of(runner.offered(parts)), "parts", home=0)
        return runner.fetch_one(sources, keep=parts)[1], runner.attempt

    old = offer()
    assert ask(*old) == [1, 4]
    runner._give_up(ExchangeError("of this test"), 1)
    new = offer()
    assert ask(*new) == [1, 4]
    assert ask(*old) is None
    assert ask(old[0], new[1]) is None


def test_workers_that_cannot_reach_each_other_end_the_job(tmp_path):
    blocked = "from graem_dask._cluster import peers\nasync def no(*_, **__): raise OSError('wall')"
    (tmp_path / "wall.py").write_text(f"{blocked}\npeers._Peer.serve = no")
    with dask_cluster(tmp_path, workers=0) as cluster, ExitStack() as stack:
        for _ in range(2):
            stack.enter_context(dask_worker(cluster.address, tmp_path, "--preload=wall.py"))
        with connect(
            ClusterSettings(scheduler=cluster.address, min_workers=2), Reporter()
        ) as runner:
            sources = result_of(runner.offered(map_blocks(runner, 2, np.arange, each([5, 7]))))
            with pytest.raises(GraemError, match=r"failed 5 times.*wall.*can reach each other"):
                runner.fetch(map_blocks(runner, 2, Sources.ask_all, sources, np.take, [0]))


@pytest.fixture(scope="module")
def nine_workers():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=9, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def watch_messages(monkeypatch, watch):
    """Call `watch(receiver's _Peer, requests)` for each message."""
    serve = peers._Peer.serve

    async def watched(peer, requests):
        await asyncio.sleep(0.05)
        watch(peer, requests.items)
        return await serve(peer, requests)

    monkeypatch.setattr(peers._Peer, "serve", watched)


def test_requests_in_flight_and_connections_are_bounded(nine_workers, monkeypatch):
    monkeypatch.setattr(requests, "MOST_IN_FLIGHT", 2)
    monkeypatch.setattr(requests, "MOST_CONNECTIONS", 3)
    runner, seen = ClusterRunner(nine_workers), []
    (first,) = (
        w for w in nine_workers.cluster.workers.values() if w.address == runner.worker_of(0)
    )

    def note(*_):
        pool = first.handlers[peers.handler_name(runner.attempt)].__self__.sender.pool
        seen.append((pool.active, pool.open))

    watch_messages(monkeypatch, note)
    sources = runner.offered(map_blocks(runner, 9, np.full, 1, each(range(9))))
    asking = runner.task(Sources.ask_all, result_of(sources), np.take, 0, home=0)
    assert runner.fetch_one(asking) == [*range(9)]
    in_flight, connections = np.max(seen, axis=0)
    assert (len(seen), in_flight) == (8, 2)
    assert connections <= 3


def all_to_all(runner, length):
    """Block b asks each block s for its row b, which holds 10 s + b."""
    columns = [10.0 * source + np.arange(9)[:, None] for source in range(9)]
    sources = result_of(runner.offered(map_blocks(runner, 9, np.tile, each(columns), length)))
    asked = map_blocks(runner, 9, Sources.ask_all, sources, operator.getitem, each(range(9)))
    found = np.array(runner.fetch(asked))[:, :, -1]
    np.testing.assert_array_equal(found, np.add.outer(np.arange(9), 10 * np.arange(9)))


@pytest.mark.parametrize(("length", "is_relayed"), [(10, True), (40_000, False)])
def test_only_small_replies_go_by_way_of_relays(nine_workers, monkeypatch, length, is_relayed):
    monkeypatch.setattr(peers, "_FEWEST_FOR_RELAYS", 9)
    monkeypatch.setattr(requests, "MOST_IN_FLIGHT", 1)  # and yet none waits for ever
    messages = []
    watch_messages(monkeypatch, lambda _, some: messages.append({r.worker for r in some}))
    all_to_all(ClusterRunner(nine_workers), length)
    assert (max(map(len, messages)) > 1) == is_relayed
    if not is_relayed:  # how many messages a relay can merge depends on when they arrive
        assert len(messages) == 9 * 8


def test_a_relay_that_fails_is_passed_over(nine_workers, monkeypatch):
    monkeypatch.setattr(peers, "_FEWEST_FOR_RELAYS", 9)
    refused = []

    def refuse(peer, some):
        if any(request.worker != peer._worker.address for request in some):
            refused.append(some)
            raise OSError("no relaying")

    watch_messages(monkeypatch, refuse)
    attempt = (runner := ClusterRunner(nine_workers)).attempt
    all_to_all(runner, 10)
    assert refused
    assert runner.attempt == attempt


def test_the_scheduler_unpickles_no_argument_of_a_task(tmp_path):
    with dask_cluster(tmp_path, workers=1) as cluster:
        runner = ClusterRunner(cluster.client)
        assert runner.fetch_one(runner.task(len, pd.Series([1, 2]), home=0)) == 2
        modules = cluster.client.run_on_scheduler(eval, "[*__import__('sys').modules]")
    assert "pandas" not in modules


def traces(dask_worker):
    import os

    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info

    blas = [library["num_threads"] for library in threadpool_info()]
    folders = [name for name in os.listdir(dask_worker.local_directory) if "graem" in name]
    return sorted(dask_worker.handlers), sorted(dask_worker.plugins), blas, folders


def state_of(client):
    def of_scheduler(dask_scheduler):
        own = dask_scheduler
        return sorted(own.plugins), sorted(own.worker_plugins), sorted(map(str, own.tasks))

    return client.run_on_scheduler(of_scheduler), client.run(by_value(traces))


def test_two_jobs_share_a_cluster_and_leave_it_as_it_was(undisturbed, tmp_path, monkeypatch):
    force(monkeypatch, "halos")
    (tmp_path / "bare/graem_dask").mkdir(parents=True)
    (tmp_path / "bare/graem_dask/__init__.py").write_text("raise ImportError('not installed')")

    def job(store):
        with connect(ClusterSettings(scheduler=cluster.address), Reporter()) as runner:
            return fit_files(undisturbed.files, store, 4, runner, **SETTINGS)

    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    with dask_cluster(tmp_path, workers=2, env=env) as cluster, ThreadPoolExecutor(2) as pool:
        before = state_of(cluster.client)
        for result in pool.map(job, [tmp_path / "m", f"{new_bucket()}/m"]):
            assert_alike(result, undisturbed)
        wait_until(lambda: state_of(cluster.client) == before, seconds=20)
        others, env = {*before[1]}, os.environ | {"PYTHONPATH": str(tmp_path / "bare")}
        with dask_worker(cluster.address, tmp_path / "bare", env=env):
            (bare,) = wait_until(lambda: {*cluster.client.nthreads()} - others)
            assert cluster.client.submit(abs, -3, workers=[bare]).result(timeout=20) == 3
            with pytest.raises(ImportError):
                cluster.client.run(__import__, "graem_dask", workers=[bare])
