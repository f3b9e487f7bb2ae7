"""Fold-in for a ranking model."""

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece
from graem_dask._kernels.dense import gramian
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.lists import SparseProduct
from graem_dask._kernels.sparse import as_rows
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.loss import Eigen, decomposed
from graem_dask._model.ranking.weights import Events, Means, mean_total, row_sums, row_weights
from graem_dask._model.system.loss import AllPairs, BlockLoss
from graem_dask._model.system.matrix_free_solver import MatrixFreeSolver
from graem_dask._model.system.prior import BlockPrior
from graem_dask._scoring.terms import neighbour_weights, pattern
from graem_dask._serve.folding.relaxation import FoldIn, as_table, settle
from graem_dask._serve.predictor import Predictor
from graem_dask._sides import Side, other_side
from graem_dask._store.model import StoredModel

_SOLVER = MatrixFreeSolver(cg_steps=20, overshoot=0)
_ROWS_AT_ONCE = 2**15


def ranking_optimum(folding: FoldIn, eigen: Eigen) -> Matrix:
    """`eigen` is that of `all_pairs_of`."""
    hyper = RankingHyperparameters.of(folding.model.summary)
    basis = eigen.basis
    loss, totals = _loss(folding, hyper, eigen)
    events, sizes = folding.model.summary["ratings"], (folding.own.size, folding.others.size)
    weight = hyper.graph_weight * hyper.ridge * mean_total(events, hyper, *sizes)
    ones, neighbours = np.ones(folding.columns, np.float32), folding.own.factors[folding.neighbours]
    prior = BlockPrior(
        ridge=np.float32(hyper.ridge * folding.ratios[0]) * ones,
        weight=np.float32(weight * folding.ratios[1]) * ones,
        graph=as_rows(folding.normalised_graph()),
        row_scales=totals,
    )
    turned = settle(
        prior, neighbours @ basis, lambda now, start: _SOLVER.relax(loss, now, Piece(start)).rows
    )
    solved = turned @ basis.T
    # As in a fit, a node with no event gets the neighbours' mean.
    graph, has_events = folding.graph, np.diff(folding.ratings.indptr) > 0
    means = graph @ np.vstack([solved, neighbours]) / graph.sum(axis=1).clip(1e-30)[:, None]
    return np.where(has_events[:, None], solved, means)


def folded_neighbours(folding: FoldIn) -> SparseProduct:
    """The folded users' `Users.neighbours`."""
    of_known = folding.predictor.rated[folding.neighbours]
    events = sp.vstack([pattern(folding.ratings), pattern(of_known)], format="csr")
    return SparseProduct(neighbour_weights(folding.graph, np.diff(events.indptr)), events)


def all_pairs_of(model: StoredModel, predictor: Predictor, side: Side) -> Eigen:
    """The Gramian through which every node of the other side bears on one of this side."""
    hyper, means, other = RankingHyperparameters.of(model.summary), _means(model), other_side(side)
    others, total = predictor.side(other), np.zeros((predictor.rank,) * 2, np.float32)
    for first in range(0, others.size, _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, others.size))
        sizes = Piece(others.rating_counts[rows].astype(np.float32)[:, None] + 1)
        shares = row_weights(other, sizes, sizes.rows[:, 0], hyper, means, 0).shares
        total += gramian(others.factors[rows], shares)
    return decomposed([total])


def _means(model: StoredModel) -> Means:
    return Means(*(_weighting(model, name) for name in Means._fields))


def _weighting(model: StoredModel, name: str) -> float:
    return float(model.group.array(f"weighting/{name}").read()[0])


def _loss(folding: FoldIn, hyper: RankingHyperparameters, eigen: Eigen) -> tuple[BlockLoss, Vector]:
    """Also return all the weight in each row."""
    model, side, others = folding.model, folding.side, folding.others
    least = _weighting(model, "least_number") if "weighting/least_number" in model.group else None
    means, block = _means(model), folding.block(folding.ratings.data)
    sizes = others.rating_counts[folding.rated].astype(np.float32) + 1
    own = Piece(np.diff(block.indptr).astype(np.float32)[:, None] + 1)
    events = Events(side, block, True, own, sizes[:, None], least, hyper)
    confidences = events.confidences(means.confidence)
    weights = row_weights(side, own, row_sums(block, True, confidences), hyper, means, others.size)
    all_pairs = AllPairs(weights.shares, eigen.spectrum)
    table = as_table(others.factors[folding.rated] @ eigen.basis)
    return BlockLoss(block, True, table, False, confidences, all_pairs), weights.totals
