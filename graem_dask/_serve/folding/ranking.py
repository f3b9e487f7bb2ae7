"""Fold-in for a ranking model."""

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.lists import Bonus
from graem_dask._kernels.sparse import as_rows
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.loss import decomposed, gramian
from graem_dask._model.ranking.neighbours import pattern, scaled_edges
from graem_dask._model.ranking.weights import Events, Means, mean_total, row_sums, row_weights
from graem_dask._model.system.loss import AllPairs, BlockLoss
from graem_dask._model.system.matrix_free_solver import MatrixFreeSolver
from graem_dask._model.system.prior import BlockPrior
from graem_dask._serve.folding.relaxation import Folding, as_table, settle
from graem_dask._serve.sides import rated_items

_SOLVER = MatrixFreeSolver(cg_steps=20, overshoot=0)
_ITEMS_AT_ONCE = 2**15


def ranking_optimum(folding: Folding) -> Matrix:
    summary, hyper = folding.model.summary, RankingHyperparameters.of(folding.model.summary)
    loss, totals, basis = _loss(folding, hyper)
    total = mean_total(summary["ratings"], hyper, summary["users"], summary["items"])
    ones, neighbours = (
        np.ones(folding.columns, np.float32),
        folding.predictor.users.factors[folding.neighbours],
    )
    prior = BlockPrior(
        ridge=np.float32(hyper.ridge) * ones,
        weight=np.float32(hyper.graph_weight * hyper.ridge * total) * ones,
        graph=as_rows(folding.normalised_graph()),
        row_scales=totals,
    )
    turned, _ = settle(
        prior, neighbours @ basis, lambda now, start: _SOLVER.relax(loss, now, Piece(start)).rows
    )
    solved = turned @ basis.T
    # As in a fit, a user with no event gets the neighbours' mean.
    graph, has_events = folding.graph, np.diff(folding.ratings.indptr) > 0
    means = graph @ np.vstack([solved, neighbours]) / graph.sum(axis=1).clip(1e-30)[:, None]
    return np.where(has_events[:, None], solved, means)


def neighbours_term(folding: Folding) -> Bonus:
    """The folded users' edges as terms, and the events of the users at their other ends."""
    theirs = rated_items(folding.model, folding.neighbours)
    events = sp.vstack([pattern(folding.ratings), pattern(theirs)], format="csr")
    return Bonus(scaled_edges(folding.graph, np.diff(events.indptr) + np.float32(1)), events)


def _loss(folding: Folding, hyper: RankingHyperparameters) -> tuple[BlockLoss, Vector, Matrix]:
    """Also return all the weight in each row, and the loss's basis."""
    model, items = folding.model, folding.predictor.items

    def stored(name: str) -> float:
        return float(model.group.array(f"weighting/{name}").read()[0])

    least = stored("least_number") if "weighting/least_number" in model.group else None
    means, block = Means(*map(stored, Means._fields)), folding.block(folding.ratings.data)
    sizes = items.rating_counts[folding.items].astype(np.float32) + 1
    own = Piece(np.diff(block.indptr).astype(np.float32)[:, None] + 1)
    events = Events("user", block, True, own, sizes[:, None], least, hyper)
    confidences = events.confidences(means.confidence)
    weights = row_weights("user", own, row_sums(block, True, confidences), hyper, means, items.size)
    total = np.zeros((folding.columns,) * 2, np.float32)
    for first in range(0, items.size, _ITEMS_AT_ONCE):
        rows = np.arange(first, min(first + _ITEMS_AT_ONCE, items.size))
        shares = hyper.shares("item", items.rating_counts[rows].astype(np.float32) + 1)
        total += gramian(items.factors[rows], shares / np.float32(means.item_share))
    spectrum, basis = decomposed([total])
    all_pairs, table = (
        AllPairs(weights.shares, spectrum),
        as_table(items.factors[folding.items] @ basis),
    )
    return BlockLoss(block, True, table, False, confidences, all_pairs), weights.totals, basis
