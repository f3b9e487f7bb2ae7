"""Builds the nearest-neighbour graph on the workers, and stages its edges like a file's."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa

from graem_dask._cluster.blocks import each, map_blocks, ranges
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._ids.arrays import IdColumn, joined
from graem_dask._ingest.features import search
from graem_dask._ingest.features.points import Points, ReadReport, make_points, read_features
from graem_dask._ingest.records import Axis
from graem_dask._ingest.staging import StagedPart, StagedTable, stage_batches
from graem_dask._kernels.keys import stream
from graem_dask._kernels.neighbours import pick_members
from graem_dask._progress import Reporter
from graem_dask._store.arrays import Array
from graem_dask._store.location import Location
from graem_dask._tables.batches import Batch
from graem_dask._tables.kinds import EDGES
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import Table, run_on_parts
from graem_dask._tables.whole import WholeTable

_MOST_EDGES_OF_A_TASK, _LEAST_GROUPS_OF_A_TASK = 2**19, 2048


def stage_neighbours(
    runner: Runner,
    table: Table,
    k: int,
    seed: int,
    folder: Location,
    as_text: list[Axis],
    reporter: Reporter,
) -> StagedTable:
    """Build the `k`-nearest-neighbour graph of a feature table, and write its edges to scratch.

    The search is exact when that is affordable, and otherwise uses a Faiss index.
    """

    def read(parts: list[Part]) -> tuple[Ref[Points], tuple[ReadReport, int, int]]:
        """Encode the features on one worker, and fetch only their report and shape."""
        reads = [runner.task(read_features, part, table.reading) for part in parts]
        made = runner.task(make_points, result_of(reads), table.source, table.reading, home=0)
        return made, runner.fetch_one(runner.task(_describe, result_of(made), home=0), keep=[made])

    reporter.progress(f"reading {table.source.name}")
    points, (account, count, dimensions) = run_on_parts(table, read, reporter)
    reporter.warn(*account.warnings)
    key, index, recall = stream(seed, "neighbours"), None, 1.0
    if not search.is_exact_affordable(count, dimensions):
        reporter.progress(f"indexing {table.source.name}")
        index = runner.task(_index, result_of(points), k, key, home=0)
        recall_task = runner.task(getattr, result_of(index), "recall", home=0)
        recall = runner.fetch_one(recall_task, keep=[index])
    if recall < search.WANTED_RECALL:
        reporter.warn(f"{table.source}: the search finds about {recall:.0%} of the nearest nodes")

    # The step does not depend on the cluster's size, so that rounding is the same on any cluster.
    step = max(1, min(_MOST_EDGES_OF_A_TASK // k, max(_LEAST_GROUPS_OF_A_TASK, count // 16)))
    spans = ranges([*range(0, count, step), count])
    folders = each([folder / str(span.start) for span in spans])
    search_in = result_of(points), result_of(index) if index else None
    tasks = map_blocks(
        runner, len(spans), _stage, *search_in, each(spans), k, key, folders, as_text
    )
    parts = runner.fetch_counting(tasks, partial(reporter.progress, "finding neighbours"))
    facts = {"features": account.kinds, "neighbours": k, "exact": not index, "recall": recall}
    batches = [batch for part in parts for batch in part.batches]
    spelling = {found for part in parts for found in part.spelling}
    return StagedTable(table, batches, account.rows, facts, spelling=spelling)


def nearest_neighbour_edges(
    table: Table, is_wanted: Callable[[pa.Array], Array], k: int, reporter: Reporter
) -> WholeTable:
    """Return edges from the nodes that `is_wanted` selects to their `k` nearest neighbours.

    `is_wanted` maps ids to a boolean mask. The search is exact, and runs in this process.
    """
    read = run_on_parts(
        table, lambda parts: [read_features(p, table.reading) for p in parts], reporter
    )
    # Raises at once if no id matches, before the slow steps.
    is_wanted(joined([batch["id"] for batches, _ in read for batch in batches]))
    points, key = make_points(read, table.source, table.reading), stream(0, "neighbours")
    reporter.warn(*points.account.warnings)
    wanted, ends = is_wanted(points.ids), [np.zeros((2, 0), int)]
    groups = np.unique(points.groups[wanted]).astype(np.int64)
    nearest = search.nearest(points.points, groups, k, key, None) if len(groups) else ()
    for group, near in zip(groups.tolist(), nearest, strict=True):
        picked = pick_members(group, near[None], points.groups, points.starts, points.keys, key)
        members = np.arange(*points.starts[group : group + 2])
        rows, places = np.nonzero((picked >= 0) & wanted[members, None])
        ends.append(np.array([members[rows], picked[rows, places]]))
    sources, targets = map(points.ids.take, np.hstack(ends))
    ones = np.ones(len(sources), np.float32)
    return WholeTable(sources, targets, ones, np.zeros(len(ones)), ones)


def _describe(points: Points) -> tuple[ReadReport, int, int]:
    """Return the report on reading the features, and the points' number and dimensions."""
    return points.account, len(points.points), points.points.shape[1]


def _index(points: Points, k: int, key: np.uint64) -> search.Index:
    return search.build_index(points.points, k, key)


def _stage(
    points: Points,
    index: search.Index | None,
    groups: range,
    k: int,
    key: np.uint64,
    folder: Location,
    as_text: list[Axis],
) -> StagedPart:
    """Find the `k` nearest neighbours of the nodes in `groups`, and write the edges to scratch.

    A group is a set of nodes with identical features, which are searched as one point.
    """
    near = search.nearest(points.points, np.arange(groups.start, groups.stop), k, key, index)
    picked = pick_members(groups.start, near, points.groups, points.starts, points.keys, key)
    sources = np.nonzero(picked >= 0)[0] + points.starts[groups.start]

    def ends(nodes: np.ndarray) -> IdColumn:
        """Dictionary-encode one end of the edges, from node positions."""
        distinct, codes = np.unique(nodes, return_inverse=True)
        return IdColumn(codes.astype(np.int32), points.ids.take(distinct))

    return stage_batches([Batch(ends(sources), ends(picked[picked >= 0]))], EDGES, folder, as_text)
