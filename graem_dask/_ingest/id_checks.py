"""Warns of ids that are spelt in two ways, and of graphs whose ids do not match the ratings'."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from graem_dask._cluster.refs import result_of
from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN, find, folded, look_alikes, node_keys, rounded
from graem_dask._ingest.nodes import Nodes, Shard
from graem_dask._progress import Reporter
from graem_dask._sides import SIDES, Side, other_side
from graem_dask._tables.messages import FEW_SHARED, listed

_EXAMPLES = 3


class _SuspectIds(NamedTuple):
    """Examples of ids that look alike, and of ids that a spreadsheet seems to have rounded."""

    look_alikes: pa.Array
    rounded: pa.Array


class _GraphOverlap(NamedTuple):
    """How far the ids in one graph's table overlap with the ids that have ratings."""

    linked: int  # the number of ids in the graph
    shared: int  # how many of those also have ratings
    only_linked: pa.Array  # examples of ids that are in the graph but have no ratings
    rated: pa.Array  # examples of ids that have ratings


def check_ids(nodes: dict[Side, Nodes], graphs: dict[Side, list[str]], reporter: Reporter) -> None:
    """Warn of misspelt ids, and check that each graph's ids match the ratings of its side.

    `graphs` has the names of each side's graph tables. A check that needs ids from several shards
    runs on a hashed sample, which keeps equal and look-alike ids together.
    """
    runner, one_in = nodes["user"].runner, max(len(nodes[side].shards) for side in nodes)
    samples = {
        side: runner.task(_concatenate, result_of(side_nodes.map_shards(_sample, one_in)))
        for side, side_nodes in nodes.items()
    }
    groups: list[list[Any]] = []
    for side, side_nodes in nodes.items():
        shards = side_nodes.shards
        to_check = [*shards, samples[side]] if len(shards) > 1 else shards
        groups.append([runner.task(_suspect_ids, result_of(shard)) for shard in to_check])
        for table in range(1, len(graphs[side]) + 1):
            both_samples = result_of(samples[side]), result_of(samples[other_side(side)])
            overlaps = side_nodes.map_shards(_graph_overlap, table)
            share = runner.task(_share_rated_on_other_side, *both_samples, table)
            groups.append([share, *overlaps])
    results = iter(runner.fetch_groups(groups))
    for side in SIDES:
        for suspects in next(results):
            if _warn_of_spelling(side, suspects, reporter):
                break
        for graph in graphs[side]:
            share_of_other, *parts = next(results)
            _check_graph(graph, side, _total_overlap(parts), share_of_other, reporter)


def _sample(shard: Shard, one_in: int) -> Shard:
    """Keep about one id in `one_in`, by a hash that is the same for ids that look alike."""
    if one_in == 1:
        return shard
    chosen = node_keys(folded(shard.ids)) % np.uint64(one_in) == 0
    return Shard(shard.ids.filter(chosen), shard.entries[:, chosen])


def _concatenate(shards: list[Shard]) -> Shard:
    ids, entries = zip(*shards, strict=True)
    return Shard(pa.concat_arrays(ids), np.hstack(entries))


def _suspect_ids(shard: Shard) -> _SuspectIds:
    """Find examples of look-alike ids and of spreadsheet-rounded ids in one shard."""
    found = look_alikes(shard.ids), rounded(shard.ids)
    return _SuspectIds(*(pa.concat_arrays([ids]) for ids in found))


def _graph_overlap(shard: Shard, table: int) -> _GraphOverlap:
    """Compare, within one shard, the ids of graph number `table` with the ids that have ratings."""
    rated, linked = shard.entries[[0, table]] > 0
    masks = linked & ~rated, rated
    examples = (shard.ids.take(np.flatnonzero(mask)[:_EXAMPLES]) for mask in masks)
    return _GraphOverlap(int(linked.sum()), int((linked & rated).sum()), *examples)


def _total_overlap(parts: Sequence[_GraphOverlap]) -> _GraphOverlap:
    """Add up the shards' counts, and keep the first few of their examples."""
    linked, shared, *examples = zip(*parts, strict=True)
    only_linked, rated = (pa.concat_arrays(ids)[:_EXAMPLES] for ids in examples)
    return _GraphOverlap(sum(linked), sum(shared), only_linked, rated)


def _share_rated_on_other_side(sample: Shard, other_sample: Shard, table: int) -> float:
    """Return the share of a graph's ids that have ratings on the opposite side.

    A high share suggests that a user graph was given as the item graph, or the reverse.
    """
    linked = sample.ids.filter(sample.entries[table] > 0)
    rated = other_sample.ids.filter(other_sample.entries[0] > 0)
    return float(np.mean(find(linked, rated) != UNKNOWN)) if len(linked) and len(rated) else 0.0


def _warn_of_spelling(side: Side, suspects: _SuspectIds, reporter: Reporter) -> bool:
    """Warn of look-alike or rounded ids, and return whether there were any."""
    if len(suspects.look_alikes):
        pair = " and ".join(map(ascii, suspects.look_alikes.to_pylist()))
        reporter.warn(f"the {side}s {pair} look alike but are kept apart, since ids are exact")
    if len(suspects.rounded):
        reporter.warn(
            f"the {side} {listed(suspects.rounded)} looks like a long number that a spreadsheet "
            "has rounded, which can merge ids; export them as text"
        )
    return any(map(len, suspects))


def _check_graph(
    graph: str, side: Side, overlap: _GraphOverlap, share_of_other: float, reporter: Reporter
) -> None:
    """Warn if a graph is empty, shares few ids with the ratings, or fits the other side better.

    Raises InputError if it has ids and none of them has a rating.
    """
    shared_with_other = round(share_of_other * overlap.linked)
    if not overlap.linked:
        reporter.warn(f"{graph} has no edges")
    elif overlap.shared < FEW_SHARED * overlap.linked:
        finding = (
            f"{graph}: {overlap.shared:,} of its {overlap.linked:,} ids are {side}s with ratings. "
            f"It has ids like {listed(overlap.only_linked)}, and the ratings have "
            f"{listed(overlap.rated)}; check that it is the {side}s' graph, with ids spelt alike"
        )
        if not overlap.shared:
            raise InputError(finding)
        reporter.warn(finding)
    elif shared_with_other > max(0.9 * overlap.linked, overlap.shared + 0.2 * overlap.linked):
        reporter.warn(
            f"{graph}: {overlap.shared:,} of its {overlap.linked:,} ids are {side}s with ratings, "
            f"but {shared_with_other:,} are {other_side(side)}s, such as "
            f"{listed(overlap.only_linked)}; check that the sides are not swapped"
        )
