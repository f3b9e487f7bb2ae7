"""The L2 and graph regularisation of a rating model, from its two hyperparameters."""

import numpy as np

from graem_dask._kernels.jit import Vector
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.system.prior import Hyperparameters, Prior
from graem_dask._sides import SIDES, Side

# Biases are well determined by few ratings, so they are regularised less than factors.
_BIAS_RIDGE, _BIAS_WEIGHT = 1 / 3, 1 / 2


def by_column(
    hyper: Hyperparameters, columns: int, biased: bool, bias_ridge: float | None = None
) -> tuple[Vector, Vector]:
    """Return each column's L2 regularisation and its graph weight, which are lower for the bias
    column. `bias_ridge` is a learnt value for that column, and is capped at the factors' ridge."""
    ridge = np.full(columns, hyper.ridge, np.float32)
    weight = np.full(columns, hyper.graph_weight, np.float32)
    if biased:
        # It was learnt as if factors explained nothing. Where they do, there is less noise.
        ridge[-1] = min(bias_ridge, hyper.ridge) if bias_ridge else ridge[-1] * _BIAS_RIDGE
        weight[-1] *= _BIAS_WEIGHT
    return ridge, weight


def make_priors(
    problem: Problem,
    hyper: Hyperparameters,
    graphs: Graphs,
    bias_ridges: dict[Side, float] | None = None,
) -> dict[Side, Prior]:
    """Return each side's regularisation. `hyper` applies to the users, and the items' values are
    multiples of it, by the ratios in the settings."""
    settings, used = problem.settings, graphs if hyper.graph_weight else {}
    items = Hyperparameters(
        hyper.ridge * settings.item_ridge_ratio,
        hyper.graph_weight * settings.item_weight_ratio,
    )
    shape, learnt = (problem.columns, problem.scaling.biased), bias_ridges or {}
    return {
        side: Prior(*by_column(side_hyper, *shape, learnt.get(side)), used.get(side))
        for side, side_hyper in zip(SIDES, (hyper, items), strict=True)
    }
