"""The users' half-step for the folded rows alone, under the model's own prior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece
from graem_dask._cluster.exchange import stack
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.rows import Solved
from graem_dask._kernels.simd import padded
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.problem import RatingsBlock
from graem_dask._model.rating.prior import by_column
from graem_dask._model.system.cholesky_solver import relax
from graem_dask._model.system.loss import BlockLoss
from graem_dask._model.system.prior import BlockPrior, Hyperparameters, normalised
from graem_dask._serve.predictor import Predictor
from graem_dask._store.model import StoredModel

_MOST_ROUNDS, _SETTLED = 200, 1e-5


@dataclass(frozen=True)
class Folding:
    model: StoredModel
    predictor: Predictor
    ratings: sp.csr_array  # folded users by the model's items
    graph: sp.csr_array  # its columns are the folded users, and then `neighbours`
    neighbours: Indices  # rows of the model

    @staticmethod
    def of(
        model: StoredModel, predictor: Predictor, ratings: sp.csr_array, graph: sp.csr_array
    ) -> "Folding":
        """`graph` has a column for each of the model's users, and then for each folded one."""
        known = len(predictor.users.ids)
        neighbours = np.unique(graph.indices[graph.indices < known]).astype(np.int32)
        columns = np.append(np.arange(known, graph.shape[1]), neighbours)
        return Folding(model, predictor, ratings, graph[:, columns], neighbours)

    @property
    def columns(self) -> int:
        return self.model.summary["rank"] + self.model.scaling.biased

    def block(self, targets: Any, weights: Any = None) -> RatingsBlock:
        """The ratings' pattern, with a target and perhaps a weight for each."""
        _, stops, indices, _ = as_rows(self.ratings)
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
        theirs = self.model.adjacency("user").sum(axis=1)[self.neighbours]
        degrees = np.append(own, np.maximum(theirs, heaviest))
        values = normalised(
            graph.data, np.repeat(own, np.diff(graph.indptr)), degrees[graph.indices]
        )
        return sp.csr_array((values, graph.indices, graph.indptr), graph.shape)

    def users_table(self, neighbours: Matrix) -> Matrix:
        """A table for `graph`, in which the folded users start at zero."""
        return as_table(np.pad(neighbours, ((self.graph.shape[0], 0), (0, 0))))


def optimum(folding: Folding) -> Matrix:
    model, predictor, columns = folding.model, folding.predictor, folding.columns
    ratings = folding.block(model.scaling.standardise(folding.ratings.data))
    items = as_table(predictor.items.vectors()[:, :columns])
    hyper = Hyperparameters(model.summary["ridge"], model.summary["graph_weight"])
    prior = BlockPrior(
        *by_column(hyper, columns, model.scaling.biased),
        as_rows(folding.graph),
        folding.users_table(predictor.users.vectors(folding.neighbours)[:, :columns]),
    )
    return settle_exactly(BlockLoss(ratings, True, items, model.scaling.biased), prior).solution


def settle_exactly(loss: BlockLoss, prior: BlockPrior) -> Solved:
    settle(prior, lambda _: relax(loss, prior).solved.solution)
    return relax(loss, prior, keep_cholesky=True).solved


def settle(prior: BlockPrior, solve: Callable[[Matrix], Matrix]) -> Matrix:
    """Solve each row, again and again while folded users who are neighbours move each other.

    Their rows come first in the prior's table, and are updated there. `solve` is given them.
    """
    assert prior.graph is not None
    assert prior.table is not None
    own = prior.table[: len(prior.graph.starts), : len(prior.ridge)]
    are_linked = (prior.graph.indices < len(own)).any()
    for _ in range(_MOST_ROUNDS):
        deviations = solve(own.copy()) - (prior.offsets.rows if prior.offsets else 0)
        change, own[:] = abs(deviations - own).max(), deviations
        if not are_linked or change < _SETTLED:
            break
    return own


def as_rows(matrix: sp.csr_array) -> SparseRows:
    indptr, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
    return SparseRows.of(indptr, indices, matrix.data.astype(np.float32))


def as_table(rows: Matrix) -> Matrix:
    return stack([Piece(rows)], [0, len(rows)], padded(rows.shape[1] + 1))
