"""Clusters that users bring: their own Client, an adaptive cluster, and one behind Dask Gateway."""

import json
import logging
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler

import dask
import pytest
from distributed import Client, LocalCluster, Security

from graem_dask import run_job
from graem_dask._cluster.connect import connect
from graem_dask._cluster.requests import Sender
from graem_dask._progress import Progressed, Reporter
from graem_dask._settings.cluster import ClusterSettings
from tests.layouts import GIVEN, force
from tests.servers import http_server, tasks_run, wait_until
from tests.support import fit_files

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("spread")]

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


@pytest.fixture
def job(data, tmp_path):
    data.train.to_csv(tmp_path / "r.csv", index=False)
    (job := tmp_path / "job.toml").write_text(
        '[data]\nratings = "r.csv"\n[model]\nridge = 1\n[output]\nstore = "m"\n'
    )
    return job


def test_run_job_returns_what_the_command_prints(graem, job, caplog):
    with caplog.at_level(logging.INFO, "graem_dask"):
        result = run_job(job)
    printed = graem("run", job, "--force", "--json").json
    assert (result["outcome"], result.keys()) == ("published", printed.keys())
    assert result["held_out"]["rmse"] == pytest.approx(printed["held_out"]["rmse"], abs=0.05)
    assert "ingest: done" in caplog.text
    untimed = {"seconds": None}
    assert run_job(str(job)) | untimed == graem("run", job, "--json").json | untimed


def test_run_job_works_on_the_given_client_or_the_active_one(cluster, job):
    before = sum(tasks_run(cluster.client).values())
    assert run_job(job, cluster.client)["outcome"] == "published"
    assert before < (before := sum(tasks_run(cluster.client).values()))
    with Client(cluster.address) as active:
        assert run_job(job, force=True)["outcome"] == "published"
        assert sum(tasks_run(active).values()) > before
    with pytest.raises(ValueError, match="Client is closed"):
        run_job(job, active)
    with pytest.raises(ValueError, match=r"is a str; give a distributed\.Client"):
        run_job(job, cluster.address)


def test_run_job_returns_a_version_that_is_held_back(data, job):
    first = run_job(job)
    data.train[:500].to_csv(job.with_name("r.csv"), index=False)
    second = run_job(job)
    assert (second["outcome"], second["exit_status"]) == ("held_back", 3)
    assert first["version"] in job.with_name("m").joinpath("current.json").read_text()


@pytest.mark.parametrize("at_first", [0, 2])
def test_an_adaptive_cluster_lends_its_workers_for_the_whole_run(files, tmp_path, at_first):
    seen = []

    def dawdle(event):
        if isinstance(event, Progressed) and event.detail.startswith("sweep"):
            threading.Event().wait(0.5)  # time enough for the cluster to shrink
            seen.append(frozenset(cluster.scheduler.workers))

    with LocalCluster(n_workers=at_first, **LOOPBACK) as cluster:
        settings = ClusterSettings(scheduler=cluster.scheduler_address, min_workers=2, wait=90)

        def adapt():
            cluster.adapt(minimum=0, maximum=4, interval="100ms", target_duration="60s")

        if not at_first:
            adapt()
        with connect(settings, Reporter()) as runner:
            if at_first:
                adapt()
            fit_files(files, tmp_path / "m", 2, runner, Reporter(dawdle), **GIVEN, method="grals")
        assert len(seen[0]) >= 2
        assert len(frozenset.intersection(*seen)) >= 2
        wait_until(lambda: not cluster.scheduler.workers, seconds=30)


@contextmanager
def gateway_api(clusters):
    """Answers as Dask Gateway's REST API does when asked about a cluster."""

    class Api(BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path.rpartition("/")[2]
            usual = {"options": {}, "start_time": 0, "stop_time": None, "dashboard_route": None}
            self.send_response(200 if name in clusters else 404)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(usual | clusters.get(name, {}) | {"name": name}).encode())

    with http_server(Api) as url, dask.config.set({"gateway.address": url}):
        yield


def test_a_gateway_s_cluster_is_reached_and_rows_travel_under_tls(
    graem, files, tmp_path, monkeypatch
):
    force(monkeypatch, "halos")
    security, send, schemes = Security.temporary(), Sender.send, set()

    async def watched(sender, *request):
        reply = await send(sender, *request)
        schemes.update(type(comm).__name__ for comm in sender.pool._created)
        return reply

    monkeypatch.setattr(Sender, "send", watched)
    keys = {"tls_cert": security.tls_client_cert, "tls_key": security.tls_client_key}
    clusters = {"ours": {"status": "running", **keys}, "old": {"status": "stopped"}}
    options = {"security": security, "protocol": "tls://", "processes": False, **LOOPBACK}
    with LocalCluster(n_workers=2, **options) as cluster:
        proxy = cluster.scheduler_address.replace("tls://", "gateway://")

        def fit(name):
            flags = "--ridge=1", "--sweeps=2", "--blocks=2", f"--scheduler={proxy}/{name}"
            return graem("fit", files.train, "--out", tmp_path / "m", *flags)

        assert "DASK_GATEWAY__ADDRESS" in fit("ours").refusal
        with gateway_api(clusters):
            assert "2 worker(s)" in (finished := fit("ours")).err
            assert (finished.status, schemes) == (0, {"TLS"})
            assert "has no cluster theirs" in fit("theirs").refusal
            assert "names no cluster" in fit("").refusal
            assert "cluster old is stopped" in fit("old").err
