"""A stored model in memory, on each worker that predicts."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from graem_dask._ingest.ids import UNKNOWN, IdColumn, find, from_stored
from graem_dask._kernels.jit import Indices, Matrix, Vector
from graem_dask._settings import Side
from graem_dask._store.model import Scaling, StoredModel

_VALUES_AT_ONCE = 2**20


class Nodes(NamedTuple):
    """One side. The last row, which UNKNOWN indexes, stands for an id that is not in the model."""

    ids: pa.Array
    factors: Matrix
    bias: Vector

    @staticmethod
    def load(model: StoredModel, side: Side) -> "Nodes":
        factors, bias = (
            np.concatenate(
                [model.array(side, name).read(), model.array(side, f"unknown/{name}").read()]
            )
            for name in ("factors", "bias")
        )
        return Nodes(from_stored(model.array(side, "ids").read()), factors, bias)

    def rows_of(self, column: IdColumn) -> Indices:
        return np.append(find(column.ids, self.ids), np.int32(UNKNOWN))[column.codes]


class Predictor(NamedTuple):
    users: Nodes
    items: Nodes
    scaling: Scaling

    @staticmethod
    def load(model: StoredModel) -> "Predictor":
        return Predictor(Nodes.load(model, "user"), Nodes.load(model, "item"), model.scaling)

    def predict(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        scores = self.users.bias[users].astype(np.float64) + self.items.bias[items]
        step = max(1, _VALUES_AT_ONCE // self.users.factors.shape[1])
        for first in range(0, len(scores), step):
            some = slice(first, first + step)
            left, right = self.users.factors[users[some]], self.items.factors[items[some]]
            scores[some] += np.einsum("ij,ij->i", left, right, dtype=np.float64)
        scaling = self.scaling
        return (scaling.mean + scaling.scale * scores).clip(scaling.lowest, scaling.highest)
