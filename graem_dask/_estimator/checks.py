"""Warns where the pairs that a fitted estimator is given may not mean what they did in `fit`."""

import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from graem_dask._kernels.jit import Indices
from graem_dask._progress import Reporter
from graem_dask._serve.overlap import Overlap
from graem_dask._serve.predictor import Predictor
from graem_dask._tables.batches import Batch

_MOST_ROWS = 1000
_NEARLY_ALL = 0.9


def rows_of(pairs: Batch, predictor: Predictor) -> tuple[Indices, Indices]:
    """Return the model's user rows and item rows for these pairs. Warn, as the commands do, if it
    knows few of the ids or the columns seem to be swapped."""
    overlap, reporter = Overlap(), Reporter()
    rows = overlap.look_up(pairs, predictor)
    overlap.report("X", reporter, "The columns' names, or their order, say which is which")
    for warning in reporter.warnings:
        warnings.warn(warning, stacklevel=3)
    return rows


def check_not_sliced(matrix: Any, predictor: Predictor) -> None:
    """Warn if a sparse test matrix looks like a slice of the training matrix's rows.

    scikit-learn's splitters make such slices, which renumbers the users. A real test matrix has a
    row for nearly every user, and either none or nearly all of its cells were trained on.
    """
    cells = matrix.tocsr()[:_MOST_ROWS].tocoo()
    users = predictor.users.ids.find(pa.array(np.arange(cells.shape[0])))
    items = predictor.items.ids.find(pa.array(cells.col, pa.int64()))
    seen = predictor.were_rated(users[cells.row], items).sum()
    if matrix.shape[0] < _NEARLY_ALL * predictor.users.size or 0 < seen < _NEARLY_ALL * cells.nnz:
        warnings.warn(
            "X is a matrix whose row 0 is taken for user 0, but it looks like some rows of a "
            "larger one, as scikit-learn's splitters make. Give those one rating to a row: with "
            "coo = X.tocoo(), pass np.column_stack([coo.row, coo.col]) as X, and coo.data as y",
            stacklevel=4,
        )
