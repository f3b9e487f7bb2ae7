"""A side's nodes: every id that has a rating or an edge, in sorted order.

They lie in shards, which are ranges of ids, so that no task holds them all:

    a batch's dictionary --split--> by shard --merge--> positions, which the batch reads back
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._cluster.blocks import balanced_bounds, cut_points, each, map_blocks
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.writing import Output, write_blocks
from graem_dask._errors import InputError
from graem_dask._ingest.records import Axis
from graem_dask._ingest.staging import Staged, from_bytes, to_bytes
from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._settings import Side
from graem_dask._store.arrays import TEXT, Array, Checksums
from graem_dask._store.location import Location
from graem_dask._tables.ids import node_keys, same_type, to_stored

_SHARD_IDS = 2**20  # counted once for each batch that has them
_MOST_NODES = 2**31 - 2


class Shard(NamedTuple):
    ids: pa.Array
    entries: Offsets  # (tables, ids): how many each has in the ratings, and in each graph's table


class _Span(NamedTuple):
    """Some bytes of a file in scratch."""

    file: Location
    start: int
    stop: int

    def read(self) -> bytes:
        return self.file.read(self.start, self.stop)


class _Split(NamedTuple):
    """A batch's dictionary in scratch: a table for each shard, and then all of their codes."""

    sizes: list[int]  # ids for each shard
    spans: list[_Span]


class Codes(NamedTuple):
    """What a batch needs to turn its codes into nodes."""

    codes: _Span
    positions: list[tuple[int, _Span]]  # each shard's first node, and the positions within it

    def nodes(self) -> Indices:
        codes = np.frombuffer(self.codes.read(), np.int32)
        nodes = np.zeros(codes.max() + 1, np.int32)
        nodes[codes] = np.concatenate(
            [first + np.frombuffer(span.read(), np.int32) for first, span in self.positions]
        )
        return nodes


@dataclass(frozen=True)
class Nodes:
    runner: Runner
    shards: list[Ref[Shard]]
    bounds: list[int]
    is_text: bool
    codes: dict[Location, Codes]  # by the batch's folder

    def write(self, root: Location, side: Side) -> list[Ref[Checksums]]:
        sizes, kind = np.diff(self.bounds).tolist(), TEXT if self.is_text else np.int64
        outputs = [Output(f"{side}/keys", np.uint64, sizes), Output(f"{side}/ids", kind, sizes)]
        return write_blocks(self.runner, root, outputs, _keys_and_ids, each(self.shards))

    def shuffle_bounds(self, of_graph: bool, blocks: int) -> list[int]:
        rows = [cut_points(size, self.bounds[-1]) for size in np.diff(self.bounds).tolist()]
        tasks = map_blocks(self.runner, len(rows), _costs, each(self.shards), each(rows), of_graph)
        costs = np.cumsum(np.concatenate([[0], *self.runner.fetch(tasks)]))
        points = np.concatenate(
            [[0], *(own[1:] + n for own, n in zip(rows, self.bounds, strict=False))]
        )
        return points[balanced_bounds(costs, blocks)].tolist()

    def id_of(self, node: int) -> str:
        shard = int(np.searchsorted(self.bounds, node, "right")) - 1
        own = result_of(self.shards[shard]), node - self.bounds[shard]
        return self.runner.fetch_one(self.runner.task(_id_of, *own, home=shard))


