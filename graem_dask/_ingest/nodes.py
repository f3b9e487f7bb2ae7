"""A side's nodes: every id that has a rating or an edge, in sorted order.

They lie in shards, which are ranges of ids, so that no task holds them all:

    a batch's dictionary --split--> by shard --merge--> positions, which the batch asks for
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._cluster.blocks import balanced_bounds, cut_points, each, map_blocks
from graem_dask._cluster.outboxes import Disk, Outbox
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.sources import Sources
from graem_dask._cluster.writing import Output, write_blocks
from graem_dask._errors import InputError
from graem_dask._ingest.records import Axis
from graem_dask._ingest.staging import Staged, from_bytes, to_bytes
from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._sides import Side
from graem_dask._store.arrays import TEXT, Array, Checksums
from graem_dask._store.location import Location
from graem_dask._tables.ids import node_keys, same_type, to_stored

_SHARD_IDS = 2**20  # counted once for each batch that has them
_USUAL_ID_BYTES = 32  # a longer one counts for more
_MOST_NODES = 2**31 - 2


class Shard(NamedTuple):
    ids: pa.Array
    entries: Offsets  # (tables, ids): how many each has in the ratings, and in each graph's table


class _Split(NamedTuple):
    """A batch's dictionary, with a parcel for each shard."""

    table: int
    outbox: Outbox

    def for_shard(self, shard: int) -> tuple[int, bytes]:
        return self.table, self.outbox.read(shard)


class _Merged(NamedTuple):
    shard: Shard
    replies: Outbox  # for each batch, its codes and their positions in the shard


class Codes(NamedTuple):
    """What a batch needs to turn its codes into nodes."""

    replies: Sources[Outbox]
    batch: int

    def nodes(self) -> Indices:
        parcels = self.replies.ask_all(Outbox.read, self.batch)
        pairs = (np.frombuffer(parcel, np.int32).reshape(-1, 2) for parcel in parcels)
        shifted = [
            some + np.array([0, first], np.int32)
            for some, first in zip(pairs, self.replies.firsts, strict=True)
        ]
        codes, found = np.concatenate(shifted).T
        nodes = np.zeros(codes.max() + 1, np.int32)
        nodes[codes] = found
        return nodes


