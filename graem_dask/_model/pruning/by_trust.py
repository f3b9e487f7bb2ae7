"""Graphs that are weighted by the evidence on their edges, or else left as they were given."""

from dataclasses import replace

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Problem
from graem_dask._model.descent.training import Trainer
from graem_dask._model.evidence.findings import LEAST_SCORE
from graem_dask._model.evidence.weighing import weigh_graphs
from graem_dask._model.pruning.kept import KEEP_ALL, Cutoff, Prunings, prune


def by_trust(problem: Problem, no_graph: Factors | None, trainer: Trainer) -> Prunings:
    """`no_graph` is a fit to ratings, if there are any."""
    prunings, cutoff = {}, Cutoff(LEAST_SCORE, weighs=True)
    with trainer.m_step():
        trainer.reporter.progress("weighing the evidence on edges")
        for side, scores, evidence in weigh_graphs(problem, no_graph, trainer.checkpoints):
            pruning = prune(problem, side, scores, cutoff, None, trainer.checkpoints)
            prunings[side] = replace(pruning, changed=round(evidence.distrusted), evidence=evidence)
    return prunings


def with_trust_unused(problem: Problem, prunings: Prunings) -> Prunings:
    """The findings stay, to be written."""
    return {
        side: replace(own, cutoff=Cutoff(KEEP_ALL), graph=problem.graphs()[side], kept=own.edges)
        for side, own in prunings.items()
    }
