"""Each way in which blocks get their rows gives what a single block gives."""

import itertools
import threading
from collections import Counter
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from benchmarks.sharing import bytes_received
from graem_dask._cluster.connect import connect
from graem_dask._cluster.placement import Placement, Worker
from graem_dask._cluster.remote import ClusterRunner
from graem_dask._model.layout.ways import RowSizes, choose_ways
from graem_dask._progress import Progressed, Reporter
from graem_dask._settings.cluster import ClusterSettings
from graem_dask._store import arrays
from tests.layouts import FITS, GIVEN, WAYS, assert_alike, force, weighted
from tests.servers import dask_cluster, dask_worker, tasks_run, wait_until
from tests.support import Data, fit, fit_files, planted, ratings_of, several_workers

pytestmark = pytest.mark.usefixtures("spread")


@pytest.mark.slow
@pytest.mark.parametrize("kind", FITS)
def test_every_way_gives_the_one_block_result(tmp_path, monkeypatch, kind):
    files = weighted(kind).write(tmp_path)
    force(monkeypatch, is_matrix_free=kind == "matrix-free")
    expected = fit_files(files, tmp_path / "m", 1, **FITS[kind])
    # More workers than a step of the tree adds up, and more blocks than workers.
    for ways, (count, threads) in zip(WAYS, [(2, 1), (9, 1), (2, 2)], strict=True):
        force(monkeypatch, ways)
        runner = several_workers(count, threads)
        result = fit_files(files, tmp_path / "m", count * threads + 1, runner, **FITS[kind])
        assert max(result.summary["blocks"].values()) == count * threads + 1
        assert_alike(result, expected)


@pytest.mark.slow
def test_a_worker_that_is_killed_with_partial_sums_is_survived(tmp_path, monkeypatch):
    files, sweeps, settings = (
        weighted("ranking").write(tmp_path),
        itertools.count(),
        FITS["ranking"],
    )
    expected = fit_files(files, tmp_path / "m", 1, **settings)
    force(monkeypatch, "users stay")

    def kill_soon(event):
        if isinstance(event, Progressed) and event.detail.startswith("sweep") and next(sweeps) == 1:
            threading.Timer(0.05, cluster.workers[0].kill).start()

    with dask_cluster(tmp_path, workers=2) as cluster:
        with connect(ClusterSettings(scheduler=cluster.address), Reporter()) as runner:
            result = fit_files(files, tmp_path / "m", 4, runner, Reporter(kill_soon), **settings)
        assert len(cluster.client.nthreads()) == 1
    assert_alike(result, expected)


