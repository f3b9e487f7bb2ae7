"""Fold-in for a ranking model, by implicit ALS."""

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece
from graem_dask._kernels.dense import gramian
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.sparse import as_rows
from graem_dask._kernels.sparse_product import SparseProduct
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.loss import Eigen, eigendecompose
from graem_dask._model.ranking.weights import Events, Means, mean_total, row_sums, row_weights
from graem_dask._model.system.loss import AllPairs, BlockLoss
from graem_dask._model.system.matrix_free_solver import MatrixFreeSolver
from graem_dask._model.system.prior import BlockPrior
from graem_dask._scoring.batches import neighbour_weights, pattern
from graem_dask._serve.folding.relaxation import FoldIn, NormalEquations, as_table, jacobi_solve
from graem_dask._serve.predictor import Predictor
from graem_dask._sides import Side, other_side
from graem_dask._store.model import StoredModel

_SOLVER = MatrixFreeSolver(cg_steps=20, overshoot=0)
_ROWS_AT_ONCE = 2**15


def solve_ranking(folding: FoldIn, eigen: Eigen) -> Matrix:
    """Return the folded nodes' factors from an implicit ALS half-step, which is solved by conjugate
    gradients in the Gramian's eigenbasis. `eigen` comes from `gramian_eigen`."""
    (loss, prior), basis = _loss_and_prior(folding, eigen), eigen.basis
    neighbours = folding.this_side.factors[folding.neighbours]
    rotated = jacobi_solve(
        prior, neighbours @ basis, lambda now, start: _SOLVER.relax(loss, now, Piece(start)).rows
    )
    solved = rotated @ basis.T
    # As in a fit, a node with no event gets the neighbours' mean.
    graph, has_events = folding.graph, np.diff(folding.ratings.indptr) > 0
    means = graph @ np.vstack([solved, neighbours]) / graph.sum(axis=1).clip(1e-30)[:, None]
    return np.where(has_events[:, None], solved, means)


def ranking_equations(folding: FoldIn, eigen: Eigen) -> NormalEquations:
    loss, prior = _loss_and_prior(folding, eigen)
    assert loss.all_pairs is not None
    assert loss.confidences is not None
    assert prior.row_scales is not None
    diagonal = np.outer(loss.all_pairs.shares, eigen.spectrum) + prior.diagonal()
    diagonal += np.outer(prior.row_scales - 1, prior.ridge)
    return NormalEquations(loss.confidences, diagonal, eigen.basis)


def _loss_and_prior(folding: FoldIn, eigen: Eigen) -> tuple[BlockLoss, BlockPrior]:
    hyper = RankingHyperparameters.of(folding.model.summary)
    loss, totals = _loss(folding, hyper, eigen)
    sizes = folding.this_side.size, folding.opposite_side.size
    mean_row_weight = mean_total(folding.model.summary["ratings"], hyper, *sizes)
    weight = hyper.graph_weight * hyper.ridge * mean_row_weight
    ones = np.ones(folding.columns, np.float32)
    return loss, BlockPrior(
        ridge=np.float32(hyper.ridge * folding.ratios[0]) * ones,
        weight=np.float32(weight * folding.ratios[1]) * ones,
        graph=as_rows(folding.normalised_graph()),
        row_scales=totals,
    )


def folded_neighbours(folding: FoldIn) -> SparseProduct:
    """Return the folded users' `Users.neighbours`: the weights of their graph neighbours, folded or
    known, and the items that those have seen."""
    of_known = folding.predictor.rated[folding.neighbours]
    events = sp.vstack([pattern(folding.ratings), pattern(of_known)], format="csr")
    return SparseProduct(neighbour_weights(folding.graph, np.diff(events.indptr)), events)


def gramian_eigen(model: StoredModel, predictor: Predictor, side: Side) -> Eigen:
    """Return the eigendecomposition of the weighted Gramian `Y^T W Y`, as in implicit ALS. Y is the
    factors of the side opposite `side`, and W their weights in the loss over all pairs."""
    hyper, means, other = RankingHyperparameters.of(model.summary), _means(model), other_side(side)
    others, total = predictor.side(other), np.zeros((predictor.rank,) * 2, np.float32)
    for first in range(0, others.size, _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, others.size))
        sizes = Piece(others.rating_counts[rows].astype(np.float32)[:, None] + 1)
        shares = row_weights(other, sizes, sizes.rows[:, 0], hyper, means, 0).shares
        total += gramian(others.factors[rows], shares)
    return eigendecompose([total])


def _means(model: StoredModel) -> Means:
    """Read the means by which the fit normalised its confidences, and its users' and items'
    weights."""
    return Means(*(_weighting(model, name) for name in Means._fields))


def _weighting(model: StoredModel, name: str) -> float:
    """Read one of the stored constants by which the fit weighted its loss."""
    return float(model.group.array(f"weighting/{name}").read()[0])


def _loss(folding: FoldIn, hyper: RankingHyperparameters, eigen: Eigen) -> tuple[BlockLoss, Vector]:
    """Return the implicit ALS loss of the folded rows, in the Gramian's eigenbasis and with
    confidences as in the fit. Also return each row's total weight, which scales its L2
    regularisation."""
    model, side, others = folding.model, folding.side, folding.opposite_side
    least = _weighting(model, "least_number") if "weighting/least_number" in model.group else None
    means, block = _means(model), folding.block(folding.ratings.data)
    other_sizes = others.rating_counts[folding.rated].astype(np.float32) + 1
    sizes = Piece(np.diff(block.indptr).astype(np.float32)[:, None] + 1)
    events = Events(side, block, True, sizes, other_sizes[:, None], least, hyper)
    confidences = events.confidences(means.confidence)
    confidence_sums = row_sums(block, True, confidences)
    weights = row_weights(side, sizes, confidence_sums, hyper, means, others.size)
    all_pairs = AllPairs(weights.shares, eigen.spectrum)
    table = as_table(others.factors[folding.rated] @ eigen.basis)
    return BlockLoss(block, True, table, False, confidences, all_pairs), weights.totals
