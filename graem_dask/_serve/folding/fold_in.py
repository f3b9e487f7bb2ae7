"""Turns a history of ratings into the users that lists are asked for."""

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._events import Reporter
from graem_dask._kernels.jit import Matrix
from graem_dask._serve.folding.history import history_graph, history_ratings
from graem_dask._serve.folding.posterior import posterior_means
from graem_dask._serve.folding.relaxation import Folding, optimum
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.queries import Queries
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN, find, text
from graem_dask._tables.reader import Table


def fold_in(
    model: StoredModel,
    predictor: Predictor,
    history: Table,
    edges: Table | None,
    asked: pa.Array | None,
) -> Queries:
    """The users of `history`, or else those that are `asked` for, of whom some may be in it."""
    reporter = Reporter()
    ids, ratings = history_ratings(history, predictor, reporter)
    rows = find(ids, predictor.users.ids)
    graph = history_graph(model, predictor, ids, rows, edges, reporter)
    vectors = _vectors(Folding.of(model, predictor, ratings, graph))
    rated = sp.csr_array(
        (np.ones(ratings.nnz, bool), ratings.indices, ratings.indptr), ratings.shape
    )
    if asked is None:
        return Queries(ids, vectors, rows, rated, reporter.warnings)
    known, at = Queries.of(predictor, asked), find(text(asked), text(ids))
    vectors = np.where((at == UNKNOWN)[:, None], known.vectors, vectors[at])
    rated = sp.vstack([rated, sp.csr_array((1, rated.shape[1]), dtype=bool)], format="csr")[at]
    return Queries(asked, vectors, known.rows, rated, reporter.warnings)


def _vectors(folding: Folding) -> Matrix:
    """With the bias last. A user with neither ratings nor edges is an unknown one."""
    is_sampled = folding.model.has("user", "prior/ridge")
    solved = posterior_means(folding) if is_sampled else optimum(folding)
    unknown = folding.predictor.users.vectors([UNKNOWN])
    vectors = np.pad(solved, ((0, 0), (0, unknown.shape[1] - solved.shape[1])))
    is_blank = np.diff(folding.ratings.indptr) + np.diff(folding.graph.indptr) == 0
    return np.where(is_blank[:, None], unknown, vectors).astype(np.float32)
