"""Real servers for the tests, all on loopback."""

import base64
import json
import os
import socket
import subprocess
import sys
import threading
import time
import types
import uuid
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from http.server import ThreadingHTTPServer
from pathlib import Path

import boto3
from distributed import Client


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def refusing_port():
    """A port that is ours for the while, and at which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def process(module, *arguments, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    child = subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)], **quiet | options
    )
    try:
        yield child
    finally:
        child.kill()
        child.communicate()


@contextmanager
def s3_server():
    port = free_port()
    with process("moto.server", "--host", "127.0.0.1", "--port", port):
        wait_until(lambda: is_listening(port))
        yield port


AZURITE = Path(sys.prefix, "azurite/node_modules/.bin/azurite-blob")


@contextmanager
def azurite():
    """Gives the connection string of an account with a made-up key."""
    port, key = free_port(), base64.b64encode(b"dummy").decode()
    flags = "--disableTelemetry", "--inMemoryPersistence", "--skipApiVersionCheck", "--silent"
    command = AZURITE, *flags, "--blobHost=127.0.0.1", f"--blobPort={port}"
    env = os.environ | {"AZURITE_ACCOUNTS": f"dummy:{key}"}
    with subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: is_listening(port))
            yield (
                f"DefaultEndpointsProtocol=http;AccountName=dummy;AccountKey={key};"
                f"BlobEndpoint=http://127.0.0.1:{port}/dummy"
            )
        finally:
            server.kill()


@contextmanager
def http_server(handler):
    """Gives its URL."""
    handler.log_message = lambda *_: None
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def new_bucket():
    name = f"bucket-{uuid.uuid4().hex[:12]}"
    boto3.client("s3").create_bucket(Bucket=name)
    return f"s3://{name}"


@dataclass
class Cluster:
    address: str
    client: Client
    scheduler: subprocess.Popen
    workers: list[subprocess.Popen]


LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
# With Dask's usual clocks and profiler, each idle process takes a tenth of a core.
_QUIET = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "2s",
}


def _dask(command, folder, *arguments, env=os.environ):
    return process("dask", command, *arguments, *LOOPBACK, cwd=folder, env=_QUIET | env)


def dask_worker(address, folder, *flags, **options):
    return _dask("worker", folder, address, "--nthreads=1", "--no-nanny", *flags, **options)


@contextmanager
def dask_cluster(folder, workers, **options):
    file = folder / "scheduler.json"
    with ExitStack() as stack:
        flags = "--port=0", f"--scheduler-file={file}"
        scheduler = stack.enter_context(_dask("scheduler", folder, *flags, **options))
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        started = [
            stack.enter_context(dask_worker(address, folder, **options)) for _ in range(workers)
        ]
        client = stack.enter_context(Client(address, set_as_default=False))
        if workers:
            client.wait_for_workers(workers, timeout=60)
        yield Cluster(address, client, scheduler, started)


def by_value(function):
    """Workers cannot import the tests."""
    return types.FunctionType(function.__code__, {"__name__": "__main__"})


def pause(dask_worker):
    """As soon as it has a task waiting, Dask's own monitor finds it beyond its limit."""
    manager = dask_worker.memory_manager

    def look():
        if dask_worker.state.ready or dask_worker.state.waiting:
            manager.memory_limit = 10**6
            manager._maybe_pause_or_unpause(dask_worker, memory=10**9)
        else:
            dask_worker.loop.call_later(0.001, look)

    look()


def tasks_run(client):
    """By worker."""
    return client.run(lambda dask_worker: dask_worker.state.executed_count)
