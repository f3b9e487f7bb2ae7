"""What the graphs are worth on held-out ratings, beside no graph and beside shuffled ones.

The fits of a search cannot say: later ones have had more sweeps and more settings to choose from.
So three are made afresh, from one start, with as many sweeps each.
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
    """The graphs whose gain is measured, and their settings."""

    hyper: Hyperparameters
    graphs: Graphs


def measure_gain(objective: Objective, trainer: Trainer, pmf: Fitted, ablation: Ablation) -> Gain:
    if ablation.hyper == pmf.hyper:  # the search found no use for them
        return Gain(0.0, 0.0)
    with trainer.reporter.phase("gain"):
        start = objective.nudged(objective.narrowed(pmf.factors), "gain")
        problem, runner = start.problem, start.problem.runner
        runner.start(start.refs())
        sweeps = _SWEEPS_ON_BIG_DATA if is_large(problem) else _SWEEPS
        stop = after(_SWEEPS_AT_HIGH_RANK if problem.is_matrix_free else sweeps)

        def by_user(own: Problem, hyper: Hyperparameters, graphs: Graphs) -> list[Ref[Vector]]:
            system = replace(objective, problem=own).system(hyper, graphs)
            fitted = trainer.descend(Factors.of(own, start.pieces), system, "gain", stop)
            runner.start(shares := system.loss.describe_by_user(fitted.factors))
            return shares

        arms = [by_user(problem, *ablation), by_user(problem, pmf.hyper, {})]
        shuffled = _with_shuffled(problem, ablation.graphs)
        arms.append(by_user(shuffled, ablation.hyper, shuffled.graphs()))
        moments = fetch_sum(runner, map_blocks(runner, len(arms[0]), _moments, each_of(arms)))
    return _gain(moments, objective.system(pmf.hyper, {}).loss)


def _with_shuffled(problem: Problem, graphs: Graphs) -> Problem:
    """With the given graphs' degrees, and these graphs' total weight."""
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
    """Sums over users: of 1, of each arm's share, and of its squared difference from the first."""
    shares = np.array(arms, np.float64)
    return np.sum([np.ones_like(shares), shares, (shares - shares[0]) ** 2], axis=2)


def _gain(moments: NDArray[np.float64], loss: Loss) -> Gain:
    users, totals, squares = moments
    scores = [score for total in totals if (score := loss.score(total))]
    rival = min((1, 2), key=lambda arm: scores[arm].cost)
    spread = np.sqrt(max(0, squares[rival] - (totals[rival] - totals[0]) ** 2 / users[0]))
    moved, base = loss.score(totals[rival] + spread), float(scores[rival].value)
    assert moved is not None
    if not base:
        return Gain(0.0, 0.0)
    return Gain(float(scores[rival].cost - scores[0].cost) / base, float(moved.value / base - 1))
