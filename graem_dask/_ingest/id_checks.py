"""Warns of ids that are spelt in two ways, and of a graph's that do not meet the ratings'."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.refs import result_of
from graem_dask._errors import InputError
from graem_dask._ingest.nodes import Nodes, Shard
from graem_dask._progress import Reporter
from graem_dask._sides import SIDES, Side, other_side
from graem_dask._tables.ids import UNKNOWN, find, folded, look_alikes, node_keys, rounded
from graem_dask._tables.messages import FEW_SHARED, listed

_EXAMPLES = 3


class _Spelling(NamedTuple):
    """Examples, if there are any."""

    look_alikes: pa.Array
    rounded: pa.Array


class _Survey(NamedTuple):
    """Of the ids of one graph's table."""

    linked: int
    shared: int
    only_linked: pa.Array  # examples
    rated: pa.Array


def check_ids(nodes: dict[Side, Nodes], graphs: dict[Side, list[str]], reporter: Reporter) -> None:
    """What needs ids from several shards is judged on a sample, which holds equal ids together."""
    runner, one_in = nodes["user"].runner, max(len(own.shards) for own in nodes.values())
    samples = {}
    groups: list[list[Any]] = []
    for side, own in nodes.items():
        picked = map_blocks(runner, len(own.shards), _sample, each(own.shards), one_in)
        samples[side] = runner.task(_joined, result_of(picked))
    for side, own in nodes.items():
        spelt = [*own.shards, samples[side]] if len(own.shards) > 1 else own.shards
        groups.append([runner.task(_spelling, result_of(shard)) for shard in spelt])
        for table in range(1, len(graphs[side]) + 1):
            both = result_of(samples[side]), result_of(samples[other_side(side)])
            surveys = map_blocks(runner, len(own.shards), _survey, each(own.shards), table)
            groups.append([runner.task(_share_of_other, *both, table), *surveys])
    results = iter(runner.fetch_groups(groups))
    for side in SIDES:
        for spelling in next(results):
            if _warn_of_spelling(side, spelling, reporter):
                break
        for graph in graphs[side]:
            share_of_other, *parts = next(results)
            _check_graph(graph, side, _total(parts), share_of_other, reporter)


def _sample(shard: Shard, one_in: int) -> Shard:
    if one_in == 1:
        return shard
    chosen = node_keys(folded(shard.ids)) % np.uint64(one_in) == 0
    return Shard(shard.ids.filter(chosen), shard.entries[:, chosen])


def _joined(shards: list[Shard]) -> Shard:
    ids, entries = zip(*shards, strict=True)
    return Shard(pa.concat_arrays(ids), np.hstack(entries))


def _spelling(shard: Shard) -> _Spelling:
    return _Spelling(*(pa.concat_arrays([of(shard.ids)]) for of in (look_alikes, rounded)))


def _survey(shard: Shard, table: int) -> _Survey:
    rated, linked = shard.entries[[0, table]] > 0
    examples = (shard.ids.take(np.flatnonzero(of)[:_EXAMPLES]) for of in (linked & ~rated, rated))
    return _Survey(int(linked.sum()), int((linked & rated).sum()), *examples)


def _total(parts: Sequence[_Survey]) -> _Survey:
    linked, shared, *examples = zip(*parts, strict=True)
    return _Survey(sum(linked), sum(shared), *(pa.concat_arrays(of)[:_EXAMPLES] for of in examples))


def _share_of_other(own: Shard, other: Shard, table: int) -> float:
    """Of the linked ids, those that have ratings on the other side."""
    linked, rated = own.ids.filter(own.entries[table] > 0), other.ids.filter(other.entries[0] > 0)
    return float(np.mean(find(linked, rated) != UNKNOWN)) if len(linked) and len(rated) else 0.0


def _warn_of_spelling(side: Side, survey: _Spelling, reporter: Reporter) -> bool:
    if len(survey.look_alikes):
        pair = " and ".join(map(ascii, survey.look_alikes.to_pylist()))
        reporter.warn(f"the {side}s {pair} look alike but are kept apart, since ids are exact")
    if len(survey.rounded):
        reporter.warn(
            f"the {side} {listed(survey.rounded)} looks like a long number that a spreadsheet has "
            "rounded, which can merge ids; export them as text"
        )
    return any(map(len, survey))


def _check_graph(
    graph: str, side: Side, survey: _Survey, share_of_other: float, reporter: Reporter
) -> None:
    shared_with_other = round(share_of_other * survey.linked)
    if not survey.linked:
        reporter.warn(f"{graph} has no edges")
    elif survey.shared < FEW_SHARED * survey.linked:
        finding = (
            f"{graph}: {survey.shared:,} of its {survey.linked:,} ids are {side}s with ratings. "
            f"It has ids like {listed(survey.only_linked)}, and the ratings have "
            f"{listed(survey.rated)}; check that it is the {side}s' graph, with ids spelt alike"
        )
        if not survey.shared:
            raise InputError(finding)
        reporter.warn(finding)
    elif shared_with_other > max(0.9 * survey.linked, survey.shared + 0.2 * survey.linked):
        reporter.warn(
            f"{graph}: {survey.shared:,} of its {survey.linked:,} ids are {side}s with ratings, "
            f"but {shared_with_other:,} are {other_side(side)}s, such as "
            f"{listed(survey.only_linked)}; check that the sides are not swapped"
        )
