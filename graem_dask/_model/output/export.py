"""Writes a fit's arrays into a new version, from the workers."""

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, each, each_of
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.writing import (
    Output,
    copy_array,
    csr_outputs,
    global_offsets,
    merged,
    write_blocks,
)
from graem_dask._errors import DivergedError
from graem_dask._kernels.jit import Vector
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.problem import Problem
from graem_dask._model.data.ratings import Counts
from graem_dask._model.evidence.findings import trust_of
from graem_dask._model.output.outcome import Outcome
from graem_dask._model.pruning.kept import KEEP_ALL, Cutoff, Pruning, is_kept, kept_edges
from graem_dask._model.pruning.mixture import contested_probability
from graem_dask._model.time.signals import write_weights_as_trend
from graem_dask._sides import SIDES, Side
from graem_dask._store.arrays import Array, Checksums, write_array
from graem_dask._store.location import Location


def export(problem: Problem, outcome: Outcome, root: Location) -> Checksums:
    """Write the factors, ids, rated items and graphs under `root`, and return their checksums."""
    runner, dataset = problem.runner, problem.dataset
    writes = [runner.task(_write_constants, outcome.extras.constants, root)]
    for name, pairs in {"rated": dataset.ratings("user"), "disliked": dataset.dislikes()}.items():
        if pairs:
            writes += copy_array(runner, pairs.indptr, root, f"user/{name}/indptr")
            writes += copy_array(runner, pairs.indices, root, f"user/{name}/indices")
    if dataset.statistics.highest > dataset.statistics.lowest:
        writes += copy_array(runner, dataset.ratings("user").values, root, "user/rated/values")
    if weights := dataset.weights("user"):
        writes += copy_array(runner, weights.values, root, "user/rated/weights")
    for side in SIDES:
        writes += copy_array(runner, dataset.ids(side), root, f"{side}/ids")
        writes += _write_factors(problem, outcome, side, root)
        if side in dataset.edges:
            writes += _write_graph(problem, outcome.prunings.get(side), side, root)
    for name, graph in outcome.extras.links.items():
        writes += graph.write(root, name)
    if outcome.signals:
        with_successors = bool(outcome.blend and outcome.blend.uses("successors"))
        writes += outcome.signals.write(root, with_successors)
    elif problem.settings.objective == "ranking" and dataset.decay_from is not None:
        writes += write_weights_as_trend(problem, root)
    return merged(runner.fetch(writes))


def _write_factors(
    problem: Problem, outcome: Outcome, side: Side, root: Location
) -> list[Ref[Checksums]]:
    """Return tasks that write one side's factors, biases, rating counts and extra arrays, and the
    fallback row for unknown ids."""
    runner, blocks, rank = problem.runner, problem.sides[side], problem.rank
    rows = np.diff(blocks.bounds).tolist()
    matrices = {side: outcome.final, f"{side}/before_final": outcome.before_final}
    matrices |= {f"{side}/{name}": factors for name, factors in outcome.extras.matrices.items()}
    outputs = [Output(f"{side}/rating_counts", np.int64, rows)]
    for prefix in matrices:
        outputs.append(Output(f"{prefix}/factors", np.float32, rows, (rank,)))
        outputs.append(Output(f"{prefix}/bias", np.float32, rows))
    columns = {name: by_side[side] for name, by_side in outcome.extras.columns.items()}
    outputs += [Output(f"{side}/{name}", np.float32, rows) for name in columns]
    pieces = each_of([factors.pieces[side] for factors in matrices.values()])
    args = each(blocks.counts), rank, pieces, each_of([*columns.values()])
    writes = write_blocks(runner, root, outputs, _factor_arrays, *args)
    return [*writes, runner.task(_write_unknown, outcome.unknown[side], rank, root, side)]


def _factor_arrays(
    counts: Counts, rank: int, matrices: list[Piece], columns: list[Piece]
) -> list[Array]:
    """Return one block's arrays in the order of `_write_factors`' outputs: the rating counts, each
    matrix's factors and bias, and then the extra columns."""
    arrays = [counts.trained_on(with_held_out=True).astype(np.int64)]
    arrays += [part for piece in matrices for part in _factors_and_bias(piece.rows, rank)]
    return arrays + [_checked_finite(piece.rows[:, 0]) for piece in columns]


def _write_constants(constants: dict[str, Array], root: Location) -> Checksums:
    """Write small arrays as float32, each at its own path under `root`."""
    single = {
        name: _checked_finite(values.astype(np.float32)) for name, values in constants.items()
    }
    return merged([write_array(root, name, values) for name, values in single.items()])


