"""A fit on three hosts that share no file, with its data and its store on S3. It needs root.

The hosts are network namespaces on one bridge, each with a /tmp of its own. The first has the S3
server, the scheduler, the command and a worker, and each of the others a worker.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from benchmarks.harness import FIXED, Bench, table

_ADDRESSES = [f"10.77.0.{number}" for number in (1, 2, 3)]
_SCHEDULER = f"tcp://{_ADDRESSES[0]}:8786"
_ENVIRONMENT = {
    "PATH": os.environ["PATH"],
    "HOME": "/tmp",
    "AWS_ENDPOINT_URL": f"http://{_ADDRESSES[0]}:9000",
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}
_MAKE_BUCKET = """
import socket, sys, time, boto3
while socket.socket().connect_ex((sys.argv[1], 9000)): time.sleep(0.2)
boto3.client("s3").create_bucket(Bucket="graem")
"""


def _name(host: int) -> str:
    return f"graem-{os.getpid()}-{host}"


def _ip(host: int, words: str) -> None:
    subprocess.run(["ip", "-n", _name(host), *words.split()], check=True)


@contextmanager
def _network() -> Iterator[None]:
    with ExitStack() as stack:
        for host, address in enumerate(_ADDRESSES):
            subprocess.run(["ip", "netns", "add", _name(host)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", _name(host)])
            if host:
                _ip(0, f"link add port{host} type veth peer name wire netns {_name(host)}")
                _ip(0, f"link set port{host} master wire up")
            else:
                _ip(0, "link add wire type bridge")
            _ip(host, f"address add {address}/24 dev wire")
            _ip(host, "link set wire up")
            _ip(host, "link set lo up")
        yield


@contextmanager
def _python(host: int, *arguments: Any, **pipes: Any) -> Iterator[subprocess.Popen[str]]:
    private = "unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /tmp && cd /tmp && exec "$@"'
    command = "ip", "netns", "exec", _name(host), *private, "sh", sys.executable, *arguments
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | pipes
    with subprocess.Popen(list(map(str, command)), env=_ENVIRONMENT, text=True, **streams) as child:
        try:
            yield child
        finally:
            child.kill()


def _run(*arguments: Any) -> str:
    with _python(0, *arguments, stdout=subprocess.PIPE) as child:
        out, _ = child.communicate()
    if child.returncode:
        raise subprocess.SubprocessError(f"{arguments} failed: {out}")
    return out


def _fit(cut_seconds: float | None) -> list[Any]:
    """The last host loses its link after the second sweep, and gets it back after so long."""
    with ExitStack() as stack:
        for module, host in (("scheduler", 0), *(("worker", host) for host in range(3))):
            where = "--host", _ADDRESSES[host], "--dashboard-address", f"{_ADDRESSES[host]}:0"
            own = (_SCHEDULER, "--nthreads=1", "--no-nanny") if module == "worker" else ()
            stack.enter_context(_python(host, "-m", "dask", module, *where, *own))
        stack.callback(_ip, 0, "link set port2 up")
        files = "s3://graem/wide/train", "--user-graph=s3://graem/wide/user_graph.parquet"
        flags = "--method=grals", "--rank=32", *FIXED, "--sweeps=8", "--min-workers=3", "--json"
        where = "--out=s3://graem/model", "--scheduler", _SCHEDULER
        started, pipes = time.perf_counter(), dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
        fit = _python(0, "-m", "graem_dask", "fit", *files, *where, *flags, **pipes)
        command = stack.enter_context(fit)
        if cut_seconds != 0:
            assert command.stderr is not None
            next(line for line in command.stderr if "sweep" in line)
            _ip(0, "link set port2 down")
            if cut_seconds:
                time.sleep(cut_seconds)
                _ip(0, "link set port2 up")
        summary = json.loads(command.communicate()[0])
        seconds = time.perf_counter() - started
    if "error" in summary:
        return [seconds, summary["error"]]
    scored = _run(
        "-m", "graem_dask", "evaluate", "s3://graem/model", "s3://graem/wide/test", "--json"
    )
    return [seconds, f"{json.loads(scored)['rmse']:.6f}"]


def hosts(bench: Bench) -> str:
    """A tenth of `wide` on three hosts, one of which loses its link in mid-fit."""
    server = "-m", "moto.server", "--host", _ADDRESSES[0], "--port=9000"
    cases = {"Never": 0, "For 20 s": 20, "For good": None}
    with _network(), _python(0, *server):
        _run("-c", _MAKE_BUCKET, _ADDRESSES[0])
        _run("-m", "graem_dask", "synth", "wide", "s3://graem/wide", f"--scale={bench.scale / 10}")
        rows = [[name, *_fit(seconds)] for name, seconds in cases.items()]
    return table(["A worker is cut off", "Seconds", "Test RMSE"], rows)
