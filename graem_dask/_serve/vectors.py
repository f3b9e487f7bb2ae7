"""Exports vectors whose inner product is the model's score, for a nearest-neighbour index."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._progress import Reporter
from graem_dask._scoring.batches import SparseTerm
from graem_dask._serve.output import TableOutput
from graem_dask._serve.predictor import Predictor
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel

_VALUES_AT_ONCE = 2**22


def write_vectors(
    model: StoredModel, side: Side, output: TableOutput, reporter: Reporter
) -> dict[str, Any]:
    """Write the id and the vector of every user, or of every item, and return their number and
    dimension. In a text file a vector is written as `[x,y,...]`."""
    predictor = Predictor.load(model, held=())
    nodes = predictor.side(side)
    if predictor.has_sparse_terms:
        lost = ", ".join(term.name for term in predictor.terms if isinstance(term, SparseTerm))
        remedy = "--neighbour-weight 0 and --co-occurrence-weight 0"
        if predictor.events is not None:
            remedy = f"--holdout random, {remedy}"
        reporter.warn(
            f"this model's scores have sparse terms ({lost}), which no vector can carry, so an "
            f"index gives other lists than `graem recommend`; a fit with {remedy} has none"
        )

    def table(rows: Indices) -> pa.Table:
        vectors = _vectors(predictor, side, rows)
        column = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
        if output.is_text:
            numbers = pc.binary_join(column.cast(pa.list_(pa.string())), ",")
            column = pc.binary_join_element_wise("[", numbers, "]", "")
        return pa.table({"id": nodes.ids.take(rows), "vector": column})

    first, step = np.zeros(1, np.int32), max(1, _VALUES_AT_ONCE // predictor.rank)
    spans = (range(start, min(start + step, nodes.size)) for start in range(0, nodes.size, step))
    output.write(table(first).schema, (table(np.array(span, np.int32)) for span in spans))
    return {"side": side, "nodes": nodes.size, "dimensions": _vectors(predictor, side, first).size}


def _vectors(predictor: Predictor, side: Side, rows: Indices) -> Matrix:
    """Return these rows' vectors, so that a user's times an item's is the sum of the score's dense
    terms. The users' vectors also carry the ratings' mean and scale."""
    predictor, scaling = predictor._replace(graphs={}), predictor.scaling
    if side == "item":
        return predictor.scorer(rows).item_vectors
    users = predictor.user_batch(rows, with_seen=False)
    users = users._replace(bias=users.bias + np.float32(scaling.mean / scaling.scale))
    return np.float32(scaling.scale) * predictor.scorer(rows[:0]).user_vectors(users)
