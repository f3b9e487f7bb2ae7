"""An ablation: what the graphs add to the held-out score, against no graph and shuffled graphs.

The search's trials cannot tell, since later ones have had more sweeps and more hyperparameters to
choose from. So three fits are made afresh, from the same start and with the same number of sweeps.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import each
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import fetch_sum
from graem_dask._kernels.jit import Vector
from graem_dask._kernels.keys import stream
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.loading import with_graph
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.data.shuffled import ShuffledGraph
from graem_dask._model.descent.measures import Measures
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.paired import Comparison, compare
from graem_dask._model.descent.training import Fitted, Stop, Trainer, after, is_large
from graem_dask._model.system.loss import Loss
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._scores import Gain

_LEAST_SWEEPS, _MOST_SWEEPS, _UNSCORED_SWEEPS = 2, 8, 3
_SETTLED = 1e-3  # the held-out score's relative change in a sweep


class Ablation(NamedTuple):
    """The graphs whose gain is measured, and the hyperparameters to use with them."""

    hyper: Hyperparameters
    graphs: Graphs


class _Arm(NamedTuple):
    by_user: list[Ref[Vector]]  # each user's term of the held-out score
    sweeps: int


def measure_gain(objective: Objective, trainer: Trainer, pmf: Fitted, ablation: Ablation) -> Gain:
    """Run three short fits from the no-graph factors: with the graphs, with none, and with shuffled
    ones. Return the first's relative gain in held-out score over the better of the other two, with
    its standard error."""
    if ablation.hyper == pmf.hyper:  # the search found no use for the graphs
        return Gain(0.0, 0.0)
    with trainer.reporter.phase("gain"):
        start = objective.perturbed(objective.at_trial_rank(pmf.factors), "gain")
        problem, runner = start.problem, start.problem.runner
        runner.start(start.refs())

        def fit(arm: Problem, hyper: Hyperparameters, graphs: Graphs, stop: Stop) -> _Arm:
            system = replace(objective, problem=arm).system(hyper, graphs)
            factors = Factors.of(arm, start.pieces)
            fitted = trainer.run_sweeps(factors, system, "gain", stop, is_scored=False)
            runner.start(by_user := system.loss.describe_by_user(fitted.factors))
            return _Arm(by_user, len(fitted.sweeps))

        real = fit(problem, *ablation, after(_LEAST_SWEEPS) if is_large(problem) else _has_settled)
        without = fit(problem, pmf.hyper, {}, after(real.sweeps))
        shuffled = _with_shuffled(problem, ablation.graphs)
        random = fit(shuffled, ablation.hyper, shuffled.graphs(), after(real.sweeps))
        arms = [arm.by_user for arm in (real, without, random)]
        comparison = compare(runner, arms, trainer.metric)
    return _gain(comparison, objective.system(pmf.hyper, {}).loss)


def _has_settled(measures: list[Measures]) -> bool:
    """Return whether the fit with the real graphs has had enough sweeps to show their effect."""
    if len(measures) < _LEAST_SWEEPS:
        return False
    before, now = (sweep.score for sweep in measures[-2:])
    if not (before and now):
        return len(measures) >= _UNSCORED_SWEEPS
    return now.is_near(before, _SETTLED) or len(measures) >= _MOST_SWEEPS


def _with_shuffled(problem: Problem, graphs: Graphs) -> Problem:
    """Return the problem with random graphs, which have the degrees of its input graphs and the
    total weight of `graphs`."""
    sides = dict(problem.sides)
    for side, graph in graphs.items():
        blocks, stored = sides[side], problem.dataset.graph(side)
        assert stored is not None
        total = fetch_sum(problem.runner, blocks.map(SparseRows.total, each(graph)))
        weight = total / 2 / problem.dataset.edges[side].count
        shuffled = ShuffledGraph(stored.indptr, weight, stream(problem.seed, "shuffle", side))
        sides[side] = with_graph(blocks, shuffled)
        problem.runner.start(sides[side].graph or ())
    return replace(problem, sides=sides)


def _gain(comparison: Comparison, loss: Loss) -> Gain:
    """Return the relative gain of arm 0 (the real graphs) over the better baseline, and its
    standard error, in the loss's own score: an RMSE and not a sum of squares."""
    baseline = 1 + int(comparison.scores[1:].argmax())
    totals, error = np.abs(comparison.scores), comparison.gain(0, baseline).standard_error
    compared = totals[0], totals[baseline], totals[baseline] * (1 + error)
    real, base, moved = filter(None, map(loss.score, compared))
    if not base.value:
        return Gain(0.0, 0.0)
    return Gain(float((base.cost - real.cost) / base.value), float(moved.value / base.value - 1))
