"""Brings an earlier version's factors and verdicts on edges into today's blocks, joined by id."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import Piece, each, map_blocks, on_each_worker
from graem_dask._cluster.runner import Ref
from graem_dask._kernels.jit import Indices, Offsets, Vector
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graph, Problem
from graem_dask._model.pruning.kept import KEEP_ALL, Pruning, is_kept
from graem_dask._settings import SIDES, Side
from graem_dask._store.arrays import StoredArray
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN, find, from_stored

DROPPED, NEW, KEPT = -1, 0, 1  # what became of an edge in the earlier version


class _OldEdges(NamedTuple):
    pairs: Offsets  # sorted
    kept: NDArray[np.bool_]


def carried_factors(problem: Problem, model: StoredModel, name: str) -> Factors:
    """The matrices below `SIDE/name`, in today's units. A new node starts at zero."""
    old, new = model.scaling, problem.scaling
    ratio, shift = old.scale / new.scale, (old.mean - new.mean) / new.scale / len(SIDES)
    pieces = {}
    for side, blocks in problem.sides.items():
        factors, bias = (model.array(side, f"{name}/{part}") for part in ("factors", "bias"))
        positions = on_each_worker(
            problem.runner, _positions, problem.dataset.ids(side), model.array(side, "ids")
        )
        stored = factors, bias if new.biased else None, problem.columns, ratio, shift
        pieces[side] = blocks.map(_carry_rows, each(positions), blocks.nodes.span, *stored)
    return Factors.of(problem, pieces)


def carried_verdicts(problem: Problem, model: StoredModel, side: Side) -> list[Ref[Vector]]:
    """DROPPED, NEW or KEPT for each entry of today's graph."""
    runner, blocks = problem.runner, problem.sides[side]
    old = each(on_each_worker(runner, _old_edges, model, side, problem.dataset.ids(side)))
    return blocks.map(_look_up, each(problem.graphs()[side]), each(blocks.bounds), old)


def lighten_new(problem: Problem, side: Side, verdicts: list[Ref[Vector]], share: float) -> Graph:
    """The graph with no dropped edges, and with new ones at `share` of their weight."""
    given = problem.graphs()[side]
    graph = map_blocks(problem.runner, len(given), _lighten, each(given), each(verdicts), share)
    problem.runner.start(graph)
    return graph


def count_changes(
    problem: Problem, model: StoredModel, side: Side, pruning: Pruning | None
) -> dict[str, int]:
    """Of the edges in both graphs, how many are newly dropped, and how many restored."""
    before = carried_verdicts(problem, model, side)
    now = (each(pruning.scores), pruning.cutoff.threshold) if pruning else (None, KEEP_ALL)
    counts = map_blocks(problem.runner, len(before), _count_changes, each(before), *now)
    dropped, restored = np.sum(problem.runner.fetch(counts), axis=0) // 2
    return {"newly_dropped": int(dropped), "restored": int(restored)}


def _positions(ids: StoredArray, among: StoredArray) -> Indices:
    return find(from_stored(ids.read()), from_stored(among.read()))


def _carry_rows(
    positions: Indices,
    rows: range,
    factors: StoredArray,
    bias: StoredArray | None,
    columns: int,
    ratio: float,
    shift: float,
) -> Piece:
    carried, own = np.zeros((len(rows), columns), np.float32), positions[rows.start : rows.stop]
    if (known := own != UNKNOWN).any():
        first, stop = int(own[known].min()), int(own.max()) + 1
        old_rows = own[known] - first
        carried[known, : columns - bool(bias)] = factors.read(first, stop)[old_rows] * ratio**0.5
        if bias:
            carried[known, -1] = bias.read(first, stop)[old_rows] * ratio + shift
    return Piece(carried)


def _pairs(ends: Indices, other_ends: Indices) -> Offsets:
    return np.minimum(ends, other_ends).astype(np.int64) << 32 | np.maximum(ends, other_ends)


def _old_edges(model: StoredModel, side: Side, ids: StoredArray) -> _OldEdges:
    positions = _positions(model.array(side, "ids"), ids)
    source, target, kept = (
        model.array(side, f"edges/{name}").read() for name in ("source", "target", "kept")
    )
    # An edge with an end that has gone is negative, and so matches none. The last stops a search.
    pairs = np.append(_pairs(positions[source], positions[target]), np.iinfo(np.int64).max)
    order = np.argsort(pairs, kind="stable")
    return _OldEdges(pairs[order], np.append(kept, False)[order])


def _look_up(graph: SparseRows, first: int, old: _OldEdges) -> Vector:
    pairs = _pairs(graph.owners(first), graph.indices)
    at = np.searchsorted(old.pairs, pairs)
    verdicts = np.where(old.pairs[at] == pairs, np.where(old.kept[at], KEPT, DROPPED), NEW)
    return verdicts.astype(np.float32)


def _lighten(graph: SparseRows, verdicts: Vector, share: float) -> SparseRows:
    weights = np.where(verdicts == NEW, graph.values * np.float32(share), graph.values)
    return graph._replace(values=weights).where(verdicts != DROPPED)


def _count_changes(before: Vector, scores: Vector | None, threshold: float) -> tuple[int, int]:
    kept = is_kept(before if scores is None else scores, threshold)
    return int((~kept & (before == KEPT)).sum()), int((kept & (before == DROPPED)).sum())
