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

# A function of the standard library asks, since one of this package may not exist over there.
_ASK_RELEASE = pkgutil.resolve_name, "graem_dask:__version__"


def check_scheduler(client: Any) -> None:
    try:
        found = client.run_on_scheduler(*_ASK_RELEASE)
    except ImportError as error:
        found = error
    _check_release("the scheduler", found)


def check_releases(client: Any, workers: list[str]) -> None:
    for worker, found in _ask(client, workers, *_ASK_RELEASE).items():
        _check_release(f"the worker {worker}", found)


def check_visible(client: Any, workers: list[str], locations: Sequence[Location]) -> None:
    for worker, fault in _ask(client, workers, _first_unseen, locations).items():
        if fault:
            kind, cause = fault
            raise kind(f"the worker {worker} {cause}")


def check_still_visible(client: Any, workers: list[str], locations: Sequence[Location]) -> None:
    """For workers that join. A run that has just ended has removed its scratch files."""
    try:
        check_visible(client, workers, locations)
    except InputError:
        if all(location.exists() for location in locations):
            raise


def memory_shares(client: Any, hosts: dict[str, str]) -> dict[str, int]:
    """For each worker whose cgroup has a limit, its part of it. `hosts` has each one's host."""
    answers = _ask(client, list(hosts), cgroups.memory_limits).items()
    limits = {worker: own for worker, own in answers if isinstance(own, list) and own}
    sharers = Counter((hosts[worker], group) for worker, own in limits.items() for _, group in own)
    return {
        worker: min(size // sharers[hosts[worker], group] for size, group in own)
        for worker, own in limits.items()
    }


def _ask(client: Any, workers: list[str], *call: Any) -> dict[str, Any]:
    """Leaves out a worker that has just died."""
    answers = client.run(*call, workers=workers, on_error="return")
    return {worker: found for worker, found in answers.items() if not isinstance(found, OSError)}


def _check_release(who: str, found: object) -> None:
    if found != __version__:
        has = f"has graem-dask {found}" if isinstance(found, str) else "cannot import graem-dask"
        raise GraemError(
            f"{who} {has}, but this command is {__version__}; install the same release on the "
            "scheduler and on every worker"
        )


async def _first_unseen(locations: Sequence[Location]) -> tuple[type[GraemError], str] | None:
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
