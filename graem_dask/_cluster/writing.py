"""Writes arrays that are made block by block, without gathering them anywhere.

Blocks and chunks do not line up. A block writes the chunks that lie wholly inside it, and hands
its ragged ends to the block in which their chunk begins.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, TypeVarTuple

import numpy as np

from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._kernels.sparse import SparseRows
from graem_dask._store.arrays import Array, Checksums, NewArray, StoredArray
from graem_dask._store.location import Location

Ts = TypeVarTuple("Ts")

_OBJECTS_PER_COPY = 16


@dataclass(frozen=True)
class Output:
    """An array to write, and how many of its rows each block makes."""

    name: str
    dtype: Any
    lengths: Sequence[int]
    row_shape: tuple[int, ...] = ()
    value_bytes: int = 0  # on average, of text


@dataclass(frozen=True)
class _Span:
    """The rows [start, stop) of an output array that one block makes."""

    array: NewArray
    start: int
    stop: int


@dataclass(frozen=True)
class _Written:
    """A block's first pass: checksums of the chunks that it wrote, and its rows of partial
    chunks."""

    checksums: Checksums
    ends: dict[tuple[str, int], Array]  # by array name and chunk


def csr_outputs(name: str, bounds: Sequence[int], entries: Sequence[int]) -> list[Output]:
    """Return the three Outputs of a CSR matrix with these row `bounds` and `entries` per block.
    Blocks make their `indptr` with `global_offsets`.
    """
    rows = np.diff(bounds)
    rows[0] += 1
    return [
        Output(f"{name}/indptr", np.int64, rows.tolist()),
        Output(f"{name}/indices", np.int32, entries),
        Output(f"{name}/values", np.float32, entries),
    ]


def global_offsets(indptr: Array, first_row: int, first_entry: int) -> Array:
    """Return a block's part of the whole matrix's `indptr`. Only the first block keeps the leading
    offset.
    """
    return (indptr[1:] if first_row else indptr) + first_entry


def write_blocks(
    runner: Runner,
    root: Location,
    outputs: list[Output],
    make: Callable[[*Ts], Sequence[Array]],
    *args: *Ts,
) -> list[Ref[Checksums]]:
    """Describe the writing of `outputs`. For each block, `make(*args)` gives one part of each."""
    blocks = len(outputs[0].lengths)
    spans: list[list[_Span]] = [[] for _ in range(blocks)]
    for output in outputs:
        offsets = list(accumulate(map(int, output.lengths), initial=0))
        shape = (offsets[-1], *output.row_shape)
        array = NewArray(root, output.name, shape, np.dtype(output.dtype), output.value_bytes)
        for block in range(blocks):
            spans[block].append(_Span(array, offsets[block], offsets[block + 1]))
    written = map_blocks(runner, blocks, _write_inside, each(spans), make, *args)
    needed = [result_of(written[b : _last_sharer(spans, b) + 1]) for b in range(blocks)]
    return map_blocks(runner, blocks, _write_ends, each(spans), each(needed), each(range(blocks)))


def copy_array(
    runner: Runner, source: StoredArray, root: Location, name: str
) -> list[Ref[Checksums]]:
    """Describe tasks that copy a stored array's objects to `root / name`, several to a task."""
    keys = list(source.checksums)
    batches = [keys[at : at + _OBJECTS_PER_COPY] for at in range(0, len(keys), _OBJECTS_PER_COPY)]
    return [runner.task(StoredArray.copy_to, source, root, name, batch) for batch in batches]


def merged(checksums: list[Checksums]) -> Checksums:
    return {key: value for part in checksums for key, value in part.items()}


def _shared_chunk(span: _Span) -> int | None:
    """Return the index of the chunk that begins in this span and ends after it, or None."""
    for index in span.array.chunks_over(span.start, span.stop)[-1:]:
        low, high = span.array.chunk_range(index)
        if low >= span.start and high > span.stop:
            return index
    return None


def _last_sharer(spans: list[list[_Span]], block: int) -> int:
    """Return the last block that has rows in a chunk which begins in `block`."""
    last = block
    for position, span in enumerate(spans[block]):
        if (index := _shared_chunk(span)) is not None:
            while spans[last][position].stop < span.array.chunk_range(index)[1]:
                last += 1
    return last


def _write_inside(
    spans: list[_Span], make: Callable[[*Ts], Sequence[Array]], *args: *Ts
) -> _Written:
    """Make a block's rows, and write the chunks that lie wholly inside it. Returns their checksums,
    and the rows left over for chunks shared with other blocks.
    """
    written = _Written({}, {})
    for span, values in zip(spans, make(*args), strict=True):
        if len(values) != span.stop - span.start:
            raise ValueError(f"{span.array.name}: a block made {len(values)} rows, not its share")
        for index in span.array.chunks_over(span.start, span.stop):
            low, high = span.array.chunk_range(index)
            part = values[max(low - span.start, 0) : high - span.start]
            if len(part) == high - low:
                written.checksums.update(span.array.write_chunk(index, part))
            else:
                written.ends[span.array.name, index] = part.copy()
    return written


def _write_ends(spans: list[_Span], written: list[_Written], block: int) -> Checksums:
    """Write the shared chunks that begin in this block, and return all the block's checksums.

    `written` has the first-pass results of this block and of the later ones that share those
    chunks. Block 0 also writes the arrays' metadata.
    """
    checksums = dict(written[0].checksums)
    for span in spans:
        if block == 0:
            checksums |= span.array.write_metadata()
        if (index := _shared_chunk(span)) is not None:
            key = span.array.name, index
            parts = [result.ends[key] for result in written if key in result.ends]
            checksums |= span.array.write_chunk(index, np.concatenate(parts))
    return checksums


def write_csr(
    runner: Runner, root: Location, name: str, bounds: list[int], blocks: list[Ref[SparseRows]]
) -> list[Ref[Checksums]]:
    """Describe the writing of blocks of sparse rows as the CSR matrix `name`."""
    entries = runner.fetch(map_blocks(runner, len(blocks), _entries, each(blocks)), keep=blocks)
    firsts = each(bounds), each([*accumulate(entries, initial=0)])
    outputs = csr_outputs(name, bounds, entries)
    return write_blocks(runner, root, outputs, _csr_arrays, each(blocks), *firsts)


def _entries(rows: SparseRows) -> int:
    return int(rows.lengths.sum())


def _csr_arrays(rows: SparseRows, first_row: int, first_entry: int) -> list[Array]:
    _, stops, indices, values = rows.packed()
    return [global_offsets(np.append(0, stops), first_row, first_entry), indices, values]
