"""Loads an earlier version's factors and edge verdicts into this fit's blocks, joined by id."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import Piece, each, map_blocks, ranges
from graem_dask._cluster.exchange import Numbering
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.sources import Sources
from graem_dask._cluster.sums import fetch_sum
from graem_dask._ids.arrays import UNKNOWN
from graem_dask._ids.index import IdIndex
from graem_dask._kernels.jit import Indices, Offsets, Vector
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graph, Problem, SideBlocks
from graem_dask._model.pruning.kept import KEEP_ALL, Pruning, is_kept
from graem_dask._sides import SIDES, Side
from graem_dask._store.arrays import StoredArray
from graem_dask._store.model import StoredModel
from graem_dask._summary import GraphSummary

DROPPED, NEW, KEPT = -1, 0, 1  # what became of an edge in the earlier version
_EDGE_ARRAYS = "source", "target", "kept"


class _OldEdges(NamedTuple):
    """A range of the earlier version's edge list, which is stored sorted by (source, target)."""

    first: int  # the first edge's key, from `_edge_keys`
    pairs: Offsets  # each edge's key, less `first`
    kept: NDArray[np.bool_]

    @staticmethod
    def read(arrays: list[StoredArray], span: range) -> "_OldEdges":
        """Read the rows `span` of the stored source, target and kept arrays."""
        source, target, kept = (array.take(span) for array in arrays)
        pairs = _edge_keys(source, target)
        first = int(pairs[0]) if len(pairs) else 0
        return _OldEdges(first, pairs - first, kept)

    def verdicts(self, pairs: Offsets) -> NDArray[np.int8]:
        """Return KEPT or DROPPED for each edge key that is in this range, and NEW for the rest."""
        verdicts, at = np.full(len(pairs), NEW, np.int8), self.pairs.searchsorted(pairs)
        is_old = self.pairs.searchsorted(pairs, "right") > at
        verdicts[is_old] = np.where(self.kept[at[is_old]], KEPT, DROPPED)
        return verdicts


def carried_factors(problem: Problem, model: StoredModel, prefix: str) -> Factors:
    """Load the earlier version's factors and biases, whose arrays' names start with `prefix`. They
    are matched by id and rescaled to this fit's standardised ratings. A new node starts at zero.
    """
    old, new = model.scaling, problem.scaling
    ratio, shift = old.scale / new.scale, (old.mean - new.mean) / new.scale / len(SIDES)
    pieces = {}
    for side, blocks in problem.sides.items():
        factors, bias = (model.array(side, prefix + part) for part in ("factors", "bias"))
        stored = factors, bias if new.biased else None, problem.columns, ratio, shift
        pieces[side] = blocks.map(_carry_rows, each(_old_rows(problem, model, side)), *stored)
    return Factors.of(problem, pieces)


def carried_verdicts(problem: Problem, model: StoredModel, side: Side) -> list[Ref[Vector]]:
    """Return, for each entry of the current graph, whether the earlier version DROPPED or KEPT that
    edge, or whether it is NEW."""
    blocks, old_rows = problem.sides[side], _old_rows(problem, model, side)
    old_rows_table = blocks.neighbours.gathered(old_rows, np.take, np.concatenate, row_bytes=4)
    graph = each(problem.graphs()[side]), blocks.neighbours.numbering
    old_edges = _offered_edges(blocks, model, side)
    return blocks.map(_look_up_verdicts, *graph, each(old_rows_table), old_edges)


def _old_rows(problem: Problem, model: StoredModel, side: Side) -> list[Ref[Indices]]:
    """Return, for each current node, its row in the earlier version, or UNKNOWN."""
    blocks, index = problem.sides[side], IdIndex.of(model, side)
    return blocks.map(index.join, problem.dataset.ids(side), blocks.nodes.span)