def _write_unknown(row: Array, rank: int, root: Location, side: Side) -> Checksums:
    """Write the factors and bias that are used for an id which the model has never seen."""
    factors, bias = _factors_and_bias(row[None], rank)
    checksums = write_array(root, f"{side}/unknown/factors", factors)
    return checksums | write_array(root, f"{side}/unknown/bias", bias)


def _factors_and_bias(matrix: Array, rank: int) -> list[Array]:
    """Split a matrix into its factors and its bias, which is zero if it has no bias column."""
    return [_checked_finite(matrix)[:, :rank], matrix[:, rank:].sum(axis=1)]


class _BlockEdges(NamedTuple):
    """A block's entries of the input graph, with the scores and cutoff that prune them."""

    graph: SparseRows
    first: int  # the block's first row
    are_used: bool  # whether the method uses graphs at all
    scores: Vector | None
    cutoff: Cutoff
    counts: Piece | None  # under the evidence rule: each edge's common neighbours and co-ratings

    def kept(self) -> Array:
        """Return a mask of the entries that survive pruning. Unscored edges are all kept, unless
        the method ignores graphs."""
        if self.scores is None:
            return np.full(len(self.graph.indices), self.are_used)
        return is_kept(self.scores, self.cutoff.threshold)


def _write_graph(
    problem: Problem, pruning: Pruning | None, side: Side, root: Location
) -> list[Ref[Checksums]]:
    """Return tasks that write one side's pruned graph as CSR, and a list of every input edge with
    its weight, whether it was kept, and any scores."""
    runner, blocks = problem.runner, problem.sides[side]
    assert blocks.graph is not None
    scores, cutoff = (pruning.scores, pruning.cutoff) if pruning else (None, Cutoff(KEEP_ALL))
    graph = blocks.neighbours.by_node(blocks.graph)
    evidence = pruning.evidence if pruning else None
    findings = each(scores), cutoff, each(evidence.counts if evidence else None)
    edges = _BlockEdges(each(graph), each(blocks.bounds), problem.method.uses_graphs, *findings)
    by_block = runner.fetch(blocks.map(_count_edges, edges._replace(counts=None)))
    counts, kept_entries = zip(*by_block, strict=True)
    types: dict[str, Any] = {"source": np.int32, "target": np.int32, "weight": np.float32}
    types |= {"kept": bool} | ({"score": np.float32} if pruning else {})
    if cutoff.slope:
        types["contested"] = np.float32
    if evidence:
        types |= {"trust": np.float32, "common_neighbours": np.int32, "co_rated": np.int32}
    outputs = csr_outputs(f"{side}/graph", blocks.bounds, kept_entries)
    outputs += [Output(f"{side}/edges/{name}", dtype, counts) for name, dtype in types.items()]
    first_entries = each(list(accumulate(kept_entries, initial=0)))
    writes = write_blocks(runner, root, outputs, _graph_arrays, edges, first_entries)
    if evidence and cutoff.weighs and side == "user":
        parts = {f"user/trust/{n}": part for n, part in evidence.for_new_edges._asdict().items()}
        writes.append(runner.task(_write_constants, parts, root))
    return writes


def _count_edges(edges: _BlockEdges) -> tuple[int, int]:
    """Return the number of undirected edges whose lower end is in this block, and the number of the
    block's adjacency entries that are kept."""
    is_lower_end = edges.graph.owners(edges.first) < edges.graph.indices
    return int(is_lower_end.sum()), int(edges.kept().sum())


def _graph_arrays(edges: _BlockEdges, first_entry: int) -> list[Array]:
    """Return one block's arrays in the order of `_write_graph`'s outputs: the pruned graph's CSR
    arrays, and then the columns of the edge list, which has each undirected edge once."""
    graph, kept, sources = edges.graph, edges.kept(), edges.graph.owners(edges.first)
    scores, once = edges.scores, sources < graph.indices
    pruned = graph.where(kept) if scores is None else kept_edges(graph, scores, edges.cutoff)
    indptr = global_offsets(np.append(0, pruned.stops), edges.first, first_entry)
    columns = [column[once] for column in (sources, graph.indices, graph.values, kept)]
    if scores is not None:
        columns.append(edge_scores := _checked_finite(scores[once]))
        if edges.cutoff.slope:
            columns.append(contested_probability(edge_scores, edges.cutoff))
        if edges.counts:
            columns += [trust_of(edge_scores), *edges.counts.rows[once].T.astype(np.int32)]
    return [indptr, pruned.indices, pruned.values, *columns]


def _checked_finite(values: Array) -> Array:
    """Return `values`, or raise DivergedError if any is NaN or infinite."""
    if not np.isfinite(values).all():
        raise DivergedError(
            "the model is not finite, so nothing was published; rescale huge ratings or edge "
            "weights, raise --ridge, or leave out --plain"
        )
    return values
