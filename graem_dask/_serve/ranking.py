"""Makes lists block by block, so that results do not pile up."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, TypeVarTuple

import numpy as np
import pyarrow as pa

from graem_dask._cluster.blocks import each, map_blocks, ranges
from graem_dask._cluster.runner import Runner
from graem_dask._kernels.jit import IntMatrix
from graem_dask._progress import Reporter

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_MOST_BLOCK_ROWS, _MOST_BLOCK_RESULTS = 2**14, 2**20
_ROUNDS_AT_ONCE = 2


def spans_of(rows: int, k: int, threads: int = 1) -> list[range]:
    step = max(1, min(_MOST_BLOCK_ROWS, _MOST_BLOCK_RESULTS // k, -(-rows // threads)))
    return ranges([*range(0, rows, step), rows])


def over_blocks(
    runner: Runner,
    blocks: Sequence[Any],
    reporter: Reporter,
    rank: Callable[[Any, *Ts], T],
    *args: *Ts,
) -> Iterator[T]:
    """Yield `rank(block, *args)` for each block, a few at a time."""
    wave, done, rows = _ROUNDS_AT_ONCE * runner.threads, 0, sum(map(len, blocks))
    for first in range(0, len(blocks), wave):
        some = blocks[first : first + wave]
        yield from runner.fetch(map_blocks(runner, len(some), rank, each(some), *args))
        reporter.progress("ranking", done := done + sum(map(len, some)), rows)


def ranked_schema(names: Sequence[str], types: Sequence[pa.DataType]) -> pa.Schema:
    return pa.schema(
        [*zip(names, types, strict=True), ("rank", pa.int32()), ("score", pa.float64())]
    )


def ranked_table(
    names: Sequence[str], own: pa.Array, others: Any, scores: Any, columns: IntMatrix
) -> pa.Table:
    """`others` has the columns' ids to `take`."""
    rows, places = np.nonzero(found := columns >= 0)
    arrays = own.take(rows), others.take(columns[found]), places + 1, scores[found]
    return pa.table(list(arrays), [*names, "rank", "score"])
