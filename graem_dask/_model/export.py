"""Writes a fit's arrays into a new version, from the workers."""

from itertools import accumulate
from typing import Any

import numpy as np

from graem_dask._cluster.blocks import Each, Piece, map_blocks
from graem_dask._cluster.runner import Ref
from graem_dask._cluster.writing import (
    Output,
    copy_array,
    csr_outputs,
    global_offsets,
    merged,
    write_blocks,
)
from graem_dask._errors import GraemError
from graem_dask._kernels.sparse import Rows
from graem_dask._model.algorithm import Outcome
from graem_dask._model.m_step import Pruning, is_kept, mean_of_rated
from graem_dask._model.problem import Problem, RatingsBlock
from graem_dask._settings import SIDES, Side
from graem_dask._store.arrays import Array, Checksums, write_array
from graem_dask._store.location import Location


def export(problem: Problem, outcome: Outcome, uses_graphs: bool, root: Location) -> Checksums:
    runner, dataset = problem.runner, problem.dataset
    rated = dataset.ratings("user")
    writes = copy_array(runner, rated.indptr, root, "user/rated/indptr")
    writes += copy_array(runner, rated.indices, root, "user/rated/indices")
    for side in SIDES:
        writes += copy_array(runner, dataset.ids(side), root, f"{side}/ids")
        writes += _write_factors(problem, outcome, side, root)
        if side in dataset.edges:
            writes += _write_graph(problem, outcome.prunings.get(side), uses_graphs, side, root)
    return merged(runner.fetch(writes))


def _write_factors(
    problem: Problem, outcome: Outcome, side: Side, root: Location
) -> list[Ref[Checksums]]:
    runner, blocks, biased = problem.runner, problem.sides[side], problem.scaling.biased
    rows, rank = np.diff(blocks.bounds).tolist(), problem.rank
    outputs = [Output(f"{side}/rating_counts", np.int64, rows)]
    for prefix in (side, f"{side}/before_final"):
        outputs.append(Output(f"{prefix}/factors", np.float32, rows, (rank,)))
        outputs.append(Output(f"{prefix}/bias", np.float32, rows))
    final, honest = outcome.final.factors, outcome.honest.factors
    both = Each(final.pieces[side]), Each(honest.pieces[side])
    writes = write_blocks(runner, root, outputs, _factor_arrays, Each(blocks.ratings), *both, rank)
    # Without biases, zero factors would predict 0 for a stranger, and not the usual rating.
    unknown = np.zeros(problem.columns, np.float32) if biased else mean_of_rated(final, side)
    return [*writes, runner.task(_write_unknown, unknown, rank, root, side)]


def _factor_arrays(ratings: RatingsBlock, final: Piece, honest: Piece, rank: int) -> list[Array]:
    return [np.diff(ratings.indptr), *_split(final.rows, rank), *_split(honest.rows, rank)]


def _write_unknown(row: Array, rank: int, root: Location, side: Side) -> Checksums:
    factors, bias = _split(row[None], rank)
    checksums = write_array(root, f"{side}/unknown/factors", factors)
    return checksums | write_array(root, f"{side}/unknown/bias", bias)


def _split(matrix: Array, rank: int) -> list[Array]:
    """Return the factors and the bias, which is zero in the plain model."""
    return [_finite(matrix)[:, :rank], matrix[:, rank:].sum(axis=1)]


def _write_graph(
    problem: Problem, pruning: Pruning | None, used: bool, side: Side, root: Location
) -> list[Ref[Checksums]]:
    runner, blocks = problem.runner, problem.sides[side]
    verdict = (Each(pruning.scores), pruning.threshold) if pruning else (None, 0.0)
    args = Each(blocks.graph), Each(blocks.bounds), used, *verdict
    edges, entries = zip(
        *runner.fetch(map_blocks(runner, blocks.count, _count, *args)), strict=True
    )
    types: dict[str, Any] = {
        "source": np.int32,
        "target": np.int32,
        "weight": np.float32,
        "kept": bool,
    }
    if pruning:
        types["score"] = np.float32
    outputs = csr_outputs(f"{side}/graph", blocks.bounds, entries)
    outputs += [Output(f"{side}/edges/{name}", dtype, edges) for name, dtype in types.items()]
    first_entries = Each(list(accumulate(entries, initial=0)))
    return write_blocks(runner, root, outputs, _graph_arrays, first_entries, *args)


def _verdicts(
    graph: Rows, first: int, used: bool, scores: Piece | None, threshold: float
) -> tuple[Array, Array]:
    """Return each entry's row, and whether it is kept."""
    rows = np.arange(first, first + len(graph.starts), dtype=np.int32)
    kept = np.full(len(graph.indices), used) if scores is None else is_kept(scores, threshold)
    return np.repeat(rows, graph.stops - graph.starts), kept


def _count(graph: Rows, *verdict: Any) -> tuple[int, int]:
    sources, kept = _verdicts(graph, *verdict)
    return int((sources < graph.indices).sum()), int(kept.sum())


def _graph_arrays(
    first_entry: int, graph: Rows, first: int, used: bool, scores: Piece | None, threshold: float
) -> list[Array]:
    sources, kept = _verdicts(graph, first, used, scores, threshold)
    pruned, once = graph.where(kept), sources < graph.indices
    indptr = global_offsets(np.append(0, pruned.stops), first, first_entry)
    columns = [sources, graph.indices, graph.values, kept]
    if scores is not None:
        columns.append(_finite(scores.rows))
    return [indptr, pruned.indices, pruned.values, *(column[once] for column in columns)]


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise GraemError(
            "the model is not finite, so nothing was published; rescale huge ratings or edge "
            "weights, raise --ridge, or leave out --plain"
        )
    return values
