"""Graphs that are weighted by the evidence on their edges, or else left as they were given."""

from dataclasses import replace

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Problem
from graem_dask._model.descent.training import Trainer
from graem_dask._model.evidence.findings import LEAST_SCORE
from graem_dask._model.evidence.weighing import weigh_graphs
from graem_dask._model.pruning.kept import KEEP_ALL, Cutoff, Prunings, prune


def by_trust(problem: Problem, no_graph: Factors | None, trainer: Trainer) -> Prunings:
    """Weight each graph's edges by their trust, and drop those that have almost none.

    `no_graph` is a fit to the ratings without graphs, if there are ratings.
    """
    prunings, cutoff = {}, Cutoff(LEAST_SCORE, weighs=True)
    with trainer.m_step():
        trainer.reporter.progress("weighing the evidence on edges")
        for side, scores, evidence in weigh_graphs(problem, no_graph, trainer.checkpoints):
            pruning = prune(problem, side, scores, cutoff, None, trainer.checkpoints)
            prunings[side] = replace(pruning, changed=round(evidence.distrusted), evidence=evidence)
    return prunings


def with_trust_unused(problem: Problem, prunings: Prunings) -> Prunings:
    """Restore the given graphs and weights, but keep the scores and findings, to be written."""
    given = problem.graphs()
    return {
        side: replace(pruning, cutoff=Cutoff(KEEP_ALL), graph=given[side], kept=pruning.edges)
        for side, pruning in prunings.items()
    }
