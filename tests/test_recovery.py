"""Workers, clients and schedulers that die, and runs that go on."""

import itertools
import json
import subprocess
import sys
import threading
from contextlib import ExitStack

import numpy as np
import pytest

from graem_dask._cluster.connect import connect
from graem_dask._jobs import fitting
from graem_dask._model.bayes import sampler
from graem_dask._progress import PhaseStarted, Progressed, Reporter
from graem_dask._settings.cluster import ClusterSettings
from graem_dask._store import runs
from graem_dask._store.location import Location
from graem_dask._store.run_records import RunRecords
from graem_dask._store.versions import ModelStore
from tests.servers import dask_cluster, dask_worker, new_bucket, process, wait_until
from tests.support import as_flags, fit, fit_files, planted_clicks

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("spread")]

LONG = {"ridge": 1, "graph_weight": 0.5, "sweeps": 30, "blocks": 2}
FLAGS = as_flags(LONG)


@pytest.fixture(scope="module")
def undisturbed(data, tmp_path_factory):
    return fit(data, tmp_path_factory.mktemp("undisturbed"), **LONG).rmse()


def stop_at(count):
    events = itertools.count(1)

    def listen(event):
        is_step = isinstance(event, Progressed) and event.detail.startswith(("sweep", "scoring"))
        if (is_step and next(events) == count) or event == PhaseStarted("write"):
            raise KeyboardInterrupt

    return Reporter(listen)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"prune": "mixture"},
        {"covariance": "cg", **LONG},
        {"method": "graem-bayes", "sweeps": 60},
        {"method": "grals", **LONG, "sweeps": 70},
        {"method": "pmf", "ridge": 1, "sweeps": 70},
        {"objective": "ranking", "blocks": 2},
    ],
    ids=["search", "mixture", "cg", "bayes", "grals", "pmf", "ranking"],
)
def test_a_fit_that_is_stopped_again_and_again_ends_bit_for_bit_the_same(files, tmp_path, settings):
    whole = fit_files(files, tmp_path / "whole", **settings)
    for count in (17, 14, 25, None):
        with pytest.raises(KeyboardInterrupt):
            fit_files(files, tmp_path / "m", reporter=stop_at(count), **settings)
    resumed = fit_files(files, tmp_path / "m", **settings)
    assert resumed.summary["resumed_sweeps"] > sum(whole.summary["sweeps"].values()) / 2
    assert resumed.summary["seconds"]["ingest"] == 0
    assert resumed.summary["sweeps"] == whole.summary["sweeps"]
    assert resumed.model.group.digest() == whole.model.group.digest()
    assert resumed.store.children() == ["current.json", "versions"]


@pytest.mark.parametrize("harmed", ["journal/0", "checkpoint-*/1-0.npy", "dataset/user/keys/c/0"])
def test_a_damaged_checkpoint_costs_only_time(files, undisturbed, tmp_path, harmed):
    with pytest.raises(KeyboardInterrupt):
        fit_files(files, tmp_path, reporter=stop_at(20), **LONG)
    for file in tmp_path.rglob(harmed):
        file.write_bytes(file.read_bytes()[:-9])
    assert (
        fit_files(files, tmp_path, reporter=(reporter := Reporter()), **LONG).rmse() == undisturbed
    )
    assert "damaged" in reporter.warnings[0]


@pytest.mark.parametrize("change", ["input", "setting", "release"])
def test_other_work_does_not_resume_and_clears_the_dead_run(data, tmp_path, change, monkeypatch):
    files = data.write(tmp_path / "input")
    with pytest.raises(KeyboardInterrupt):
        fit_files(files, tmp_path / "m", reporter=stop_at(20), **LONG)
    if change == "release":
        monkeypatch.setattr(fitting, "__version__", "99")
    if change == "input":
        files.train.write_text(files.train.read_text().replace(",3.", ",4."))
    result = fit_files(files, tmp_path / "m", seed=int(change == "setting"), **LONG)
    assert result.summary["resumed_sweeps"] == 0
    assert result.store.children() == ["current.json", "versions"]


