"""The outcome of pruning one side's graph, whatever rule scored its edges."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import each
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
# If trust takes less than this share of the edges' weight, tuning again changes nothing.
_LITTLE_DISTRUST = 0.15


@dataclass(frozen=True)
class Cutoff:
    """The threshold on edges' scores, and details of the rule that set it."""

    threshold: float  # the lowest score that is kept
    # Under a mixture, how fast the log-odds of being contested fall as the score rises.
    slope: float | None = None
    faint: bool = False  # the mixture's groups were not clearly apart
    covariance_solver: str | None = None  # under the paper's M-step
    weighs: bool = False  # under evidence: a kept edge's weight is multiplied by its trust


@dataclass(frozen=True)
class Pruning:
    """One side's edge scores, and the graph that is left after applying a cutoff to them."""

    scores: list[Ref[Vector]]  # one for each entry of the input graph
    cutoff: Cutoff
    graph: Graph  # the kept edges
    edges: int  # of the input graph
    kept: int
    # Edges dropped or restored since the previous pruning; under evidence, the sum of 1 - trust.
    changed: int
    evidence: Evidence | None = None

    @property
    def is_settled(self) -> bool:
        """Whether so few edges changed that the fit need not be tuned or pruned again."""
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
    """Checkpoint `scores`, and keep the input graph's edges that reach the cutoff.

    The result counts the edges kept, and those changed since `previous`, or else the input graph.
    """
    blocks, given = problem.sides[side], problem.graphs()[side]
    scores = checkpoints.save_vector(scores)
    old, old_cut = (previous.scores, previous.cutoff.threshold) if previous else (scores, KEEP_ALL)
    graph = blocks.map(kept_edges, each(given), each(scores), cutoff)
    by_block = blocks.map(_count_kept, each(scores), cutoff.threshold, each(old), old_cut)
    counts = fetch_sum(problem.runner, by_block, graph + scores)
    kept, changed = (entries // 2 for entries in counts)
    return Pruning(scores, cutoff, graph, problem.dataset.edges[side].count, kept, changed)


def is_kept(scores: Vector, threshold: float) -> NDArray[np.bool_]:
    return scores >= np.float64(threshold)


def kept_edges(graph: SparseRows, scores: Vector, cutoff: Cutoff) -> SparseRows:
    """Return a block's edges that reach the cutoff, weighted by trust if the cutoff says so."""
    if cutoff.weighs:
        graph = graph._replace(values=graph.values * trust_of(scores))
    return graph.where(is_kept(scores, cutoff.threshold))


def _count_kept(
    scores: Vector, threshold: float, old: Vector, old_threshold: float
) -> tuple[int, int]:
    """Count a block's entries that are kept, and those dropped or restored since the old scores."""
    kept = is_kept(scores, threshold)
    return int(kept.sum()), int((kept != is_kept(old, old_threshold)).sum())
