"""Folds users in from their histories and edges, with the solver that suits the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN, joined
from graem_dask._kernels.jit import Matrix
from graem_dask._progress import Reporter
from graem_dask._serve.folding.edges import history_graph, unknown_ends
from graem_dask._serve.folding.history import NO_RECORDS, History, read_records
from graem_dask._serve.folding.posterior import posterior_equations, posterior_means
from graem_dask._serve.folding.ranking import (
    folded_neighbours,
    gramian_eigen,
    ranking_equations,
    solve_ranking,
)
from graem_dask._serve.folding.relaxation import (
    FoldIn,
    NormalEquations,
    rating_equations,
    solve_ratings,
)
from graem_dask._serve.folding.trust import weighted_by_trust
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.queries import FoldedUsers
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.messages import listed
from graem_dask._tables.reader import Table


class Solver(NamedTuple):
    solve: Callable[[FoldIn], Matrix]
    equations: Callable[[FoldIn], NormalEquations]  # that it solves


def fold_in(
    model: StoredModel,
    predictor: Predictor,
    whole: Table | None,
    recent: Table | None,
    edges: Table | None,
) -> FoldedUsers:
    """Solve for the vectors of the users who have a `whole` history or `recent` events, with the
    model held fixed. A ranking model also folds in the unknown users in `edges`, who need neither.
    """
    reporter, nobody = Reporter(), predictor.users.examples[:0]
    (of_whole, replacing), (of_recent, added) = (
        read_records(table, model, predictor, reporter, is_recent)
        if table
        else (nobody, NO_RECORDS)
        for table, is_recent in ((whole, False), (recent, True))
    )
    users = pc.dictionary_encode(predictor.users.normalise_ids(joined([of_whole, of_recent])))
    ids, codes = users.dictionary, users.indices.to_numpy()
    replacing["row"], added["row"] = np.split(codes, [len(replacing)])
    named_by_whole = int(replacing["row"].max(initial=-1)) + 1
    replacing, added = (records[records["column"] != UNKNOWN] for records in (replacing, added))
    if edges and predictor.objective.folds_in_from_edges:
        ids = joined([ids, unknown_ends(edges, predictor, ids)])
    if not (len(ids) or recent):
        raise InputError(
            "the model knows every user of --user-graph; to fold one in, give --history"
        )
    rows = predictor.users.ids.find(ids)
    has_rows = np.bincount(np.append(replacing["row"], added["row"]), minlength=len(ids)) > 0
    is_unchanged = ~has_rows & (rows != UNKNOWN) & (edges is None)
    if whole and len(kept := ids[:named_by_whole].filter(is_unchanged[:named_by_whole])):
        reporter.warn(
            f"{whole.source}: {len(kept):,} known user(s), such as {listed(kept[:3])}, have no row "
            "of a known item, and keep the history that the model has"
        )
    history = History.of(model, predictor, rows, replacing, added)
    graph = history_graph(model, predictor, ids, rows, edges, reporter)
    graph = weighted_by_trust(model, predictor, rows, history.ratings, graph)
    folding = FoldIn.of(model, predictor, history.ratings, graph)
    folding = replace(folding, weights=history.weights.data)
    vectors = solve(folding) if len(ids) else predictor.users.vectors(rows)
    neighbours = folded_neighbours(folding)
    return FoldedUsers(ids, ~is_unchanged, vectors, history, neighbours, reporter.warnings)


def solver_for(model: StoredModel, predictor: Predictor, side: Side) -> Solver:
    """Return the fold-in solver for this model: implicit ALS, posterior means or explicit ALS. Work
    that all fold-ins of the side share is done here, once."""
    if model.objective == "ranking":
        eigen = gramian_eigen(model, predictor, side)
        return Solver(partial(solve_ranking, eigen=eigen), partial(ranking_equations, eigen=eigen))
    if model.has(side, "prior/ridge"):
        return Solver(posterior_means, posterior_equations)
    return Solver(solve_ratings, rating_equations)


def solve(folding: FoldIn, solver: Solver | None = None) -> Matrix:
    """Return the folded nodes' factors, with the bias as the last column. A node with neither
    ratings nor edges gets the cold-start vector."""
    solved = (solver or solver_for(folding.model, folding.predictor, folding.side)).solve(folding)
    unknown = folding.this_side.vectors([UNKNOWN])
    vectors = np.pad(solved, ((0, 0), (0, unknown.shape[1] - solved.shape[1])))
    has_no_data = np.diff(folding.ratings.indptr) + np.diff(folding.graph.indptr) == 0
    return np.where(has_no_data[:, None], unknown, vectors).astype(np.float32)