def test_a_silent_run_on_another_machine_is_taken_over(files, undisturbed, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_HEARTBEAT_TIMEOUT_SECONDS", 1)
    with pytest.raises(KeyboardInterrupt):
        fit_files(files, tmp_path, reporter=stop_at(20), **LONG)
    (record,) = (records := RunRecords(ModelStore(Location.of(tmp_path)))).all()
    records.replace(record, record.renewed(machine="another"))
    result = fit_files(files, tmp_path, **LONG)
    assert (result.summary["resumed_sweeps"], result.rmse()) == (11, undisturbed)


@pytest.mark.skipif(sys.platform != "linux", reason="/proc/self/cwd differs by process")
@pytest.mark.parametrize("is_removed", [False, True])
def test_a_late_worker_must_see_the_files_that_still_exist(tmp_path, monkeypatch, is_removed):
    monkeypatch.chdir(tmp_path)
    (probe := tmp_path / "probe").touch()
    (elsewhere := tmp_path / "elsewhere").mkdir()
    with (
        dask_cluster(tmp_path, workers=1) as cluster,
        connect(ClusterSettings(scheduler=cluster.address), Reporter()) as runner,
    ):
        runner.check_visible(Location.of("/proc/self/cwd/probe"))
        if is_removed:
            probe.unlink()
        with dask_worker(cluster.address, elsewhere):
            wait_until(lambda: runner.failure or len(runner.workers) == 2)
            assert runner.failure is None if is_removed else "cannot see" in str(runner.failure)


@pytest.mark.usefixtures("frequent_checkpoints")
def test_workers_killed_in_each_phase_are_replaced_by_late_ones(files, tmp_path, monkeypatch):
    monkeypatch.setattr(sampler, "_TERM_STEPS", 1)  # each costs a dozen trips to the scheduler
    fits = LONG | {"sweeps": 5}, {"method": "graem-bayes", "sweeps": 9, "blocks": 2}
    moments, phase, timers = ["ingest", "init", "m_step", "write", "sampling"], None, []

    def kill_the_oldest(event):
        nonlocal phase
        phase = event.phase if isinstance(event, PhaseStarted) else phase
        after_a_checkpoint = {"init": "sweep 3", "sampling": "sweep 7"}.get(phase, "")
        is_ripe = after_a_checkpoint in getattr(event, "detail", "")
        if moments[:1] == [phase] and is_ripe:
            moments.pop(0)
            for timer in timers:
                timer.join()
            workers.append(stack.enter_context(dask_worker(cluster.address, tmp_path)))
            oldest = workers.pop(0)
            wait_until(lambda: len(cluster.client.nthreads()) == 3)
            timers.append(threading.Timer(0.03, oldest.kill))  # once its tasks are under way
            timers[-1].start()

    with ExitStack() as stack:
        cluster = stack.enter_context(dask_cluster(tmp_path, workers=2))
        workers = list(cluster.workers)
        runner = stack.enter_context(
            connect(ClusterSettings(scheduler=cluster.address), Reporter())
        )
        first = set(runner.workers)
        options = {"runner": runner, "reporter": Reporter(kill_the_oldest)}
        disturbed = [fit_files(files, tmp_path / "m", **options, **settings) for settings in fits]
        assert not moments
        assert not first & set(cluster.client.nthreads())
    for result, settings in zip(disturbed, fits, strict=True):
        result.model.group.verify()
        expected = fit_files(files, tmp_path / "m", **settings).rmse()
        assert result.rmse() == pytest.approx(expected, abs=1e-5)


def test_a_ranking_fit_that_loses_a_worker_ends_as_an_undisturbed_one(tmp_path):
    settings = {"objective": "ranking", "blocks": 2, "unseen_weight": 0.2, "confidence_exponent": 1}
    files, events = planted_clicks().write(tmp_path / "input"), itertools.count()

    def kill(event):
        if (
            isinstance(event, Progressed)
            and event.detail.startswith("sweep")
            and next(events) == 14
        ):
            cluster.workers[0].kill()

    with dask_cluster(tmp_path, workers=2) as cluster:
        with connect(ClusterSettings(scheduler=cluster.address), Reporter()) as runner:
            result = fit_files(
                files, tmp_path / "m", runner=runner, reporter=Reporter(kill), **settings
            )
        assert len(cluster.client.nthreads()) == 1
    assert result.ndcg() == pytest.approx(fit_files(files, tmp_path / "n", **settings).ndcg(), 1e-4)


@pytest.mark.parametrize("victim", ["client", "scheduler", "workers"])
def test_the_same_command_goes_on_after_a_kill(graem, files, undisturbed, tmp_path, victim):
    store = f"{new_bucket()}/m" if victim == "client" else tmp_path / "m"
    command = "fit", files.train, "--out", store, *files.graph_flags, *FLAGS
    with dask_cluster(tmp_path, workers=1) as cluster:
        where = "--scheduler", cluster.address, "--wait=2", "--log-format=json"
        with process("graem_dask", *command, *where, stderr=subprocess.PIPE, text=True) as child:
            assert any("sweep 20 " in json.loads(line).get("detail", "") for line in child.stderr)
            {"client": child, "scheduler": cluster.scheduler, "workers": cluster.workers[0]}[
                victim
            ].kill()
            status, log = child.wait(40), list(map(json.loads, child.stderr))
    if victim != "client":
        assert (status, log[-1]["event"]) == (1, "failed")
        assert victim in log[-1]["message"]
    assert "no model here" in graem("evaluate", store, files.test).refusal
    assert graem(*command, "--json").json["resumed_sweeps"] >= 11
    rmse = graem("evaluate", store, files.test, "--json").json["rmse"]
    np.testing.assert_allclose(rmse, undisturbed, atol=1e-5)
    assert Location.of(store).children() == ["current.json", "versions"]
