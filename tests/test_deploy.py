"""Clusters as operators set them up: TLS, mismatched workers, and the deployment files."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import dask
import psutil
import pytest
import trustme
import yaml

import graem_dask
from tests.servers import dask_cluster, dask_worker, free_port, is_listening, process, wait_until

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
QUICK = "--ridge=1", "--sweeps=2"


def test_a_fit_passes_over_tls(graem, files, tmp_path):
    authority, address = trustme.CA(), f"tls://127.0.0.1:{(port := free_port())}"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    own = authority.issue_cert("127.0.0.1")
    own.cert_chain_pems[0].write_to_path(tmp_path / "own.pem")
    own.private_key_pem.write_to_path(tmp_path / "own.key")
    (manuals,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/operations.md").read_text(), re.S)
    (tmp_path / "dask.yaml").write_text(config := manuals.replace("/etc/graem", str(tmp_path)))
    env = os.environ | {"DASK_CONFIG": str(tmp_path / "dask.yaml")}
    listening = "--host=tls://127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"
    command = "fit", files.train, "--out", tmp_path / "m", *QUICK
    with (
        process("dask", "scheduler", *listening, f"--port={port}", env=env),
        process("dask", "worker", address, *listening, "--no-nanny", env=env, cwd=tmp_path),
    ):
        wait_until(lambda: is_listening(port))
        refused = graem(*command, "--scheduler", address, "--wait=2")
        assert (refused.status, "distributed.comm.tls" in refused.err) == (1, True)
        with dask.config.set(dask.config.merge(dask.config.config, yaml.safe_load(config))):
            for where in (["--scheduler", address], []):
                assert graem(*command, *where, "--json").json["ratings"] == 3000


def test_a_worker_with_another_release_is_named(graem, files, tmp_path):
    (tmp_path / "other/graem_dask").mkdir(parents=True)
    (tmp_path / "other/graem_dask/__init__.py").write_text('__version__ = "0.0.7"')
    with (
        dask_cluster(tmp_path, workers=0) as cluster,
        dask_worker(cluster.address, tmp_path / "other"),
    ):
        finished = graem(
            "fit", files.train, "--out", tmp_path / "m", "--scheduler", cluster.address
        )
    assert finished.status == 1
    assert f"has graem-dask 0.0.7, but this command is {graem_dask.__version__}" in finished.err


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that differs between processes")
def test_a_path_that_the_workers_cannot_see_is_named(graem, cluster, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(files.train, tmp_path)
    mine, where = "/proc/self/cwd", ("--scheduler", cluster.address)
    refusal = graem("fit", f"{mine}/train.csv", "--out", tmp_path / "m", *where).refusal
    assert f"cannot see {mine}/train.csv" in refusal
    assert f"cannot see {mine}/m" in graem("fit", files.train, "--out", f"{mine}/m", *where).refusal
    assert os.listdir() == ["train.csv"]


def test_the_compose_files_commands_run_the_nightly_job(tmp_path):
    ports = {f"GRAEM_{name}_PORT": str(free_port()) for name in ("S3", "SCHEDULER", "DASHBOARD")}
    given = ports | {f"GRAEM_{name}": "127.0.0.1" for name in ("BIND", "S3_HOST", "SCHEDULER_HOST")}
    text = re.sub(
        r"\$\{(\w+):-[^}]*\}", lambda use: given[use[1]], (ROOT / "docker/compose.yaml").read_text()
    )
    services = yaml.safe_load(text)["services"]

    def start(name):
        env = os.environ | services[name].get("environment", {})
        env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), env["PATH"]])
        log = stack.enter_context((tmp_path / f"{name}.log").open("a"))
        child = psutil.Popen(
            shlex.split(services[name]["command"]), cwd=ROOT, env=env, stdout=log, stderr=log
        )
        stack.callback(end, child)
        return child

    def end(child):
        if child.poll() is None:
            for member in (child, *child.children(recursive=True)):
                member.kill()
        child.wait()

    with ExitStack() as stack:
        names = "s3", "scheduler", *["worker"] * services["worker"]["deploy"]["replicas"]
        servers = [start(name) for name in names]
        wait_until(lambda: is_listening(int(ports["GRAEM_S3_PORT"])))
        assert start("seed").wait(60) == 0
        assert start("job").wait(180) == 0, (tmp_path / "job.log").read_text()
        family = [member for child in servers for member in (child, *child.children(True))]
        sockets = [s for member in family for s in member.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert re.search(
        "2 worker.*Published version .* in s3://shop/models",
        (tmp_path / "job.log").read_text(),
        re.S,
    )


@pytest.mark.parametrize(("phase", "status"), [("Succeeded", 0), ("Failed", 3)])
def test_the_cron_script_passes_on_the_jobs_exit_status(tmp_path, phase, status):
    (tmp_path / "kubectl").write_text(
        f'#!/bin/sh\necho "$1" >> {tmp_path}/calls\n'
        f'case "$*" in *phase*) echo {phase};; *exitCode*) echo {status};; esac'
    )
    (tmp_path / "kubectl").chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.defpath}"}
    assert subprocess.call([ROOT / "deploy/kubernetes/submit.sh"], env=env, timeout=30) == status
    assert (tmp_path / "calls").read_text().split() == [
        "delete",
        "create",
        "get",
        "logs",
        "get",
        "delete",
    ]
