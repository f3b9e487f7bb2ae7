"""Makes lists block by block, so that results do not pile up."""

from collections.abc import Callable, Iterator
from typing import TypeVar, TypeVarTuple

from graem_dask._cluster.blocks import each, map_blocks, ranges
from graem_dask._cluster.runner import Runner
from graem_dask._events import Reporter

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_MOST_BLOCK_ROWS, _MOST_BLOCK_RESULTS = 2**14, 2**20
_ROUNDS_AT_ONCE = 2


def over_blocks(
    runner: Runner,
    rows: int,
    k: int,
    reporter: Reporter,
    rank: Callable[[range, *Ts], T],
    *args: *Ts,
) -> Iterator[T]:
    """Yield `rank(span, *args)` for each block, a few at a time, so that results do not pile up."""
    step = max(1, min(_MOST_BLOCK_ROWS, _MOST_BLOCK_RESULTS // k, -(-rows // runner.threads)))
    spans, wave = ranges([*range(0, rows, step), rows]), _ROUNDS_AT_ONCE * runner.threads
    for first in range(0, len(spans), wave):
        some = spans[first : first + wave]
        yield from runner.fetch(map_blocks(runner, len(some), rank, each(some), *args))
        reporter.progress("ranking", some[-1].stop, rows)
