"""The outcome of pruning one side's graph, whatever rule scored its edges."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import fetch_sum
from graem_dask._kernels.jit import Vector
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.problem import Graph, Graphs, Problem
from graem_dask._model.evidence.findings import Evidence, trust_of
from graem_dask._sides import Side

KEEP_ALL = -np.inf
_SETTLED_SHARE = 0.002
_LITTLE_DISTRUST = 0.15  # it spares the edges that matter, and so moves no setting


@dataclass(frozen=True)
class Cutoff:
    threshold: float  # the lowest score that is kept
    # Under a mixture, how fast the log-odds of being contested fall as the score rises.
    slope: float | None = None
    faint: bool = False  # the mixture's groups were not clearly apart
    covariance_solver: str | None = None  # under the paper's M-step
    weighs: bool = False  # under evidence: a kept edge's weight is multiplied by its trust


@dataclass(frozen=True)
class Pruning:
    scores: list[Ref[Vector]]  # one for each entry of the input graph
    cutoff: Cutoff
    graph: Graph  # the kept edges
    edges: int  # of the input graph
    kept: int
    changed: (
        int  # edges dropped or restored since the pruning before; or their trust that is missing
    )
    evidence: Evidence | None = None

    @property
    def is_settled(self) -> bool:
        return self.changed <= (_LITTLE_DISTRUST if self.evidence else _SETTLED_SHARE) * self.edges


Prunings = dict[Side, Pruning]


def kept_graphs(prunings: Prunings) -> Graphs:
    return {side: pruning.graph for side, pruning in prunings.items()}


def any_changed(prunings: Prunings) -> bool:
    return any(pruning.changed for pruning in prunings.values())


def have_settled(prunings: Prunings) -> bool:
    return all(pruning.is_settled for pruning in prunings.values())


def prune(
    problem: Problem,
    side: Side,
    scores: list[Ref[Vector]],
    cutoff: Cutoff,
    previous: Pruning | None,
    checkpoints: Checkpoints,
) -> Pruning:
    runner, given = problem.runner, problem.graphs()[side]
    scores = checkpoints.save_vector(scores)
    now = each(scores), cutoff.threshold
    before = (each(previous.scores), previous.cutoff.threshold) if previous else (now[0], KEEP_ALL)
    graph = map_blocks(runner, len(given), kept_edges, each(given), now[0], cutoff)
    counts = fetch_sum(
        runner, map_blocks(runner, len(given), _count, *now, *before), graph + scores
    )
    kept, changed = (entries // 2 for entries in counts)
    return Pruning(scores, cutoff, graph, problem.dataset.edges[side].count, kept, changed)


def is_kept(scores: Vector, threshold: float) -> NDArray[np.bool_]:
    return scores >= np.float64(threshold)


def kept_edges(graph: SparseRows, scores: Vector, cutoff: Cutoff) -> SparseRows:
    if cutoff.weighs:
        graph = graph._replace(values=graph.values * trust_of(scores))
    return graph.where(is_kept(scores, cutoff.threshold))


def _count(scores: Vector, threshold: float, old: Vector, old_threshold: float) -> tuple[int, int]:
    kept = is_kept(scores, threshold)
    return int(kept.sum()), int((kept != is_kept(old, old_threshold)).sum())
