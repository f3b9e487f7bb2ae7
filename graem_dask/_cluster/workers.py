"""Checks planned work against the workers' memory limits."""

from typing import Any

from graem_dask._cluster.placement import FATAL_SHARE, PAUSING_SHARE, PROCESS_BYTES, SLOW_SHARE
from graem_dask._cluster.runner import Runner
from graem_dask._errors import GraemError, InputError
from graem_dask._progress import Reporter

_SMALL_TABLE = 2**25  # bytes
_USUAL_MEMORY = 2**33  # of a worker that names no limit


def check_fits(
    runner: Runner, needs: dict[str, int], work: str, remedy: str, reporter: Reporter
) -> dict[str, Any]:
    """Compare each worker's estimated need, in bytes, with its memory limit.

    It raises if Dask would kill a worker, and warns if it would pause or spill. Returns the
    estimate and the limit of the worker that is closest to its limit.
    """
    limits = {name: worker.memory_limit for name, worker in runner.workers.items()}
    runner.data_bytes = sum(need - PROCESS_BYTES for need in needs.values())

    def share(name: str) -> tuple[float, int]:
        limit = limits.get(name)  # the worker may have left
        return needs[name] / limit if limit else 0, needs[name]

    tightest = max(needs, key=share)
    need, limit = needs[tightest], limits.get(tightest)
    if limit:
        finding = (
            f"{work} needs about {need / 1e9:.2f} GB of the {limit / 1e9:.2f} GB of the worker "
            f"{tightest}"
        )
        if need > FATAL_SHARE * limit:
            # With other workers than it began with, the same command may yet succeed.
            kind = GraemError if runner.have_workers_changed else InputError
            raise kind(f"{finding}; {runner.memory_advice}{remedy}")
        if need > PAUSING_SHARE * limit:
            reporter.warn(f"{finding}, so Dask may pause it; {runner.memory_advice}{remedy}")
        elif need > SLOW_SHARE * limit:
            reporter.warn(f"{finding}, so it may spill to disk and slow down")
    return {"estimate": need, "limit": limit}


def least_memory(runner: Runner) -> float:
    """Return the smallest memory limit of any worker, in bytes, assuming 8 GiB where none is
    set."""
    return min(worker.memory_limit or _USUAL_MEMORY for worker in runner.workers.values())


def memory_per_thread(runner: Runner) -> float:
    return least_memory(runner) * len(runner.workers) / runner.threads


def room_for_small_side(runner: Runner) -> float:
    """Return how many bytes a worker may spend on a full copy of the smaller side's rows."""
    return max(_SMALL_TABLE, least_memory(runner) / 8)


def may_hold_whole(runner: Runner, nodes: int, other_nodes: int, row_bytes: int) -> bool:
    """Whether every worker has room for all `nodes` rows of a side, which is by far the quickest
    exchange. The smaller side, and a lone worker, are allowed more room.
    """
    room = room_for_small_side(runner) if nodes <= other_nodes else _SMALL_TABLE
    if len(runner.workers) == 1:  # it has every row anyway, unless others join it
        room = max(room, least_memory(runner) / (8 if runner.can_grow else 2))
    return nodes * row_bytes <= room
