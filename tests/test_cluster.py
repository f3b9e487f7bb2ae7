"""Real schedulers, worker processes and S3."""

import os
import signal
import subprocess
import sys
import time

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import zarr

from graem_dask._cluster.blocks import balanced_bounds, each, map_blocks
from graem_dask._cluster.inline import InlineRunner
from graem_dask._cluster.remote import ClusterRunner
from graem_dask._errors import InputError
from graem_dask._progress import Progressed, Reporter
from graem_dask._store.location import Location
from tests.servers import dask_cluster, new_bucket, process, refusing_port, tasks_run
from tests.support import as_flags, fit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("spread")]

QUICK = {"ridge": 1, "graph_weight": 0.5, "sweeps": 3}
FLAGS = as_flags(QUICK)


@pytest.fixture(scope="module")
def expected_rmse(data, tmp_path_factory):
    return fit(data, tmp_path_factory.mktemp("inline"), **QUICK).rmse()


@pytest.mark.parametrize(("blocks", "sampler"), [(3, "cg"), (5, "cholesky")])
def test_worker_processes_give_the_inline_result(
    graem, cluster, files, expected_rmse, tmp_path, blocks, sampler
):
    flags = *files.graph_flags, *FLAGS, f"--blocks={blocks}", f"--covariance={sampler}"
    summary = graem(
        "fit", files.train, "--out", tmp_path, *flags, "--scheduler", cluster.address, "--json"
    ).json
    assert summary["blocks"]["user"] == blocks
    result = graem("evaluate", tmp_path, files.test, "--scheduler", cluster.address, "--json").json
    assert result["rmse"] == pytest.approx(expected_rmse, abs=1e-4)


def test_a_cluster_repeats_the_inline_factors_bit_for_bit(cluster, data, tmp_path):
    runners = None, ClusterRunner(cluster.client)
    inline, spread = (fit(data, tmp_path, 3, runner, **QUICK).zarr for runner in runners)
    assert inline["item/factors"][:].tobytes() == spread["item/factors"][:].tobytes()


def test_from_s3_to_s3(graem, cluster, data, files, expected_rmse):
    bucket = Location.of(new_bucket())
    for number, part in enumerate((data.train[:1000], data.train[1000:])):
        (bucket / f"ratings/part-{number}.parquet").write(part.to_parquet())
    flags = [*FLAGS, "--blocks=2", "--json"]
    for side in data.graphs:
        (bucket / f"{side}.csv").write(getattr(files, f"{side}_graph").read_bytes())
        flags.append(f"--{side}-graph={bucket}/{side}.csv")
    (bucket / "test.csv").write(files.test.read_bytes())

    with dask.config.set({"scheduler-address": cluster.address}):
        finished = graem("fit", f"{bucket}/ratings/", "--out", bucket / "model", *flags)
        assert "2 worker(s)" in finished.err
        result = graem("evaluate", bucket / "model", f"{bucket}/te*.csv", "--json").json
        graem("predict", bucket / "model", bucket / "test.csv", "--out", bucket / "p.parquet")
    assert result["rmse"] == pytest.approx(expected_rmse, abs=1e-4)
    assert len(pd.read_parquet((bucket / "p.parquet").open())) == len(data.test)
    assert (bucket / "model").children() == ["current.json", "versions"]
    version = zarr.open(f"{bucket}/model/versions/{finished.json['version']}", mode="r")
    assert version["user/factors"][:].shape == (150, 10)
    assert "does not exist" in graem("fit", bucket / "nothing", "--out", bucket / "m").refusal


def test_a_bad_row_on_a_worker_process_is_a_plain_message(graem, tmp_path):
    (tmp_path / "r.csv").write_text("user,item,rating\n1,2,x\n")
    assert (
        "line 2" in graem("fit", tmp_path / "r.csv", "--out", tmp_path / "m", "--workers=1").refusal
    )


