"""A side's nodes: every id that has a rating or an edge, in sorted order."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._cluster.blocks import balanced_bounds
from graem_dask._cluster.runner import Ref, Runner, result_of
from graem_dask._errors import InputError
from graem_dask._ingest.records import Axis
from graem_dask._ingest.staging import Staged
from graem_dask._kernels.jit import Offsets
from graem_dask._settings import Side
from graem_dask._store.arrays import Checksums, write_array
from graem_dask._store.location import Location
from graem_dask._tables.ids import (
    UNKNOWN,
    canonical,
    find,
    look_alikes,
    node_keys,
    rounded,
    same_type,
    to_stored,
)

_FAN_IN = 8
_MOST_NODES = 2**31 - 2


@dataclass(frozen=True)
class Nodes:
    ids: pa.Array
    ratings: Offsets  # how many each has, repeats included
    edges: Offsets


@dataclass(frozen=True)
class Survey:
    """Signs that ids are spelt in two ways, such as a graph's that do not meet the ratings'."""

    linked: int
    shared: int
    only_linked: pa.Array  # examples
    rated: pa.Array
    look_alikes: pa.Array
    rounded: pa.Array
    shared_with_other: int  # the linked ids that have ratings on the other side


def collect_nodes(
    runner: Runner, ratings: list[Staged], axis: Axis, edges: list[Staged]
) -> Ref[Nodes]:
    """Describe the merging of the batches' dictionaries, as a tree."""
    batches = [(batch, axis) for batch in (*ratings, *edges)]
    level = [
        runner.task(_merge_staged, batches[at : at + _FAN_IN])
        for at in range(0, len(batches), _FAN_IN)
    ]
    while len(level) > 1:
        level = [
            runner.task(_merge, result_of(level[at : at + _FAN_IN]))
            for at in range(0, len(level), _FAN_IN)
        ]
    return level[0]


def _merge_staged(batches: list[tuple[Staged, Axis]]) -> Nodes:
    parts = []
    for batch, axis in batches:
        dictionary = batch.dictionary(axis)
        counts = dictionary["count"].to_numpy()
        ids = canonical(dictionary["id"].filter(counts > 0).combine_chunks())
        counts = counts[counts > 0]
        none = np.zeros_like(counts)
        parts.append(Nodes(ids, none, counts) if batch.square else Nodes(ids, counts, none))
    return _merge(parts)


def _merge(parts: list[Nodes]) -> Nodes:
    encoded = pc.dictionary_encode(pa.concat_arrays(same_type([part.ids for part in parts])))
    if len(encoded.dictionary) > _MOST_NODES:
        raise InputError(f"a side has more than {_MOST_NODES:,} ids, which is the limit")
    codes, order = encoded.indices.to_numpy(), pc.sort_indices(encoded.dictionary).to_numpy()

    def summed(counts: list[Offsets]) -> Offsets:
        return np.bincount(codes, np.concatenate(counts)).astype(np.int64)[order]

    ratings, edges = (
        summed([part.ratings for part in parts]),
        summed([part.edges for part in parts]),
    )
    return Nodes(encoded.dictionary.take(order), ratings, edges)


def write_nodes(nodes: Nodes, root: Location, side: Side) -> Checksums:
    checksums = write_array(root, f"{side}/keys", node_keys(nodes.ids))
    return checksums | write_array(root, f"{side}/ids", to_stored(nodes.ids))


def shuffle_bounds(nodes: Nodes, of_graph: bool, blocks: int) -> list[int]:
    entries = nodes.edges if of_graph else nodes.ratings
    return balanced_bounds(np.concatenate([[0], np.cumsum(entries + 1)]), blocks)


def id_of(nodes: Nodes, position: int) -> str:
    return str(nodes.ids[position])


def survey(nodes: Nodes, other: Nodes) -> Survey:
    def examples(chosen: np.ndarray) -> pa.Array:
        return nodes.ids.take(np.flatnonzero(chosen)[:3])

    linked, rated = nodes.edges > 0, nodes.ratings > 0
    shared = int((linked & rated).sum())
    return Survey(
        int(linked.sum()),
        shared,
        examples(linked & ~rated),
        examples(rated),
        look_alikes(nodes.ids),
        rounded(nodes.ids),
        int((find(nodes.ids.filter(linked), other.ids.filter(other.ratings > 0)) != UNKNOWN).sum()),
    )