@dataclass(frozen=True)
class Nodes:
    runner: Runner
    shards: list[Ref[Shard]]
    bounds: list[int]
    is_text: bool
    id_bytes: int  # of all of them, if they are text
    codes: dict[Location, Codes]  # by the batch's folder; arguments for tasks

    def write(self, root: Location, side: Side) -> list[Ref[Checksums]]:
        sizes, kind = np.diff(self.bounds).tolist(), TEXT if self.is_text else np.int64
        outputs = [
            Output(f"{side}/keys", np.uint64, sizes),
            Output(f"{side}/ids", kind, sizes, value_bytes=self.id_bytes // self.bounds[-1]),
        ]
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


def collect_nodes(runner: Runner, tables: Sequence[list[Staged]], axis: Axis, disk: Disk) -> Nodes:
    """`tables` has the batches of the ratings, and then of each graph's table."""
    batches = [batch for table in tables for batch in table]
    numbers = [number for number, table in enumerate(tables) for _ in table]
    count = len(splitters := _splitters(batches, axis)) + 1
    splits = map_blocks(
        runner, len(batches), _split, each(batches), each(numbers), axis, splitters, disk
    )
    sources = result_of(runner.offered(splits))
    merged = map_blocks(runner, count, _merge, sources, each(range(count)), len(tables), disk)
    shards = map_blocks(runner, count, _shard, each(merged))
    replies = map_blocks(runner, count, _replies, each(merged))
    measured = runner.fetch(map_blocks(runner, count, _size, each(shards)), [*shards, *replies])
    sizes, id_bytes = zip(*measured, strict=True)
    if (bounds := list(accumulate(sizes, initial=0)))[-1] > _MOST_NODES:
        raise InputError(f"a side has more than {_MOST_NODES:,} ids, which is the limit")
    offered = result_of(runner.offered(replies, bounds[:-1]))
    codes = {batch.folder: Codes(offered, number) for number, batch in enumerate(batches)}
    return Nodes(runner, shards, bounds, splitters.type != pa.int64(), sum(id_bytes), codes)


def _splitters(batches: list[Staged], axis: Axis) -> pa.Array:
    """The first id of each shard but the first, in the type that the side's ids get."""
    samples = [batch.sample(axis) for batch in batches]
    ids = pa.concat_arrays(same_type([sample.ids for sample in samples]))
    order = pc.sort_indices(ids).to_numpy()
    weights = np.concatenate([np.full(len(ids), count / len(ids)) for ids, count in samples])
    if ids.type != pa.int64():
        weights *= np.maximum(1, pc.binary_length(ids).to_numpy() / _USUAL_ID_BYTES)
    shards = (np.cumsum(weights[order]) - weights[order]) // _SHARD_IDS
    return pc.unique(ids.take(order[np.flatnonzero(np.diff(shards, prepend=-1))]))[1:]


def _split(batch: Staged, number: int, axis: Axis, splitters: pa.Array, disk: Disk) -> _Split:
    table = batch.dictionary(axis)
    codes = np.flatnonzero(table["count"].to_numpy()).astype(np.int32)
    table = table.take(codes).append_column("code", pa.array(codes))
    table = table.set_column(0, "id", table["id"].cast(splitters.type))
    shards = _shards_of(table["id"].combine_chunks(), splitters)
    ends = np.cumsum(np.bincount(shards, minlength=len(splitters) + 1))
    rows = np.split(np.argsort(shards, kind="stable"), ends[:-1])
    parcels = [to_bytes(table.take(some)) if len(some) else b"" for some in rows]
    return _Split(number, Outbox.of_parcels(disk, parcels))


def _shards_of(ids: pa.Array, splitters: pa.Array) -> Offsets:
    if not len(splitters):
        return np.zeros(len(ids), np.int64)
    if ids.type == pa.int64():
        return np.searchsorted(splitters.to_numpy(), ids.to_numpy(), "right")
    order = pc.sort_indices(pa.concat_arrays([splitters, ids])).to_numpy()  # it is stable
    shards = np.empty(len(order), np.int64)
    shards[order] = np.cumsum(order < len(splitters))
    return shards[len(splitters) :]


def _merge(splits: Sources[_Split], shard: int, tables: int, disk: Disk) -> _Merged:
    numbers, parcels = zip(*splits.ask_all(_Split.for_shard, shard), strict=True)
    read = [from_bytes(parcel) if parcel else () for parcel in parcels]
    whole, sizes = pa.concat_tables(filter(len, read)), [*map(len, read)]
    encoded = pc.dictionary_encode(whole["id"].combine_chunks())
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    positions = ranks[encoded.indices.to_numpy()]
    replies = np.column_stack([whole["code"].to_numpy(), positions])
    outbox = Outbox.of(disk, replies.tobytes(), replies[0].nbytes * np.cumsum([0, *sizes]))
    cells = positions + len(order) * np.repeat(numbers, sizes)
    entries = np.bincount(cells, whole["count"].to_numpy(), tables * len(order))
    ids = encoded.dictionary.take(order)
    return _Merged(Shard(ids, entries.astype(np.int64).reshape(tables, -1)), outbox)


def _shard(merged: _Merged) -> Shard:
    return merged.shard


def _replies(merged: _Merged) -> Outbox:
    return merged.replies


def _size(shard: Shard) -> tuple[int, int]:
    """Its ids, and their bytes. The second must not depend on how they are cut into shards."""
    is_text = shard.ids.type != pa.int64()
    return len(shard.ids), pc.sum(
        pc.binary_length(shard.ids), min_count=0
    ).as_py() if is_text else 0


def _keys_and_ids(shard: Shard) -> list[Array]:
    return [node_keys(shard.ids), to_stored(shard.ids)]


def _costs(shard: Shard, points: Offsets, of_graph: bool) -> Offsets:
    entries = shard.entries[1:].sum(axis=0) if of_graph else shard.entries[0]
    return np.add.reduceat(entries + 1, points[:-1])


def _id_of(shard: Shard, position: int) -> str:
    return str(shard.ids[position])
