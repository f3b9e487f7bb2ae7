"""One ALS half-step for the folded-in rows alone, with the regularisation of the fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece
from graem_dask._cluster.exchange import stack
from graem_dask._kernels.jit import Indices, Matrix, Vector
from graem_dask._kernels.lanes import padded
from graem_dask._kernels.lists import select_columns
from graem_dask._kernels.sparse import as_rows, multiply
from graem_dask._model.data.ratings import RatingsBlock
from graem_dask._model.rating.prior import by_column
from graem_dask._model.system.cholesky_solver import relax
from graem_dask._model.system.loss import BlockLoss
from graem_dask._model.system.prior import BlockPrior, Hyperparameters, normalised
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.sides import SideFactors, StoredMatrix
from graem_dask._sides import Side, other_side
from graem_dask._store.model import StoredModel

_MAX_ITERATIONS, _TOLERANCE = 200, 1e-5


@dataclass(frozen=True)
class FoldIn:
    """A fold-in problem: the ratings and edges of some users or items, and the fixed model."""

    model: StoredModel
    predictor: Predictor
    ratings: sp.csr_array  # a row for each folded node, a column for each opposite one
    graph: sp.csr_array  # its columns are the folded nodes, and then `neighbours`
    neighbours: Indices  # the model's rows of the known nodes that folded ones are joined to
    side: Side = "user"
    weights: Vector | None = None  # of the ratings

    @staticmethod
    def of(
        model: StoredModel,
        predictor: Predictor,
        ratings: sp.csr_array,
        graph: sp.csr_array,
        side: Side = "user",
    ) -> "FoldIn":
        """Build the problem, narrowing `graph` to the columns that it uses. As given, `graph` has a
        column for each of the side's known nodes, and then for each folded one."""
        known = predictor.side(side).size
        neighbours = np.unique(graph.indices[graph.indices < known]).astype(np.int32)
        parts = [select_columns(graph, of) for of in (np.arange(known, graph.shape[1]), neighbours)]
        return FoldIn(model, predictor, ratings, sp.hstack(parts, format="csr"), neighbours, side)

    @property
    def this_side(self) -> SideFactors:
        return self.predictor.side(self.side)

    @property
    def opposite_side(self) -> SideFactors:
        return self.predictor.side(other_side(self.side))

    @cached_property
    def rated(self) -> Indices:
        """The distinct rows of the opposite side that the ratings refer to. Only their factors are
        read."""
        return np.unique(self.ratings.indices)

    @property
    def ratios(self) -> tuple[float, float]:
        """This side's multipliers of the ridge (L2) and graph regularisation, relative to the
        users'."""
        ridge, weight = (f"{self.side}_{name}_ratio" for name in ("ridge", "weight"))
        return self.model.settings.get(ridge, 1), self.model.settings.get(weight, 1)

    @property
    def columns(self) -> int:
        """The number of unknowns in a row: the rank, plus one if the model has biases."""
        return self.model.summary["rank"] + self.model.scaling.biased

    def block(self, targets: Any, weights: Any = None) -> RatingsBlock:
        """Return the ratings' sparsity pattern as a solver's block, with these targets and optional
        weights as its values. Its column indices are positions in `rated`."""
        _, stops, indices, _ = as_rows(select_columns(self.ratings, self.rated))
        if self.weights is not None:
            weights = self.weights if weights is None else weights * self.weights
        weights = None if weights is None else weights.astype(np.float32)
        indptr = np.append(0, stops)
        return RatingsBlock(indptr, stops, indices, targets.astype(np.float32), weights)

    def normalised_graph(self) -> sp.csr_array:
        """Return the graph with each weight divided by `sqrt(degree_i * degree_j)`, as the Gibbs
        sampler and ranking use it. A known neighbour's degree is its stored one, but at least the
        weight of its heaviest edge here."""
        graph = self.graph
        if not graph.nnz:
            return graph
        folded_degrees = graph.sum(axis=1)
        heaviest = graph.max(axis=0).toarray().ravel()[graph.shape[0] :]
        stored_degrees = StoredMatrix(self.model, self.side, "graph")[self.neighbours].sum(axis=1)
        degrees = np.append(folded_degrees, np.maximum(stored_degrees, heaviest))
        row_degrees = np.repeat(folded_degrees, np.diff(graph.indptr))
        values = normalised(graph.data, row_degrees, degrees[graph.indices])
        return sp.csr_array((values, graph.indices, graph.indptr), graph.shape)


