"""Computes top-k lists batch by batch, so that results do not pile up in memory."""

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


def batch_ranges(rows: int, k: int, threads: int = 1) -> list[range]:
    """Split `rows` queries into consecutive ranges: small enough to bound the size of their top-k
    results, and to spread the work over `threads`."""
    step = max(1, min(_MOST_BLOCK_ROWS, _MOST_BLOCK_RESULTS // k, -(-rows // threads)))
    return ranges([*range(0, rows, step), rows])


def map_in_waves(
    runner: Runner,
    blocks: Sequence[Any],
    reporter: Reporter,
    rank: Callable[[Any, *Ts], T],
    *args: *Ts,
) -> Iterator[T]:
    """Run `rank(block, *args)` on the workers for each block, and yield the results in order. Only
    a few tasks for each thread are submitted at a time, which bounds memory."""
    wave, done, rows = _ROUNDS_AT_ONCE * runner.threads, 0, sum(map(len, blocks))
    for first in range(0, len(blocks), wave):
        some = blocks[first : first + wave]
        yield from runner.fetch(map_blocks(runner, len(some), rank, each(some), *args))
        reporter.progress("ranking", done := done + sum(map(len, some)), rows)


def ranked_schema(names: Sequence[str], types: Sequence[pa.DataType]) -> pa.Schema:
    """Return the schema of a `ranked_table` whose two id columns have these names and types."""
    id_fields = zip(names, types, strict=True)
    return pa.schema([*id_fields, ("rank", pa.int32()), ("score", pa.float64())])


def ranked_table(
    names: Sequence[str], query_ids: pa.Array, candidate_ids: Any, scores: Any, columns: IntMatrix
) -> pa.Table:
    """Flatten top-k lists into a table of query id, candidate id, rank (from 1) and score.

    `columns` has a row for each query, with positions in `candidate_ids`. Its padding of -1 is left
    out.
    """
    rows, places = np.nonzero(found := columns >= 0)
    arrays = query_ids.take(rows), candidate_ids.take(columns[found]), places + 1, scores[found]
    return pa.table(list(arrays), [*names, "rank", "score"])
