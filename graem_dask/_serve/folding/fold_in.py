"""Folds users in from their histories and edges, with the solver that suits the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._kernels.jit import Matrix
from graem_dask._progress import Reporter
from graem_dask._scoring.batches import pattern
from graem_dask._serve.folding.history import history_graph, read_history, unknown_ends
from graem_dask._serve.folding.posterior import posterior_means
from graem_dask._serve.folding.ranking import folded_neighbours, gramian_eigen, solve_ranking
from graem_dask._serve.folding.relaxation import FoldIn, solve_ratings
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
    """Solve for the vectors of the users in `history`, with the model held fixed. A ranking model
    also folds in the unknown users in `edges`, who need no history."""
    reporter, ids = Reporter(), predictor.users.examples[:0]
    ratings, events, disliked = (
        sp.csr_array((0, predictor.items.size), dtype="f4") for _ in range(3)
    )
    weights = None
    if history:
        ids, ratings, weights, events, disliked = read_history(history, model, predictor, reporter)
    if edges and predictor.objective.folds_in_from_edges:
        ids = joined([ids, unknown_ends(edges, predictor, ids)])
        for matrix in (ratings, events, disliked):
            matrix.resize(len(ids), predictor.items.size)
    if not len(ids):
        raise InputError(
            "the model knows every user of --user-graph; to fold one in, give --history"
        )
    rows = predictor.users.ids.find(ids)
    graph = history_graph(model, predictor, ids, rows, edges, reporter)
    graph = weighted_by_trust(model, predictor, rows, ratings, graph)
    folding = replace(FoldIn.of(model, predictor, ratings, graph), weights=weights)
    vectors, neighbours = solve(folding), folded_neighbours(folding)
    return FoldedUsers(
        ids, vectors, pattern(ratings), events, disliked, neighbours, reporter.warnings
    )


def solver_for(model: StoredModel, predictor: Predictor, side: Side) -> Solver:
    """Return the fold-in solver for this model: implicit ALS, posterior means or explicit ALS. Work
    that all fold-ins of the side share is done here, once."""
    if model.objective == "ranking":
        return partial(solve_ranking, eigen=gramian_eigen(model, predictor, side))
    return posterior_means if model.has(side, "prior/ridge") else solve_ratings


def solve(folding: FoldIn, solver: Solver | None = None) -> Matrix:
    """Return the folded nodes' factors, with the bias as the last column. A node with neither
    ratings nor edges gets the cold-start vector."""
    solved = (solver or solver_for(folding.model, folding.predictor, folding.side))(folding)
    unknown = folding.this_side.vectors([UNKNOWN])
    vectors = np.pad(solved, ((0, 0), (0, unknown.shape[1] - solved.shape[1])))
    has_no_data = np.diff(folding.ratings.indptr) + np.diff(folding.graph.indptr) == 0
    return np.where(has_no_data[:, None], unknown, vectors).astype(np.float32)