@pytest.mark.parametrize("is_remote", [False, True])
def test_of_several_faults_in_the_input_the_first_is_raised(cluster, is_remote):
    def refuse(seconds):
        time.sleep(seconds)
        raise InputError(f"after {seconds} s")

    runner = ClusterRunner(cluster.client) if is_remote else InlineRunner(2)
    with pytest.raises(InputError, match=r"after 0\.5 s"):
        runner.fetch(map_blocks(runner, 2, refuse, each([0.5, 0])))


def test_a_tiny_fit_does_not_pass_between_the_workers(
    cluster, data, expected_rmse, tmp_path, monkeypatch
):
    monkeypatch.undo()
    executed = []

    def count(event):
        if isinstance(event, Progressed) and event.detail.startswith("sweep"):
            tasks = tasks_run(cluster.client)
            executed.append([tasks[worker] for worker in sorted(tasks)])

    result = fit(data, tmp_path, 16, ClusterRunner(cluster.client), Reporter(count), **QUICK)
    assert result.rmse() == pytest.approx(expected_rmse, abs=1e-4)
    assert sorted(np.subtract(executed[-1], executed[-3])) == [0, 2]


def test_a_missing_scheduler_or_worker_is_a_clear_error(graem, files, tmp_path):
    with (
        dask_cluster(tmp_path, workers=0) as idle,
        refusing_port() as port,
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
    ):
        cases = (
            (f"tcp://127.0.0.1:{port}", "no Dask scheduler"),
            (idle.address, "no workers"),
        )
        for address, cause in cases:
            finished = graem("fit", files.train, "--out", tmp_path / "m", "--scheduler", address)
            assert (finished.status, cause in finished.err) == (1, True)


@pytest.mark.parametrize(
    ("flags", "stop"),
    [
        (["--threads=2"], signal.SIGTERM),
        (["--workers=1"], signal.SIGTERM),
        (["--workers=2"], signal.SIGINT),
    ],
)
def test_a_local_cluster_listens_on_loopback_and_stops_when_told(files, tmp_path, flags, stop):
    arguments = "fit", files.train, "--out", tmp_path / "m", "--ridge=1", "--sweeps=1000000", *flags
    with process(
        "graem_dask", *arguments, stderr=subprocess.PIPE, text=True, process_group=0
    ) as child:
        assert any("init: sweep" in line for line in child.stderr)
        family = [psutil.Process(child.pid), *psutil.Process(child.pid).children(recursive=True)]
        sockets = [connection for member in family for connection in member.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        # Ctrl-C reaches every process of the group.
        (os.killpg if stop == signal.SIGINT else os.kill)(child.pid, stop)
        assert child.wait(30) == 1
        assert "Traceback" not in child.stderr.read()
    _, alive = psutil.wait_procs(family, timeout=10)
    assert all(member.status() == psutil.STATUS_ZOMBIE for member in alive)
    assert Location.of(tmp_path / "m").children() == ["scratch"]  # to go on from


STOPPED_IN_A_FINALISER = """
import signal
from graem_dask._cli.main import main
from graem_dask._progress import Reporter

class Future:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

def progress(*_):
    Reporter.progress = lambda *_: None
    Future()

Reporter.progress = progress
main()
"""


def test_a_signal_that_lands_in_a_finaliser_still_stops_the_command(files, tmp_path):
    arguments = "fit", files.train, "--out", tmp_path / "m", "--ridge=1", "--sweeps=1000000"
    command = sys.executable, "-c", STOPPED_IN_A_FINALISER, *arguments
    finished = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert (finished.returncode, "stopped before the end" in finished.stderr) == (1, True)
    assert "Traceback" not in finished.stderr


def test_one_huge_row_gets_a_block_to_itself():
    costs = pd.Series([0, 1, 1, 500, *[1] * 60]).cumsum().to_numpy()
    assert balanced_bounds(costs, 4) == [0, 2, 3, 33, 63]
