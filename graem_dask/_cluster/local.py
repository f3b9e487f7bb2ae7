"""A LocalCluster made for one command, on loopback alone."""

import gc
import importlib
import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
import numpy as np
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster, Security, fire_and_forget

from graem_dask._errors import GraemError, InputError
from graem_dask._kernels.jit import IMPORTING
from graem_dask._kernels.ordering import counting_sort
from graem_dask._settings.cluster import ClusterSettings

_LOCAL_CONFIG = {
    # Blocks are balanced and placed; stealing would only copy them to a second worker.
    "distributed.scheduler.work-stealing": False,
    # The sampling profiler takes the GIL a hundred times a second.
    "distributed.worker.profile.enabled": False,
    # Each process looks at its clock fifty times a second, and at the machine twice.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    # Dask has glibc hand every array back to the system, and page faults then slow a big sweep.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_MAX_": 0,
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
}


@contextmanager
def local_cluster(settings: ClusterSettings) -> Iterator[LocalCluster]:
    """Start and yield a LocalCluster on loopback: one threaded worker in this process, or
    `settings.workers` processes.
    """
    workers = settings.workers or 1
    with dask.config.set(_LOCAL_CONFIG):
        try:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=settings.threads or max(1, CPU_COUNT // workers),
                # Threads share blocks and factors with no copying, since kernels release the GIL.
                processes=settings.workers is not None,
                # With inproc://, the worker's HTTP server would not listen on loopback alone.
                protocol="tls://" if Security().require_encryption else "tcp://",
                host="127.0.0.1",
                dashboard_address=settings.dashboard_address or "127.0.0.1:0",
                # A task's error reaches the client, which reports it without a traceback.
                silence_logs=logging.CRITICAL,
                **_memory_limit(settings),
            )
        except RuntimeError as error:
            cause = getattr(error.__cause__, "__cause__", None) or error
            raise GraemError(f"the local cluster did not start: {cause}") from None
        with cluster:
            yield cluster


def tune_local(client: Client, settings: ClusterSettings) -> None:
    """Cut a local cluster's message latency. Worker processes also ignore Ctrl-C and preload the
    libraries.
    """
    _send_messages_at_once(client)
    if settings.workers:  # Ctrl-C reaches them too, but this process closes them in order
        client.run(_ignore_ctrl_c)
        for worker in client.nthreads():
            fire_and_forget(client.submit(_load_libraries, workers=[worker], pure=False))


def _load_libraries() -> None:
    """Import the storage libraries and load numba on a worker.

    All workers do so at once, since each would otherwise hold up the others at its first task.
    """
    gc.disable()
    try:
        with IMPORTING:
            importlib.import_module("graem_dask._store.arrays")
        counting_sort(np.zeros((1, 1), np.int32), np.zeros(1, np.int32), 1)
    finally:
        gc.freeze()  # or each full collection, and the exit, would go through all that they made
        gc.enable()


def _ignore_ctrl_c() -> None:
    with suppress(ValueError):  # where a worker's loop is not its main thread
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def _send_messages_at_once(client: Any) -> None:
    """Turn off the batching of messages between the client, the scheduler and the workers.

    Dask gathers messages for 2 to 10 ms before it sends them, and has no setting for that.
    A sweep waits on a dozen steps in turn, so on one machine the delay costs more than it saves.
    """

    def on_worker(dask_worker: Any) -> None:
        dask_worker.batched_stream.interval = 0

    with suppress(AttributeError):  # another Dask may keep them elsewhere
        scheduler = client.cluster.scheduler
        streams = *scheduler.stream_comms.values(), *scheduler.client_comms.values()
        for stream in (*streams, client.scheduler_comm):
            stream.interval = 0
        client.run(on_worker)


def _memory_limit(settings: ClusterSettings) -> dict[str, int]:
    """Return LocalCluster's `memory_limit` keyword in bytes, or no keyword if none was set."""
    if settings.memory_limit is None:
        return {}
    try:
        return {"memory_limit": parse_bytes(settings.memory_limit)}
    except ValueError:
        raise InputError(
            f"--memory-limit {settings.memory_limit}: this is not a size; write it like 4GB"
        ) from None
