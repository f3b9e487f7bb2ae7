"""A side's prior: column d has the precision `Q_d = ridge_d I + weight_d L`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from graem_dask._cluster.blocks import PerWorker, each
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.sparse import SparseRows, laplacian_product
from graem_dask._model.data.problem import Graph, Graphs, Problem
from graem_dask._settings import SIDES, Side

# Biases are well determined by few ratings, so they are held less tightly than factors.
_BIAS_RIDGE, _BIAS_WEIGHT = 1 / 3, 1 / 2


@dataclass(frozen=True)
class Hyperparameters:
    ridge: float
    graph_weight: float = 0.0


@dataclass(frozen=True)
class Prior:
    ridge: Vector  # (columns,)
    weight: Vector
    graph: Graph | None


Priors = dict[Side, Prior]


def by_column(hyper: Hyperparameters, columns: int, biased: bool) -> tuple[Vector, Vector]:
    ridge = np.full(columns, hyper.ridge, np.float32)
    weight = np.full(columns, hyper.graph_weight, np.float32)
    if biased:
        ridge[-1] *= _BIAS_RIDGE
        weight[-1] *= _BIAS_WEIGHT
    return ridge, weight


def make_priors(problem: Problem, hyper: Hyperparameters, graphs: Graphs) -> Priors:
    """`hyper` is the users'."""
    settings, used = problem.settings, graphs if hyper.graph_weight else {}
    items = Hyperparameters(
        hyper.ridge * settings.item_ridge_ratio,
        hyper.graph_weight * settings.item_weight_ratio,
    )
    return {
        side: Prior(*by_column(own, problem.columns, problem.scaling.biased), used.get(side))
        for side, own in zip(SIDES, (hyper, items), strict=True)
    }


def times_prior(
    rows: Matrix,
    ridge: Vector,
    weight: Vector,
    graph: SparseRows | None = None,
    table: Matrix | None = None,
) -> Matrix:
    """Some rows of `Q X`. `graph` has those rows' edges, and `table` the whole of X."""
    product = rows * ridge
    if graph is not None and table is not None:
        product += laplacian_product(graph, rows, table, weight)
    return product


def linked(graph: Graph | None, tables: PerWorker[Matrix]) -> tuple[Any, ...]:
    """The last two arguments of `times_prior`, for `map_blocks`."""
    return (each(graph), each(tables)) if graph else ()
