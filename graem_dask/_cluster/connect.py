"""Reaching a cluster: the user's scheduler, or a LocalCluster made for one command."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, KilledWorker, LocalCluster, WorkerPlugin
from threadpoolctl import threadpool_limits

from graem_dask._cluster.runner import ClusterRunner, InlineRunner, Runner
from graem_dask._errors import GraemError, InputError
from graem_dask._events import Reporter
from graem_dask._settings import ClusterSettings

_LOCAL_CONFIG = {
    # Blocks are balanced and placed; stealing would only copy them to a second worker.
    "distributed.scheduler.work-stealing": False,
    # The sampling profiler takes the GIL a hundred times a second.
    "distributed.worker.profile.enabled": False,
}


class _SingleThreadedBlas(WorkerPlugin):
    """Dask supplies the threads; BLAS starting its own would oversubscribe the cores."""

    name = "graem-dask-single-threaded-blas"
    idempotent = True

    def setup(self, worker: Any) -> None:
        threadpool_limits(1, "blas")


@contextmanager
def connect(
    settings: ClusterSettings, reporter: Reporter, optional: bool = False
) -> Iterator[Runner]:
    """Give a runner on the cluster that `settings` describe.

    If they describe none, light work (`optional`) runs in this process with no scheduler at all.
    """
    address = settings.scheduler
    if not settings.asks_for_local:
        address = address or dask.config.get("scheduler-address", None)
        if optional and not address:
            yield InlineRunner(CPU_COUNT)
            return
    with ExitStack() as stack:
        try:
            target = address or stack.enter_context(_local_cluster(settings))
        except RuntimeError as error:
            cause = getattr(error.__cause__, "__cause__", None) or error
            raise GraemError(f"the local cluster did not start: {cause}") from None
        client = stack.enter_context(_client(target))
        _wait_for_a_worker(client, reporter)
        client.register_plugin(_SingleThreadedBlas())
        if not address:
            _send_messages_at_once(client)
        runner = ClusterRunner(client)
        reporter.note(
            f"Cluster: {len(runner.workers)} worker(s), {runner.threads} thread(s). "
            f"Dashboard: {client.dashboard_link}"
        )
        try:
            yield runner
        except KilledWorker as error:
            raise GraemError(
                f"workers died again and again while running {error.task}, most often for lack "
                "of memory; raise --memory-limit or --blocks, or add workers"
            ) from None


@contextmanager
def _local_cluster(settings: ClusterSettings) -> Iterator[LocalCluster]:
    workers = settings.workers or 1
    with dask.config.set(_LOCAL_CONFIG):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=settings.threads or max(1, CPU_COUNT // workers),
            # Threads share blocks and factors with no copying, since the kernels release the GIL.
            processes=settings.workers is not None,
            # With inproc://, the worker's HTTP server would not listen on loopback alone.
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=settings.dashboard_address or "127.0.0.1:0",
            # A task's error reaches the client, which reports it without a traceback.
            silence_logs=logging.CRITICAL,
            **_memory_limit(settings),
        )
        with cluster:
            yield cluster


def _send_messages_at_once(client: Any) -> None:
    """Dask gathers messages for 2 to 10 ms before it sends them, and has no setting for that.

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
    if settings.memory_limit is None:
        return {}
    try:
        return {"memory_limit": parse_bytes(settings.memory_limit)}
    except ValueError:
        raise InputError(
            f"--memory-limit {settings.memory_limit}: this is not a size; write it like 4GB"
        ) from None


def _client(target: str | LocalCluster) -> Client:
    try:
        return Client(target, set_as_default=False)
    except OSError as error:
        raise GraemError(
            f"no Dask scheduler answers at {target} ({error}); check the address, or start one "
            "with `dask scheduler`"
        ) from None
    except ValueError as error:
        raise InputError(f"--scheduler {target}: {error}; write it like tcp://host:8786") from None


def _wait_for_a_worker(client: Client, reporter: Reporter) -> None:
    if client.nthreads():
        return
    limit = dask.config.get("distributed.comm.timeouts.connect")
    reporter.note(f"Waiting up to {limit} for a worker to join the scheduler.")
    try:
        client.wait_for_workers(1, timeout=limit)
    except TimeoutError:
        raise GraemError(
            f"the scheduler has had no workers for {limit}; start some with `dask worker`"
        ) from None
