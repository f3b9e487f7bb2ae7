"""An ablation: what the graphs add to the held-out score, against no graph and shuffled graphs.

The search's trials cannot tell, since later ones have had more sweeps and more hyperparameters to
choose from. So three fits are made afresh, from the same start and with the same number of sweeps.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import each, each_of, map_blocks
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import fetch_sum
from graem_dask._kernels.jit import Vector
from graem_dask._kernels.keys import stream
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.loading import with_graph
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.data.shuffled import ShuffledGraph
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import Fitted, Trainer, after, is_large
from graem_dask._model.system.loss import Loss
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._scores import Gain

_SWEEPS, _SWEEPS_AT_HIGH_RANK, _SWEEPS_ON_BIG_DATA = 8, 4, 2


class Ablation(NamedTuple):
    """The graphs whose gain is measured, and the hyperparameters to use with them."""

    hyper: Hyperparameters
    graphs: Graphs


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
        sweeps = _SWEEPS_ON_BIG_DATA if is_large(problem) else _SWEEPS
        stop = after(_SWEEPS_AT_HIGH_RANK if problem.is_matrix_free else sweeps)

        def by_user(arm: Problem, hyper: Hyperparameters, graphs: Graphs) -> list[Ref[Vector]]:
            """Fit one arm of the ablation, and return each user's term of its held-out score."""
            system = replace(objective, problem=arm).system(hyper, graphs)
            fitted = trainer.run_sweeps(Factors.of(arm, start.pieces), system, "gain", stop)
            runner.start(shares := system.loss.describe_by_user(fitted.factors))
            return shares

        arms = [by_user(problem, *ablation), by_user(problem, pmf.hyper, {})]
        shuffled = _with_shuffled(problem, ablation.graphs)
        arms.append(by_user(shuffled, ablation.hyper, shuffled.graphs()))
        moments = fetch_sum(runner, map_blocks(runner, len(arms[0]), _moments, each_of(arms)))
    return _gain(moments, objective.system(pmf.hyper, {}).loss)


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


def _moments(arms: list[Vector]) -> NDArray[np.float64]:
    """Given each arm's per-user scores, return a (3, arms) array of sums over users: of 1, of the
    score, and of its squared difference from the first arm's."""
    shares = np.array(arms, np.float64)
    return np.sum([np.ones_like(shares), shares, (shares - shares[0]) ** 2], axis=2)


def _gain(moments: NDArray[np.float64], loss: Loss) -> Gain:
    """From the sums of `_moments`, return the relative gain of arm 0 (the real graphs) over the
    better baseline, and the standard error of that paired difference."""
    users, totals, squares = moments
    scores = [score for total in totals if (score := loss.score(total))]
    baseline = min((1, 2), key=lambda arm: scores[arm].cost)
    variance = max(0, squares[baseline] - (totals[baseline] - totals[0]) ** 2 / users[0])
    moved, base = loss.score(totals[baseline] + np.sqrt(variance)), float(scores[baseline].value)
    assert moved is not None
    if not base:
        return Gain(0.0, 0.0)
    return Gain(float(scores[baseline].cost - scores[0].cost) / base, float(moved.value / base - 1))
