"""Workers that are too small, paused or killed: the work moves, or ends in a message."""

import os
import subprocess
from contextlib import ExitStack

import pytest

from graem_dask._cluster import remote
from graem_dask._cluster.connect import connect
from graem_dask._cluster.workers import check_fits
from graem_dask._errors import GraemError, InputError
from graem_dask._progress import PhaseEnded, Reporter
from graem_dask._settings.cluster import ClusterSettings
from tests.servers import by_value, dask_cluster, dask_worker, pause, process, wait_until
from tests.support import as_flags, fit_files

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("spread")]

SETTINGS = {"method": "grals", "ridge": 1, "graph_weight": 0.5, "sweeps": 6}
FLAGS = as_flags(SETTINGS)


@pytest.mark.parametrize("trouble", ["too few", "has paused it"])
def test_work_leaves_a_worker_that_is_short_of_memory(files, tmp_path, trouble):
    expected = fit_files(files, tmp_path / "inline", 4, **SETTINGS).rmse()
    with dask_cluster(tmp_path, workers=0) as cluster, ExitStack() as stack:

        def add_worker(limit):
            before = {*cluster.client.nthreads()}
            stack.enter_context(dask_worker(cluster.address, tmp_path, f"--memory-limit={limit}"))
            return [*wait_until(lambda: {*cluster.client.nthreads()} - before)]

        def listen(event):
            if isinstance(event, PhaseEnded) and event.phase == "load":
                if trouble == "too few":
                    victims.extend(add_worker("300MB"))
                    wait_until(lambda: reporter.warnings)
                else:
                    cluster.client.run(by_value(pause), workers=victims)

        add_worker("2GB")
        victims, reporter = [] if trouble == "too few" else add_worker("2GB"), Reporter(listen)
        with connect(ClusterSettings(scheduler=cluster.address), reporter) as runner:
            fitted = fit_files(files, tmp_path / "m", 4, runner, reporter, **SETTINGS)
    assert fitted.rmse() == pytest.approx(expected, abs=1e-5)
    assert [victims[0] in text and trouble in text for text in reporter.warnings] == [True]


def test_a_lone_worker_that_is_paused_ends_the_fit(files, tmp_path):
    command = "fit", files.train, "--out", tmp_path, *FLAGS, "--memory-limit=400MB", "--wait=2"
    early = os.environ | {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "0.3"}
    pipes = {"stderr": subprocess.PIPE, "text": True, "env": early}
    with process("graem_dask", *command, **pipes) as fit:
        said = fit.communicate(timeout=120)[1]
    assert (fit.returncode, "Dask may pause it" in said) == (1, True)
    assert "Dask has paused the worker tcp://127.0.0.1" in said


def test_tasks_that_no_worker_takes_end_in_a_message(cluster, monkeypatch):
    monkeypatch.setattr(remote, "_IDLE_GRACE_SECONDS", 0)
    settings = ClusterSettings(scheduler=cluster.address, wait=2)
    with (
        pytest.raises(GraemError, match="no worker has taken up"),
        connect(settings, Reporter()) as runner,
    ):
        runner._gather([runner.client.submit(abs, 1, resources={"what none has": 1})])


def test_a_shortage_is_bad_usage_only_among_the_first_workers(tmp_path):
    with (
        dask_cluster(tmp_path, workers=2) as cluster,
        connect(ClusterSettings(scheduler=cluster.address), Reporter()) as runner,
    ):
        needs = dict.fromkeys(runner.workers, 10**15)
        with pytest.raises(InputError, match=r"worker tcp://.*give the workers more memory"):
            check_fits(runner, needs, "this fit", "", Reporter())
        cluster.workers[0].kill()
        wait_until(lambda: len(runner.workers) == 1)
        with pytest.raises(GraemError) as shortage:
            check_fits(runner, needs, "this fit", "", Reporter())
    assert shortage.value.exit_status == 1


def test_a_job_s_scheduler_is_not_ignored_and_a_dry_run_sees_a_tiny_worker(graem, files, tmp_path):
    with dask_cluster(tmp_path, workers=0) as cluster:
        (job := tmp_path / "job.toml").write_text(
            f'[data]\nratings = "{files.train}"\n[output]\nstore = "m"\n'
            f'[cluster]\nscheduler = "{cluster.address}"'
        )
        assert "the job names a scheduler" in graem("run", job, "--memory-limit=2GB").refusal
        with dask_worker(cluster.address, tmp_path, "--memory-limit=300MB"):
            assert "any fit needs" in graem("run", job, "--dry-run").refusal


KILLER = """
import os
from graem_dask._tune.trial import Trial

def fit(trial, *given, fit=Trial.fit):
    if trial.settings.get("rank") == 40:
        os._exit(1)
    return fit(trial, *given)

Trial.fit = fit
"""


def test_a_trial_that_kills_its_worker_fails_alone(graem, files, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    (killer := tmp_path / "killer.py").write_text(KILLER)
    flags = "--method=pmf", "--ridge=1", "--sweeps=1", "--item-ridge-ratio=1", "--folds=1", "--json"
    with dask_cluster(tmp_path, workers=0) as cluster, ExitStack() as stack:
        for _ in range(3):
            stack.enter_context(dask_worker(cluster.address, tmp_path, f"--preload={killer}"))
        found = graem(
            "tune", files.train, *flags, "--min-workers=3", "--scheduler", cluster.address
        ).json
    assert [t["settings"].get("rank") for t in found["trials"] if t["rmse"] is None] == [40]
    assert "killed its worker" in found["warnings"][0]
