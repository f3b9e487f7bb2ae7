"""Putting entries in order: the shuffle's sort, the split of held-out ratings, and transposes."""

from typing import Any

import numpy as np

from graem_dask._kernels.jit import (
    Bytes,
    Indices,
    IntMatrix,
    Offsets,
    OutIndices,
    OutIntMatrix,
    OutOffsets,
    OutVector,
    Vector,
    kernel,
)

_DENSE = 4


def distinct(values: Any) -> Any:
    """Return the sorted distinct values. Sorting is several times faster than the hash table of
    `np.unique` on many values.
    """
    values = np.sort(values)
    return values[np.append(True, values[1:] != values[:-1])[: len(values)]]


def distinct_and_places(rows: Indices) -> tuple[Indices, Any]:
    """Return `np.unique(rows, return_inverse=True)` for values from -1 up. If they are dense, it
    counts them and needs no sort.
    """
    if rows.max(initial=0) > _DENSE * len(rows):
        return np.unique(rows, return_inverse=True)
    is_there = np.bincount(rows + 1) > 0
    return np.flatnonzero(is_there).astype(np.int32) - 1, (is_there.cumsum() - 1)[rows + 1]


def counting_sort(records: IntMatrix, buckets: Indices, count: int) -> tuple[IntMatrix, Offsets]:
    """Sort the rows of `records` stably by bucket. Also returns where each bucket starts."""
    if len(buckets) != len(records) or (
        len(buckets) and not 0 <= buckets.min() <= buckets.max() < count
    ):
        raise ValueError(f"each record needs a bucket below {count}")
    result, offsets = np.empty_like(records), np.zeros(count + 2, np.int64)
    _counting_sort(records, np.ascontiguousarray(buckets), result, offsets)
    return result, offsets[:-1]


@kernel
def _counting_sort(
    records: IntMatrix, buckets: Indices, result: OutIntMatrix, offsets: OutOffsets
) -> None:
    """Copy `records` into `result` in stable order of bucket, and leave each bucket's start in
    `offsets`, which must be zero on entry.
    """
    for entry in range(len(buckets)):
        offsets[np.uint64(buckets[entry] + 2)] += 1
    for bucket in range(1, len(offsets)):
        offsets[bucket] += offsets[bucket - 1]
    for entry in range(len(buckets)):
        cursor = np.uint64(buckets[entry] + 1)
        place = np.uint64(offsets[cursor])
        offsets[cursor] += 1
        for field in range(records.shape[1]):
            result[place, field] = records[entry, field]


@kernel
def move_held_out_last(
    indptr: Offsets, is_held_out: Bytes, indices: OutIndices, values: OutVector, splits: OutOffsets
) -> None:
    """Partition each CSR row in place, with training entries first and held-out ones last.
    `splits[row]` is set to where the held-out ones begin.
    """
    for row in range(len(splits)):
        split = indptr[row]
        for entry in range(indptr[row], indptr[row + 1]):
            if not is_held_out[entry]:
                indices[entry], indices[split] = indices[split], indices[entry]
                values[entry], values[split] = values[split], values[entry]
                split += 1
        splits[row] = split


def transpose(
    indptr: Offsets,
    splits: Offsets,
    indices: Indices,
    values: Vector,
    weights: Vector,
    columns: range,
) -> tuple[Offsets, Offsets, Indices, Vector, Vector]:
    """Transpose a range of `columns` of a CSR matrix whose rows have held-out entries from `splits`
    on.

    Returns the transpose's indptr, splits, indices, values and weights. Held-out entries stay last
    in their new rows.
    """
    offsets = np.zeros(2 * len(columns) + 2, np.int64)
    _count_by_column(indptr, splits, indices, columns.start, offsets)
    count = np.cumsum(offsets, out=offsets)[-1]
    moved = np.empty(count, np.int32), np.empty(count, np.float32)
    moved_weights = np.empty(count if len(weights) else 0, np.float32)
    _move_by_column(
        indptr, splits, indices, values, weights, columns.start, offsets, *moved, moved_weights
    )
    return offsets[::2].copy(), offsets[1:-1:2].copy(), *moved, moved_weights


@kernel
def _count_by_column(
    indptr: Offsets, splits: Offsets, indices: Indices, first: int, counts: OutOffsets
) -> None:
    """Count the entries of each column from `first` on, for a transpose. Column `first + c` has its
    training count in `counts[2 c + 2]`, and its held-out count in the next place.
    """
    for row in range(len(splits)):
        for entry in range(indptr[row], indptr[row + 1]):
            bucket = 2 * (indices[entry] - first) + (entry >= splits[row])
            if 0 <= bucket < len(counts) - 2:
                counts[bucket + 2] += 1


@kernel
def _move_by_column(
    indptr: Offsets,
    splits: Offsets,
    indices: Indices,
    values: Vector,
    weights: Vector,
    first: int,
    cursors: OutOffsets,
    rows: OutIndices,
    moved_values: OutVector,
    moved_weights: OutVector,
) -> None:
    """Scatter the entries of the columns from `first` on to their places in the transpose.
    `cursors` holds the next free place for each column's training and held-out entries.
    """
    for row in range(len(splits)):
        for entry in range(indptr[row], indptr[row + 1]):
            bucket = 2 * (indices[entry] - first) + (entry >= splits[row])
            if 0 <= bucket < len(cursors) - 2:
                place = cursors[bucket + 1]
                cursors[bucket + 1] += 1
                rows[place], moved_values[place] = row, values[entry]
                if len(weights):
                    moved_weights[place] = weights[entry]


@kernel
def renumbered_pairs(
    indptr: Offsets, indices: Indices, rows: Indices, columns: Indices, pairs: OutOffsets
) -> None:
    """Fill `pairs` with `rows[i] << 32 | columns[j]` for each entry (i, j) of a CSR matrix."""
    for row in range(len(rows)):
        high = np.int64(rows[row]) << 32
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            pairs[entry] = high | columns[np.uint32(indices[entry])]
