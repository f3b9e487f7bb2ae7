"""Checks that a scheduler and its workers run this release, and see the files that they need."""

import asyncio
import pkgutil
from collections import Counter
from collections.abc import Sequence
from typing import Any

from graem_dask._cluster import cgroups
from graem_dask._errors import GraemError, InputError, NotSharedError
from graem_dask._store.location import Location, StorageError
from graem_dask._version import __version__

# The version is read by a standard library function, since this package may be missing remotely.
_ASK_RELEASE = pkgutil.resolve_name, "graem_dask:__version__"


def check_scheduler(client: Any) -> None:
    """Raise unless the scheduler has the same release of graem-dask as this process."""
    try:
        found = client.run_on_scheduler(*_ASK_RELEASE)
    except ImportError as error:
        found = error
    _check_release("the scheduler", found)


def check_releases(client: Any, workers: list[str]) -> None:
    """Raise unless every one of `workers` has the same release of graem-dask as this process."""
    for worker, found in _ask(client, workers, *_ASK_RELEASE).items():
        _check_release(f"the worker {worker}", found)


def check_visible(client: Any, workers: list[str], locations: Sequence[Location]) -> None:
    """Raise if any of `workers` cannot see one of the `locations`, naming the worker and a
    remedy."""
    for worker, fault in _ask(client, workers, _first_unreachable, locations).items():
        if fault:
            error_class, cause = fault
            raise error_class(f"the worker {worker} {cause}")


def check_still_visible(client: Any, workers: list[str], locations: Sequence[Location]) -> None:
    """Like `check_visible`, for workers that join during a run.

    A location that the client cannot see either is not the worker's fault: a run that has just
    ended has removed its scratch files.
    """
    try:
        check_visible(client, workers, locations)
    except InputError:
        if all(location.exists() for location in locations):
            raise


def memory_shares(client: Any, hosts: dict[str, str]) -> dict[str, int]:
    """Return each worker's share, in bytes, of its tightest cgroup memory limit.

    A limit is divided equally among the workers in that cgroup on the same host. `hosts` maps
    workers to hosts. Workers with no cgroup limit are left out.
    """
    answers = _ask(client, list(hosts), cgroups.memory_limits).items()
    limits = {worker: found for worker, found in answers if isinstance(found, list) and found}
    sharers = Counter((hosts[worker], group) for worker in limits for _, group in limits[worker])
    return {
        worker: min(size // sharers[hosts[worker], group] for size, group in limits[worker])
        for worker in limits
    }


def _ask(client: Any, workers: list[str], *call: Any) -> dict[str, Any]:
    """Run `call`, a function and its arguments, on each worker, and return the result or exception
    of each. A worker that has just died is left out.
    """
    answers = client.run(*call, workers=workers, on_error="return")
    return {worker: found for worker, found in answers.items() if not isinstance(found, OSError)}


def _check_release(who: str, found: object) -> None:
    """Raise unless `found`, the version or the import error that `who` reported, is this
    release."""
    if found != __version__:
        has = f"has graem-dask {found}" if isinstance(found, str) else "cannot import graem-dask"
        raise GraemError(
            f"{who} {has}, but this command is {__version__}; install the same release on the "
            "scheduler and on every worker"
        )


async def _first_unreachable(locations: Sequence[Location]) -> tuple[type[GraemError], str] | None:
    """Runs on a worker. Return the error class and message for the first location that it cannot
    see, or None if it sees them all.
    """
    for location in locations:
        try:
            if not await asyncio.to_thread(location.exists):  # the worker's loop must stay free
                remedy = (
                    "mount it at the same path on every worker, or use object storage"
                    if location.is_local
                    else "give the workers the same endpoint and credentials"
                )
                return NotSharedError, f"cannot see {location}; {remedy}"
        except StorageError as error:
            return GraemError, f"{error}; check the workers' access to it"
    return None