class NormalEquations(NamedTuple):
    """The matrices of the folded rows' least-squares problems. Row u has
    `diag(diagonal[u]) + sum over its ratings j of weights[j] z_j z_j^T`. Here z_j is the opposite
    node's factors, with a 1 after them if there are biases, times `basis`."""

    weights: Any
    diagonal: Matrix  # one row may serve for all
    basis: Matrix
    offsets: Any = None  # what each of `FoldIn.rated` adds to the prior mean, in the basis


def solve_ratings(folding: FoldIn) -> Matrix:
    """Fold in for a rating model that was fitted by ALS. Return the rows that minimise the squared
    error plus the fit's L2 and graph penalties, with any bias last."""
    model, columns = folding.model, folding.columns
    ratings = folding.block(model.scaling.standardise(folding.ratings.data))
    others = as_table(folding.opposite_side.vectors(folding.rated)[:, :columns])
    neighbours = folding.this_side.vectors(folding.neighbours)[:, :columns]
    loss, prior = BlockLoss(ratings, True, others, model.scaling.biased), _prior(folding)
    return jacobi_solve(prior, neighbours, lambda prior, _: relax(loss, prior).solved.solution)


def rating_equations(folding: FoldIn) -> NormalEquations:
    assert folding.weights is not None
    basis = np.eye(folding.columns, dtype=np.float32)
    return NormalEquations(folding.weights, _prior(folding).diagonal(), basis)


def _prior(folding: FoldIn) -> BlockPrior:
    model, side = folding.model, folding.side
    found = model.summary["ridge"], model.summary["graph_weight"]
    hyper = Hyperparameters(*np.multiply(found, folding.ratios))
    learnt = model.array(side, "bias_ridge").read()[0] if model.has(side, "bias_ridge") else None
    ridge, weight = by_column(hyper, folding.columns, model.scaling.biased, learnt)
    return BlockPrior(ridge, weight, as_rows(folding.graph))


def jacobi_solve(
    prior: BlockPrior, neighbours: Matrix, solve: Callable[[BlockPrior, Matrix], Matrix]
) -> Matrix:
    """Solve for the folded rows, and return them. If some are each other's graph neighbours, repeat
    by block Jacobi iteration until they converge.

    The prior's graph has a column for each folded row, and then for each of the fixed `neighbours`.
    `solve(prior, start)` solves every row once, given a prior with the current neighbour sums, and
    the previous iterate.
    """
    assert prior.graph is not None
    graph, count, ones = prior.graph, len(prior.graph.starts), np.ones_like(prior.ridge)
    table = as_table(np.pad(neighbours, ((count, 0), (0, 0))))
    current, are_linked = table[:count, : len(ones)], (graph.indices < count).any()
    for _ in range(_MAX_ITERATIONS):
        prior = prior._replace(sums=Piece(multiply(graph, table, ones)))
        solution = solve(prior, current.copy())
        deviations = solution - (prior.offsets.rows if prior.offsets else 0)
        change, current[:] = abs(deviations - current).max(), deviations
        if not are_linked or change < _TOLERANCE:
            break
    return solution


def as_table(rows: Matrix) -> Matrix:
    """Copy the rows into the padded layout that the kernels read."""
    return stack([Piece(rows)], padded(rows.shape[1] + 1))