def _offered_edges(blocks: SideBlocks, model: StoredModel, side: Side) -> Sources[_OldEdges]:
    """Read the earlier version's edges once, in sorted ranges spread over the workers, and return a
    task argument through which any block can query them."""
    runner, arrays = blocks.runner, [model.array(side, f"edges/{name}") for name in _EDGE_ARRAYS]
    chunks = arrays[0].open()
    step = chunks.step * max(1, -(-len(chunks) // blocks.count))
    spans = ranges([*range(0, max(1, chunks.rows), step), chunks.rows])
    parts = map_blocks(runner, len(spans), _OldEdges.read, arrays, each(spans))
    firsts = runner.fetch(map_blocks(runner, len(spans), _first_key, each(parts)), keep=parts)
    return result_of(runner.offered(parts, firsts))


def downweight_new_edges(
    problem: Problem, side: Side, verdicts: list[Ref[Vector]], share: float
) -> Graph:
    """Return the side's graph without the edges that the earlier version dropped, and with new
    edges at `share` of their weight."""
    given = problem.graphs()[side]
    graph = problem.sides[side].map(_downweight_new, each(given), each(verdicts), share)
    problem.runner.start(graph)
    return graph


def count_changes(
    problem: Problem, model: StoredModel, side: Side, pruning: Pruning | None
) -> GraphSummary:
    """Among the edges that both versions have, count those that this fit newly drops, and those
    that it restores."""
    before = carried_verdicts(problem, model, side)
    now = (each(pruning.scores), pruning.cutoff.threshold) if pruning else (None, KEEP_ALL)
    counts = problem.sides[side].map(_count_changes, each(before), *now)
    dropped, restored = fetch_sum(problem.runner, counts)
    return {"newly_dropped": dropped // 2, "restored": restored // 2}


def _carry_rows(
    rows: Indices,
    factors: StoredArray,
    bias: StoredArray | None,
    columns: int,
    ratio: float,
    shift: float,
) -> Piece:
    """Read `rows` of the stored factors and bias, with zeros for UNKNOWN rows. Factors are scaled
    by `sqrt(ratio)`, and the bias becomes `bias * ratio + shift`."""
    carried = np.zeros((len(rows), columns), np.float32)
    if (known := rows != UNKNOWN).any():
        carried[known, : columns - bool(bias)] = factors.take(rows[known]) * ratio**0.5
        if bias:
            carried[known, -1] = bias.take(rows[known]) * ratio + shift
    return Piece(carried)


def _edge_keys(ends: Indices, other_ends: Indices) -> Offsets:
    """Pack each undirected edge into one sortable int64: `lower end << 32 | higher end`."""
    return np.minimum(ends, other_ends).astype(np.int64) << 32 | np.maximum(ends, other_ends)


def _first_key(edges: _OldEdges) -> int:
    return edges.first


def _look_up_verdicts(
    graph: SparseRows, numbering: Numbering, old_rows: Indices, edges: Sources[_OldEdges]
) -> Vector:
    """Return DROPPED, NEW or KEPT for each entry of a block of the graph, by looking its ends'
    earlier rows up among the earlier edges."""
    # An edge to a new node has a negative key, and so matches no earlier edge.
    pairs = _edge_keys(old_rows[graph.owners(numbering.first_row)], old_rows[graph.indices])
    order, verdicts = np.argsort(pairs), np.empty(len(pairs), np.float32)
    verdicts[order] = np.concatenate(edges.look_up(_OldEdges.verdicts, pairs[order]))
    return verdicts


def _downweight_new(graph: SparseRows, verdicts: Vector, share: float) -> SparseRows:
    """Remove a block's DROPPED edges, and multiply the weights of its NEW ones by `share`."""
    weights = np.where(verdicts == NEW, graph.values * np.float32(share), graph.values)
    return graph._replace(values=weights).where(verdicts != DROPPED)


def _count_changes(before: Vector, scores: Vector | None, threshold: float) -> tuple[int, int]:
    """Count a block's entries that were kept and are now dropped, and the reverse. `scores` is None
    if this fit pruned nothing."""
    kept = is_kept(before if scores is None else scores, threshold)
    return int((~kept & (before == KEPT)).sum()), int((kept & (before == DROPPED)).sum())
