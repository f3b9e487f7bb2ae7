"""Holds work to the workers' memory limits."""

from typing import Any

from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._events import Reporter

PROCESS_BYTES = 370_000_000  # Python, the libraries, the compiler and the allocator's slack

# By default Dask spills to disk at 70% of a worker's limit, and kills the worker at 95%.
SLOW_SHARE, _FATAL_SHARE = 0.7, 0.95
_SMALL_TABLE = 2**25  # bytes
_USUAL_MEMORY = 2**33  # of a worker that names no limit


def check_fits(
    runner: Runner, needs: dict[str, int], work: str, remedy: str, reporter: Reporter
) -> dict[str, Any]:
    """Refuse `work` if a worker's need is beyond its limit. Returns both, for the tightest."""
    limits = {name: worker.memory_limit for name, worker in runner.workers.items()}

    def share(name: str) -> tuple[float, int]:
        limit = limits.get(name)  # the worker may have left
        return needs[name] / limit if limit else 0, needs[name]

    tightest = max(needs, key=share)
    need, limit = needs[tightest], limits.get(tightest)
    if limit:
        finding = f"{work} needs about {need / 1e9:.2f} GB of a worker's {limit / 1e9:.2f} GB"
        if need > _FATAL_SHARE * limit:
            raise InputError(f"{finding}; {remedy}")
        if need > SLOW_SHARE * limit:
            reporter.warn(f"{finding}, so it may spill to disk and slow down")
    return {"estimate": need, "limit": limit}


def least_memory(runner: Runner) -> float:
    return min(worker.memory_limit or _USUAL_MEMORY for worker in runner.workers.values())


def room_for_small_side(runner: Runner) -> float:
    return max(_SMALL_TABLE, least_memory(runner) / 8)


def may_hold_whole(runner: Runner, nodes: int, other_nodes: int, row_bytes: int) -> bool:
    """Whether every worker may have all rows of a side. That is by far the quickest."""
    room = room_for_small_side(runner) if nodes <= other_nodes else _SMALL_TABLE
    if len(runner.workers) == 1:  # it has every row anyway, unless others join it
        room = max(room, least_memory(runner) / (8 if runner.can_grow else 2))
    return nodes * row_bytes <= room
