"""A side's prior: column d has the precision `Q_d = ridge_d I + weight_d L`."""

from dataclasses import dataclass

import numpy as np

from graem_dask._kernels.jit import Vector
from graem_dask._model.problem import Graph, Graphs, Problem
from graem_dask._settings import SIDES, Side

# Biases are well determined by few ratings, so they are held less tightly than factors.
_BIAS_RIDGE, _BIAS_WEIGHT = 1 / 3, 1 / 2


@dataclass(frozen=True)
class Strength:
    ridge: float
    graph_weight: float = 0.0


@dataclass(frozen=True)
class Prior:
    ridge: Vector  # (columns,)
    weight: Vector
    graph: Graph | None


Priors = dict[Side, Prior]


def make_priors(problem: Problem, strength: Strength, graphs: Graphs) -> Priors:
    ridge = np.full(problem.columns, strength.ridge, np.float32)
    weight = np.full(problem.columns, strength.graph_weight, np.float32)
    if problem.scaling.biased:
        ridge[-1] *= _BIAS_RIDGE
        weight[-1] *= _BIAS_WEIGHT
    used = graphs if strength.graph_weight else {}
    return {side: Prior(ridge, weight, used.get(side)) for side in SIDES}
