"""A side's half-step for the folded rows alone, under the model's own prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece
from graem_dask._cluster.exchange import stack
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.lanes import padded
from graem_dask._kernels.lists import some_columns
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

_MOST_ROUNDS, _SETTLED = 200, 1e-5


@dataclass(frozen=True)
class FoldIn:
    model: StoredModel
    predictor: Predictor
    ratings: sp.csr_array  # folded nodes by the other side's
    graph: sp.csr_array  # its columns are the folded nodes, and then `neighbours`
    neighbours: Indices  # rows of the model
    side: Side = "user"

    @staticmethod
    def of(
        model: StoredModel,
        predictor: Predictor,
        ratings: sp.csr_array,
        graph: sp.csr_array,
        side: Side = "user",
    ) -> "FoldIn":
        """`graph` has a column for each of the side's nodes, and then for each folded one."""
        known = predictor.side(side).size
        neighbours = np.unique(graph.indices[graph.indices < known]).astype(np.int32)
        parts = [some_columns(graph, of) for of in (np.arange(known, graph.shape[1]), neighbours)]
        return FoldIn(model, predictor, ratings, sp.hstack(parts, format="csr"), neighbours, side)

    @property
    def own(self) -> SideFactors:
        return self.predictor.side(self.side)

    @property
    def others(self) -> SideFactors:
        return self.predictor.side(other_side(self.side))

    @cached_property
    def rated(self) -> Indices:
        """The others that the folded nodes have ratings with. Their table has only these."""
        return np.unique(self.ratings.indices)

    @property
    def ratios(self) -> tuple[float, float]:
        """This side's ridge and graph weight over the users'."""
        ridge, weight = (f"{self.side}_{name}_ratio" for name in ("ridge", "weight"))
        return self.model.settings.get(ridge, 1), self.model.settings.get(weight, 1)

    @property
    def columns(self) -> int:
        return self.model.summary["rank"] + self.model.scaling.biased

    def block(self, targets: Any, weights: Any = None) -> RatingsBlock:
        """The ratings' pattern, with a target and perhaps a weight for each."""
        _, stops, indices, _ = as_rows(some_columns(self.ratings, self.rated))
        weights = None if weights is None else weights.astype(np.float32)
        return RatingsBlock(
            np.append(0, stops), stops, indices, targets.astype(np.float32), weights
        )

    def normalised_graph(self) -> sp.csr_array:
        """As the sampler and ranking have it. A neighbour's degree is at least its new edge's."""
        graph = self.graph
        if not graph.nnz:
            return graph
        own, heaviest = graph.sum(axis=1), graph.max(axis=0).toarray().ravel()[graph.shape[0] :]
        theirs = StoredMatrix(self.model, self.side, "graph")[self.neighbours].sum(axis=1)
        degrees = np.append(own, np.maximum(theirs, heaviest))
        values = normalised(
            graph.data, np.repeat(own, np.diff(graph.indptr)), degrees[graph.indices]
        )
        return sp.csr_array((values, graph.indices, graph.indptr), graph.shape)


def optimum(folding: FoldIn) -> Matrix:
    model, side, columns = folding.model, folding.side, folding.columns
    ratings = folding.block(model.scaling.standardise(folding.ratings.data))
    others = as_table(folding.others.vectors(folding.rated)[:, :columns])
    found = model.summary["ridge"], model.summary["graph_weight"]
    hyper = Hyperparameters(*np.multiply(found, folding.ratios))
    learnt = model.array(side, "bias_ridge").read()[0] if model.has(side, "bias_ridge") else None
    prior = BlockPrior(
        *by_column(hyper, columns, model.scaling.biased, learnt), as_rows(folding.graph)
    )
    neighbours = folding.own.vectors(folding.neighbours)[:, :columns]
    loss = BlockLoss(ratings, True, others, model.scaling.biased)
    return settle(prior, neighbours, lambda now, _: relax(loss, now).solved.solution)


def settle(
    prior: BlockPrior, neighbours: Matrix, solve: Callable[[BlockPrior, Matrix], Matrix]
) -> Matrix:
    """Solve each row, again and again while folded nodes that are neighbours move each other.

    The prior's graph has a column for each of them, and then for each of `neighbours`. `solve` is
    given their last rows.
    """
    assert prior.graph is not None
    graph, count, ones = prior.graph, len(prior.graph.starts), np.ones_like(prior.ridge)
    table = as_table(np.pad(neighbours, ((count, 0), (0, 0))))
    own, are_linked = table[:count, : len(ones)], (graph.indices < count).any()
    for _ in range(_MOST_ROUNDS):
        prior = prior._replace(sums=Piece(multiply(graph, table, ones)))
        solution = solve(prior, own.copy())
        deviations = solution - (prior.offsets.rows if prior.offsets else 0)
        change, own[:] = abs(deviations - own).max(), deviations
        if not are_linked or change < _SETTLED:
            break
    return solution


def as_table(rows: Matrix) -> Matrix:
    return stack([Piece(rows)], padded(rows.shape[1] + 1))