def collect_nodes(
    runner: Runner, tables: Sequence[list[Staged]], axis: Axis, folder: Location
) -> Nodes:
    """`tables` has the batches of the ratings, and then of each graph's table."""
    batches = [batch for table in tables for batch in table]
    splitters = _splitters(batches, axis)
    files = (folder / f"split/{number}" for number in range(len(batches)))
    tasks = [runner.task(_split, batch, axis, splitters, next(files)) for batch in batches]
    splits, count = runner.fetch(tasks), len(splitters) + 1
    numbers = [number for number, table in enumerate(tables) for _ in table]
    parts = [
        [
            (table, split.spans[s])
            for table, split in zip(numbers, splits, strict=True)
            if split.sizes[s]
        ]
        for s in range(count)
    ]
    replies = [folder / f"positions/{shard}" for shard in range(count)]
    shards = map_blocks(runner, count, _merge, each(parts), len(tables), each(replies))
    sizes = runner.fetch(map_blocks(runner, count, _size, each(shards)), shards)
    if (bounds := list(accumulate(sizes, initial=0)))[-1] > _MOST_NODES:
        raise InputError(f"a side has more than {_MOST_NODES:,} ids, which is the limit")
    codes, read = {}, [0] * count
    for batch, split in zip(batches, splits, strict=True):
        positions = []
        for shard in np.flatnonzero(split.sizes):
            start, read[shard] = read[shard], read[shard] + 4 * split.sizes[shard]
            positions.append((bounds[shard], _Span(replies[shard], start, read[shard])))
        codes[batch.folder] = Codes(split.spans[-1], positions)
    return Nodes(runner, shards, bounds, splitters.type != pa.int64(), codes)


def _splitters(batches: list[Staged], axis: Axis) -> pa.Array:
    """The first id of each shard but the first, in the type that the side's ids get."""
    samples = [batch.sample(axis) for batch in batches]
    ids = pa.concat_arrays(same_type([sample.ids for sample in samples]))
    order = pc.sort_indices(ids).to_numpy()
    weights = np.concatenate([np.full(len(ids), count / len(ids)) for ids, count in samples])
    shards = (np.cumsum(weights[order]) - weights[order]) // _SHARD_IDS
    return pc.unique(ids.take(order[np.flatnonzero(np.diff(shards, prepend=-1))]))[1:]


def _split(batch: Staged, axis: Axis, splitters: pa.Array, file: Location) -> _Split:
    table = batch.dictionary(axis)
    codes = np.flatnonzero(table["count"].to_numpy())
    table = table.take(codes)
    table = table.set_column(0, "id", table["id"].cast(splitters.type))
    shards = _shards_of(table["id"].combine_chunks(), splitters)
    order, sizes = (
        np.argsort(shards, kind="stable"),
        np.bincount(shards, minlength=len(splitters) + 1),
    )
    parts = [to_bytes(table.take(some)) for some in np.split(order, np.cumsum(sizes)[:-1])]
    parts.append(codes[order].astype(np.int32).view(np.uint8).data)
    file.write(b"".join(parts), durable=False)
    offsets = list(accumulate(map(len, parts), initial=0))
    return _Split(sizes.tolist(), [_Span(file, *ends) for ends in pairwise(offsets)])


def _shards_of(ids: pa.Array, splitters: pa.Array) -> Offsets:
    if not len(splitters):
        return np.zeros(len(ids), np.int64)
    if ids.type == pa.int64():
        return np.searchsorted(splitters.to_numpy(), ids.to_numpy(), "right")
    order = pc.sort_indices(pa.concat_arrays([splitters, ids])).to_numpy()  # it is stable
    shards = np.empty(len(order), np.int64)
    shards[order] = np.cumsum(order < len(splitters))
    return shards[len(splitters) :]


def _merge(parts: list[tuple[int, _Span]], tables: int, reply: Location) -> Shard:
    read = [from_bytes(span.read()) for _, span in parts]
    whole = pa.concat_tables(read)
    encoded = pc.dictionary_encode(whole["id"].combine_chunks())
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    positions = ranks[encoded.indices.to_numpy()]
    reply.write(positions.view(np.uint8).data, durable=False)
    cells = positions + len(order) * np.repeat([table for table, _ in parts], list(map(len, read)))
    entries = np.bincount(cells, whole["count"].to_numpy(), tables * len(order))
    return Shard(encoded.dictionary.take(order), entries.astype(np.int64).reshape(tables, -1))


def _size(shard: Shard) -> int:
    return len(shard.ids)


def _keys_and_ids(shard: Shard) -> list[Array]:
    return [node_keys(shard.ids), to_stored(shard.ids)]


def _costs(shard: Shard, points: Offsets, of_graph: bool) -> Offsets:
    entries = shard.entries[1:].sum(axis=0) if of_graph else shard.entries[0]
    return np.add.reduceat(entries + 1, points[:-1])


def _id_of(shard: Shard, position: int) -> str:
    return str(shard.ids[position])
