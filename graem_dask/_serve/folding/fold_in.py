"""Turns a history of ratings into the users that lists are asked for."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._kernels.jit import Matrix
from graem_dask._progress import Reporter
from graem_dask._scoring.terms import pattern
from graem_dask._serve.folding.history import history_graph, history_ratings, unknown_ends
from graem_dask._serve.folding.posterior import posterior_means
from graem_dask._serve.folding.ranking import all_pairs_of, folded_neighbours, ranking_optimum
from graem_dask._serve.folding.relaxation import FoldIn, optimum
from graem_dask._serve.folding.trust import weighted_by_trust
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.queries import FoldedUsers
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN, joined
from graem_dask._tables.reader import Table

Solver = Callable[[FoldIn], Matrix]


def fold_in(
    model: StoredModel, predictor: Predictor, history: Table | None, edges: Table | None
) -> FoldedUsers:
    """Solve for the users of `history`; in a ranking model, also for unknown ones in `edges`."""
    reporter, ids = Reporter(), predictor.users.examples[:0]
    ratings = sp.csr_array((0, predictor.items.size))
    if history:
        ids, ratings = history_ratings(history, predictor, reporter)
    if edges and predictor.objective.folds_in_from_edges:
        ids = joined([ids, unknown_ends(edges, predictor, ids)])
        ratings.resize(len(ids), ratings.shape[1])
    if not len(ids):
        raise InputError(
            "the model knows every user of --user-graph; to fold one in, give --history"
        )
    rows = predictor.users.ids.find(ids)
    graph = history_graph(model, predictor, ids, rows, edges, reporter)
    graph = weighted_by_trust(model, predictor, rows, ratings, graph)
    folding = FoldIn.of(model, predictor, ratings, graph)
    return FoldedUsers(
        ids, solve(folding), pattern(ratings), folded_neighbours(folding), reporter.warnings
    )


def solver_for(model: StoredModel, predictor: Predictor, side: Side) -> Solver:
    """It does once what all fold-ins of this side share."""
    if model.objective == "ranking":
        return partial(ranking_optimum, eigen=all_pairs_of(model, predictor, side))
    return posterior_means if model.has(side, "prior/ridge") else optimum


def solve(folding: FoldIn, solver: Solver | None = None) -> Matrix:
    """With the bias last. A node with neither ratings nor edges is an unknown one."""
    solved = (solver or solver_for(folding.model, folding.predictor, folding.side))(folding)
    unknown = folding.own.vectors([UNKNOWN])
    vectors = np.pad(solved, ((0, 0), (0, unknown.shape[1] - solved.shape[1])))
    is_blank = np.diff(folding.ratings.indptr) + np.diff(folding.graph.indptr) == 0
    return np.where(is_blank[:, None], unknown, vectors).astype(np.float32)