def test_far_fewer_bytes_move_than_with_whole_tables(cluster, tmp_path, monkeypatch):
    """Users rate a few items near their own number, and befriend the next user."""
    rng, users = np.random.default_rng(0), np.arange(30_000)
    user = np.repeat(users, 3)
    train = pd.DataFrame({"user": user, "item": user // 300 + rng.integers(3, size=len(user))})
    graph = pd.DataFrame({"source": users[:-1], "target": users[1:]})
    data = Data(train.assign(rating=rng.integers(5, size=len(user))), {"user": graph})

    def bytes_moved():
        before, runner = sum(bytes_received(cluster.client)), ClusterRunner(cluster.client)
        fit(data, tmp_path, 2, runner, method="grals", **GIVEN | {"sweeps": 9})
        return sum(bytes_received(cluster.client)) - before

    whole = bytes_moved()
    for ways in ("halos", "users stay"):
        force(monkeypatch, ways)
        assert bytes_moved() < whole / 3


@pytest.mark.slow
def test_a_warm_start_joins_ids_and_edges_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_VALUES", 64)
    data, settings = planted(), GIVEN | {"prune": "mixture", "sweeps": 8}
    graphs = {side: edges[::2] for side, edges in data.graphs.items()}
    start = fit(Data(data.train.query("user > 9"), data.graphs), tmp_path, **settings).model
    named = pd.concat([data.train, ratings_of([("new", 1, 3)])])  # so the ids sort anew, as text
    files = Data(named, graphs).write(tmp_path / "today")
    expected = fit_files(files, tmp_path / "m", 1, start=start, **settings)
    force(monkeypatch, "halos")
    result = fit_files(files, tmp_path / "m", 3, several_workers(2), start=start, **settings)
    assert result.summary["warm_start"] == start.version
    assert not result.edges("user").kept.all()
    assert_alike(result, expected)


@pytest.mark.slow
def test_a_worker_that_joins_late_takes_its_share(files, tmp_path):
    sweeps, at_first = itertools.count(), {}

    def join(event):
        if isinstance(event, Progressed) and event.detail.startswith("sweep") and next(sweeps) == 2:
            stack.enter_context(dask_worker(cluster.address, tmp_path))
            wait_until(lambda: len(runner.workers) == 2)
            at_first.update(tasks_run(cluster.client))

    with dask_cluster(tmp_path, workers=1) as cluster, ExitStack() as stack:
        with connect(ClusterSettings(scheduler=cluster.address), Reporter()) as runner:
            fit_files(files, tmp_path / "m", 4, runner, Reporter(join), **GIVEN)
        done = [count - at_first[worker] for worker, count in tasks_run(cluster.client).items()]
    assert min(done) > 0.35 * sum(done)


class Sized:
    """A data set, as far as the choice of ways looks at it."""

    def __init__(self, users, items, ratings, user_edges=0):
        self.nodes = {"user": users, "item": items}.get
        self.statistics = SimpleNamespace(count=ratings)
        self.edges = {"user": SimpleNamespace(count=user_edges)} if user_edges else {}


@pytest.mark.parametrize(
    ("count", "sizes", "expected"),
    [
        (8, (100_000, 20_000, 10**7, 10**6), ("WHOLE", "WHOLE", "WHOLE")),
        (1, (10**7, 50_000, 10**8, 10**7), ("WHOLE", "WHOLE", "WHOLE")),
        (2, (10**6, 200_000, 2 * 10**8), ("WHOLE", "WHOLE", "WHOLE")),
        (8, (10**7, 50_000, 10**8, 10**7), ("WHOLE", "HALOS", "TILES")),
        (64, (2 * 10**6, 50_000, 14 * 10**6), ("WHOLE", "WHOLE", "TILES")),
        (8, (50_000, 10**7, 10**8), ("TILES", "WHOLE", "WHOLE")),
        (8, (10**7, 10**7, 10**8, 10**7), ("HALOS", "HALOS", "HALOS")),
    ],
)
def test_no_big_side_is_sent_whole_but_to_a_lone_worker(count, sizes, expected):
    runner = several_workers(count, memory_limit=4 * 10**9)
    users, items = choose_ways(runner, Sized(*sizes), RowSizes(33, 264)).values()
    assert tuple(way.name for way in (users.ratings, users.graph, items.ratings)) == expected


def test_a_newcomer_takes_its_share_and_the_other_homes_stay():
    two = Placement({"a": Worker(1), "b": Worker(1)})
    before = [two.thread_of(home).worker for home in range(12)]
    three = two.positions_in(two.workers | {"c": Worker(1)})
    after = [three.thread_of(home).worker for home in range(12)]
    assert Counter(after) == dict.fromkeys("abc", 4)
    assert {new for old, new in zip(before, after, strict=True) if old != new} == {"c"}
    replaced = three.positions_in({name: Worker(1) for name in "acd"})
    at_last = [replaced.thread_of(home).worker for home in range(12)]
    assert at_last == [name.replace("b", "d") for name in after]


@pytest.mark.slow
def test_a_shuffled_graph_has_halos_of_its_own(tmp_path, monkeypatch):
    files, settings = weighted("rating").write(tmp_path), {"method": "grals", "rank": 3, "ridge": 1}
    expected = fit_files(files, tmp_path / "m", 1, **settings).summary["held_out"]["gain"]
    for ways in WAYS:
        force(monkeypatch, ways)
        result = fit_files(files, tmp_path / "m", 3, several_workers(2), **settings)
        assert result.summary["held_out"]["gain"] == pytest.approx(expected, abs=2e-3)
