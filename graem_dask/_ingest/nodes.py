"""Numbers a side's nodes: every user (or item) id that has a rating or an edge, in sorted order.

The ids are kept in shards, which are ranges of ids, so that no task holds them all:

    a batch's dictionary --split--> by shard --merge--> positions, which the batch asks for
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple, TypeVar, TypeVarTuple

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
from graem_dask._ids.arrays import node_keys, same_type, text, to_stored
from graem_dask._ingest.records import Axis
from graem_dask._ingest.staging import StagedBatch, from_bytes, to_bytes
from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._store.arrays import TEXT, Array, Checksums
from graem_dask._store.location import Location

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_SHARD_IDS = 2**20  # counted once for each batch that has them
_USUAL_ID_BYTES = 32  # a longer one counts for more
_MOST_NODES = 2**31 - 2


class Shard(NamedTuple):
    """One sorted range of a side's ids, with how often each occurs in each input table."""

    ids: pa.Array
    entries: Offsets  # (tables, ids): each id's count in the ratings (row 0), then in each graph


class _SplitDictionary(NamedTuple):
    """A batch's dictionary of ids on a worker's disk, cut into one parcel for each shard."""

    table: int
    outbox: Outbox

    def for_shard(self, shard: int) -> tuple[int, bytes]:
        """Return the number of the batch's table, and its serialised ids for that shard."""
        return self.table, self.outbox.read(shard)


class _MergedShard(NamedTuple):
    shard: Shard
    replies: Outbox  # for each batch, its codes and their positions in the shard


class CodeMap(NamedTuple):
    """Translates one batch's local dictionary codes into global node numbers."""

    replies: Sources[Outbox]
    batch: int

    def nodes(self) -> Indices:
        """Ask every shard for this batch's positions, and return an array from code to node."""
        parcels = self.replies.ask_all(Outbox.read, self.batch)
        pairs = (np.frombuffer(parcel, np.int32).reshape(-1, 2) for parcel in parcels)
        shifted = [
            shard_pairs + np.array([0, first], np.int32)
            for shard_pairs, first in zip(pairs, self.replies.firsts, strict=True)
        ]
        codes, found = np.concatenate(shifted).T
        nodes = np.zeros(codes.max(initial=-1) + 1, np.int32)
        nodes[codes] = found
        return nodes


