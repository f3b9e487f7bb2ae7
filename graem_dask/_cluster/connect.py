"""Where work runs: on a cluster, or in this process, which then never imports `distributed`."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT

from graem_dask._cluster import cgroups
from graem_dask._cluster.blas import single_threaded_blas
from graem_dask._cluster.inline import InlineRunner
from graem_dask._cluster.runner import Runner
from graem_dask._progress import Reporter
from graem_dask._settings.cluster import ClusterSettings


def connect(
    settings: ClusterSettings, reporter: Reporter, optional: bool = False
) -> AbstractContextManager[Runner]:
    """Give a runner on the cluster that `settings` describe.

    If they describe none, light work (`optional`) runs in this process with no scheduler at all.
    """
    address, configured = settings.scheduler, dask.config.get("scheduler-address", None)
    if not settings.asks_for_local:
        if not (address := address or configured) and optional:
            return inline_runner()
    elif configured:
        reporter.warn("the flags describe a local cluster, so DASK_SCHEDULER_ADDRESS is not used")
    from graem_dask._cluster.client import cluster_runner

    return cluster_runner(address, settings, reporter)


def in_processes(settings: ClusterSettings) -> ClusterSettings:
    """Return settings for one local worker process per core, unless they already describe a
    cluster.

    This suits many small jobs side by side, which would hold each other up in one interpreter.
    """
    if settings.scheduler or settings.asks_for_local or dask.config.get("scheduler-address", None):
        return settings
    return settings.model_copy(update={"workers": CPU_COUNT})


def active_runner(settings: ClusterSettings, reporter: Reporter) -> AbstractContextManager[Runner]:
    """Give a runner on the cluster of the program's default Client, or else one in this process."""
    client = active_client()
    return runner_of(client, settings, reporter) if client else inline_runner()


def active_client() -> Any:
    """Return the program's default Dask Client, if any. Inside a task it is None, since waiting
    there for other tasks could deadlock.
    """
    return None if _current("get_worker") else _current("default_client")


def check_client(client: Any) -> None:
    """Refuse anything but an open Dask Client."""
    from graem_dask._cluster.client import address_of

    address_of(client)


def runner_of(
    client: Any, settings: ClusterSettings, reporter: Reporter
) -> AbstractContextManager[Runner]:
    """Give a runner on this Client's cluster. It opens a separate Client, which may be closed if
    the cluster fails.
    """
    from graem_dask._cluster.client import address_of, runner_on

    return runner_on(address_of(client), settings, reporter, client.security)


@contextmanager
def inline_runner() -> Iterator[Runner]:
    """Yield a runner that needs no scheduler: on all of this machine's cores, or on one thread if
    called inside a Dask task.
    """
    if _current("get_worker"):  # waiting in a task for others could deadlock, and it has one thread
        with single_threaded_blas():
            yield InlineRunner()
        return
    limits = (limit.size for limit in cgroups.memory_limits())
    with single_threaded_blas():
        yield InlineRunner(CPU_COUNT, min([psutil.virtual_memory().total, *limits]))


def _current(getter: str) -> Any:
    """Call `distributed.<getter>()` for the current worker or client, or return None if there is
    none. It never imports `distributed`, without which neither can exist.
    """
    with suppress(KeyError, ValueError):
        return getattr(sys.modules["distributed"], getter)()
    return None
