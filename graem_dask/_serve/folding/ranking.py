"""Fold-in for a ranking model."""

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.lists import Bonus
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.loss import decomposed, gramian
from graem_dask._model.ranking.neighbours import pattern, scaled_edges
from graem_dask._model.ranking.weights import Events, Means, event_weights, mean_total
from graem_dask._model.system.loss import AllPairs, BlockLoss
from graem_dask._model.system.matrix_free_solver import MatrixFreeSolver
from graem_dask._model.system.prior import BlockPrior
from graem_dask._serve.folding.relaxation import Folding, as_rows, as_table, settle
from graem_dask._serve.queries import rated_items

_SOLVER = MatrixFreeSolver(cg_steps=20, overshoot=0)


def ranking_optimum(folding: Folding) -> Matrix:
    summary, hyper = folding.model.summary, RankingHyperparameters.of(folding.model.summary)
    loss, basis = _loss(folding, hyper)
    assert loss.all_pairs is not None
    total = mean_total(summary["ratings"], hyper, summary["users"], summary["items"])
    ones, neighbours = (
        np.ones(folding.columns, np.float32),
        folding.predictor.users.factors[folding.neighbours],
    )
    prior = BlockPrior(
        ridge=np.float32(hyper.ridge) * ones,
        weight=np.float32(hyper.graph_weight * hyper.ridge * total) * ones,
        graph=as_rows(folding.normalised_graph()),
        table=folding.users_table(neighbours @ basis),
        row_scales=loss.all_pairs.weights.totals,
    )
    solved = settle(prior, lambda start: _SOLVER.relax(loss, prior, Piece(start)).rows) @ basis.T
    # As in a fit, a user with no event gets the neighbours' mean.
    graph, has_events = folding.graph, np.diff(folding.ratings.indptr) > 0
    means = graph @ np.vstack([solved, neighbours]) / graph.sum(axis=1).clip(1e-30)[:, None]
    return np.where(has_events[:, None], solved, means)


def neighbours_term(folding: Folding) -> Bonus:
    """The folded users' edges as terms, and the events of the users at their other ends."""
    theirs = rated_items(folding.model, folding.neighbours)
    events = sp.vstack([pattern(folding.ratings), pattern(theirs)], format="csr")
    return Bonus(scaled_edges(folding.graph, np.diff(events.indptr) + np.float32(1)), events)


def _loss(folding: Folding, hyper: RankingHyperparameters) -> tuple[BlockLoss, Matrix]:
    """Also return its basis."""
    model, items = folding.model, folding.predictor.items.factors[:-1]

    def stored(name: str) -> float:
        return float(model.group.array(f"weighting/{name}").read()[0])

    least = stored("least_number") if "weighting/least_number" in model.group else None
    means, block = Means(*map(stored, Means._fields)), folding.block(folding.ratings.data)
    sizes = model.array("item", "rating_counts").read().astype(np.float32) + 1
    weights = event_weights(
        Events("user", block, True, sizes[:, None], least, hyper), means, len(items)
    )
    shares = hyper.shares("item", sizes) / np.float32(means.item_share)
    spectrum, basis = decomposed([gramian(items, shares)])
    return BlockLoss(
        block, True, as_table(items @ basis), False, AllPairs(weights, spectrum)
    ), basis