@dataclass(frozen=True)
class Nodes:
    """All user ids or all item ids, in sorted shards on the workers.

    A node's number is its position in that order. Shard `i` starts at node `bounds[i]`.
    """

    runner: Runner
    shards: list[Ref[Shard]]
    bounds: list[int]
    is_text: bool
    id_bytes: int  # the total length of the ids, if they are text
    codes: dict[Location, CodeMap]  # by the batch's folder; arguments for tasks

    def map_shards(self, function: Callable[[Shard, *Ts], T], *args: *Ts) -> list[Ref[T]]:
        """Describe a task `function(shard, *args)` for each shard, on that shard's worker."""
        return map_blocks(self.runner, len(self.shards), function, each(self.shards), *args)

    def write(self, root: Location, folder: str, with_keys: bool = True) -> list[Ref[Checksums]]:
        """Describe the tasks that write the ids, and their 64-bit hashes, in a folder of `root`."""
        sizes, kind = np.diff(self.bounds).tolist(), TEXT if self.is_text else np.int64
        outputs = [Output(f"{folder}/keys", np.uint64, sizes)] if with_keys else []
        outputs.append(Output(f"{folder}/ids", kind, sizes, (), self.id_bytes // self.bounds[-1]))
        return write_blocks(self.runner, root, outputs, _keys_and_ids, each(self.shards), with_keys)

    def shuffle_bounds(self, of_graph: bool, blocks: int) -> list[int]:
        """Return bounds that cut the nodes into `blocks` ranges with about equally many entries.

        The entries are edges if `of_graph` is set, and ratings otherwise.
        """
        rows = [cut_points(size, self.bounds[-1]) for size in np.diff(self.bounds).tolist()]
        tasks = self.map_shards(_range_costs, each(rows), of_graph)
        costs = np.cumsum(np.concatenate([[0], *self.runner.fetch(tasks)]))
        ends = (cuts[1:] + first for cuts, first in zip(rows, self.bounds, strict=False))
        points = np.concatenate([[0], *ends])
        return points[balanced_bounds(costs, blocks)].tolist()

    def id_of(self, node: int) -> str:
        """Fetch the original id of a node from the shard that holds it, as text."""
        shard = int(np.searchsorted(self.bounds, node, "right")) - 1
        arguments = result_of(self.shards[shard]), node - self.bounds[shard]
        return self.runner.fetch_one(self.runner.task(_id_of, *arguments, home=shard))


def collect_nodes(
    runner: Runner,
    tables: Sequence[list[StagedBatch]],
    axis: Axis,
    disk: Disk,
    as_text: bool = False,
) -> Nodes:
    """Merge the id dictionaries of all batches into one sorted, sharded numbering of a side.

    `tables` has the batches of the ratings, and then those of each graph's table. With `as_text`,
    even integers are ordered as text.
    """
    batches = [batch for table in tables for batch in table]
    numbers = [number for number, table in enumerate(tables) for _ in table]
    count = len(splitters := _splitters(batches, axis, as_text)) + 1
    splits = map_blocks(
        runner, len(batches), _split, each(batches), each(numbers), axis, splitters, disk
    )
    sources = result_of(runner.offered(splits))
    merged = map_blocks(runner, count, _merge, sources, each(range(count)), len(tables), disk)
    shards = map_blocks(runner, count, _shard, each(merged))
    replies = map_blocks(runner, count, _replies, each(merged))
    measured = map_blocks(runner, count, _count_and_bytes, each(shards))
    sizes, id_bytes = zip(*runner.fetch(measured, [*shards, *replies]), strict=True)
    if (bounds := list(accumulate(sizes, initial=0)))[-1] > _MOST_NODES:
        raise InputError(f"a side has more than {_MOST_NODES:,} ids, which is the limit")
    offered = result_of(runner.offered(replies, bounds[:-1]))
    codes = {batch.folder: CodeMap(offered, number) for number, batch in enumerate(batches)}
    return Nodes(runner, shards, bounds, splitters.type != pa.int64(), sum(id_bytes), codes)


def _splitters(batches: list[StagedBatch], axis: Axis, as_text: bool) -> pa.Array:
    """Choose the ids at which to cut a side into shards of about equal size, from samples.

    Returns the first id of each shard but the first, in the type that the side's ids get.
    """
    samples = [sample for batch in batches if (sample := batch.sample(axis)).distinct]
    ids = pa.concat_arrays(same_type([sample.ids for sample in samples]))
    ids = text(ids) if as_text else ids
    order = pc.sort_indices(ids).to_numpy()
    weights = np.concatenate([np.full(len(ids), count / len(ids)) for ids, count in samples])
    if ids.type != pa.int64():
        weights *= np.maximum(1, pc.binary_length(ids).to_numpy() / _USUAL_ID_BYTES)
    shards = (np.cumsum(weights[order]) - weights[order]) // _SHARD_IDS
    return pc.unique(ids.take(order[np.flatnonzero(np.diff(shards, prepend=-1))]))[1:]


def _split(
    batch: StagedBatch, number: int, axis: Axis, splitters: pa.Array, disk: Disk
) -> _SplitDictionary:
    """Group the ids that a batch uses by shard, and write them to disk for the shards to fetch.

    `number` says which table the batch is from: 0 for the ratings, and then the graphs.
    """
    table = batch.dictionary(axis)
    codes = np.flatnonzero(table["count"].to_numpy()).astype(np.int32)
    table = table.take(codes).append_column("code", pa.array(codes))
    table = table.set_column(0, "id", table["id"].cast(splitters.type))
    shards = _shards_of(table["id"].combine_chunks(), splitters)
    ends = np.cumsum(np.bincount(shards, minlength=len(splitters) + 1))
    rows = np.split(np.argsort(shards, kind="stable"), ends[:-1])
    parcels = [to_bytes(table.take(shard_rows)) if len(shard_rows) else b"" for shard_rows in rows]
    return _SplitDictionary(number, Outbox.of_parcels(disk, parcels))


def _shards_of(ids: pa.Array, splitters: pa.Array) -> Offsets:
    """Return each id's shard, which is the number of splitters that are at or below it."""
    if not len(splitters):
        return np.zeros(len(ids), np.int64)
    if ids.type == pa.int64():
        return np.searchsorted(splitters.to_numpy(), ids.to_numpy(), "right")
    order = pc.sort_indices(pa.concat_arrays([splitters, ids])).to_numpy()  # it is stable
    shards = np.empty(len(order), np.int64)
    shards[order] = np.cumsum(order < len(splitters))
    return shards[len(splitters) :]


def _merge(splits: Sources[_SplitDictionary], shard: int, tables: int, disk: Disk) -> _MergedShard:
    """Build one shard from every batch's ids in its range: sort them, and sum their counts.

    It also writes a reply for each batch, which pairs its codes with positions in the shard.
    """
    numbers, parcels = zip(*splits.ask_all(_SplitDictionary.for_shard, shard), strict=True)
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
    return _MergedShard(Shard(ids, entries.astype(np.int64).reshape(tables, -1)), outbox)


def _shard(merged: _MergedShard) -> Shard:
    return merged.shard


def _replies(merged: _MergedShard) -> Outbox:
    return merged.replies


def _count_and_bytes(shard: Shard) -> tuple[int, int]:
    """Return the number of ids in a shard, and their length in bytes (0 for integer ids).

    Buffer sizes would not do, since the total must not depend on how the ids are sharded.
    """
    if shard.ids.type == pa.int64():
        return len(shard.ids), 0
    return len(shard.ids), pc.sum(pc.binary_length(shard.ids), min_count=0).as_py()


def _keys_and_ids(shard: Shard, with_keys: bool) -> list[Array]:
    """Return a shard's 64-bit id hashes and its ids, in the form in which they are stored."""
    return [*([node_keys(shard.ids)] if with_keys else []), to_stored(shard.ids)]


def _range_costs(shard: Shard, points: Offsets, of_graph: bool) -> Offsets:
    """Return the ratings (or edges), plus one a node, in each range of nodes between `points`."""
    entries = shard.entries[1:].sum(axis=0) if of_graph else shard.entries[0]
    return np.add.reduceat(entries + 1, points[:-1])


def _id_of(shard: Shard, position: int) -> str:
    return str(shard.ids[position])
