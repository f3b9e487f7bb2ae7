"""A stored model in memory, on each worker that predicts."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from graem_dask._kernels.jit import Indices, Matrix, Vector
from graem_dask._serve.neighbours import NeighbourTerms
from graem_dask._settings import SIDES, Side
from graem_dask._store.model import Scaling, StoredModel
from graem_dask._tables.ids import UNKNOWN, IdColumn, find, from_stored

_VALUES_AT_ONCE = 2**20


class SideFactors(NamedTuple):
    """One side. The last row, which UNKNOWN indexes, stands for an id that is not in the model."""

    ids: pa.Array
    factors: Matrix
    bias: Vector
    variances: tuple[Matrix, Vector, Vector] | None  # of the factors, of the bias, and noise level

    @staticmethod
    def load(model: StoredModel, side: Side, with_variances: bool) -> "SideFactors":
        def read(name: str) -> Any:
            return np.concatenate(
                [model.array(side, path).read() for path in (name, f"unknown/{name}")]
            )

        ids, variances = from_stored(model.array(side, "ids").read()), None
        if with_variances:
            variances = read("variance/factors"), read("variance/bias"), read("variance/noise")
        return SideFactors(ids, read("factors"), read("bias"), variances)

    def vectors(self, rows: Any = slice(None)) -> Matrix:
        """The factors, with the bias as the last column."""
        return np.column_stack([self.factors[rows], self.bias[rows]])

    def rows_of(self, column: IdColumn) -> Indices:
        return np.append(find(column.ids, self.ids), np.int32(UNKNOWN))[column.codes]


class Predictor(NamedTuple):
    users: SideFactors
    items: SideFactors
    scaling: Scaling
    noise: float | None  # the overall variance of the noise, if `std` can be asked for
    # For a ranking model: the share of users who have each item, which is all that can be said to
    # a user with no factors; and its neighbours' term, if it has one.
    popularity: Vector | None = None
    neighbours: NeighbourTerms | None = None

    @staticmethod
    def load(model: StoredModel, with_std: bool = False) -> "Predictor":
        users, items = (SideFactors.load(model, side, with_std) for side in SIDES)
        noise = float(model.group.array("noise").read()[0]) if with_std else None
        if model.objective == "rating":
            return Predictor(users, items, model.scaling, noise)
        counts = np.append(model.array("item", "rating_counts").read(), 0)
        popularity = (counts / model.summary["users"]).astype(np.float32)
        return Predictor(users, items, model.scaling, noise, popularity, NeighbourTerms.load(model))

    def predict(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        scores = row_products(self.users.factors, users, self.items.factors, items)
        scores += self.users.bias[users] + self.items.bias[items]
        if self.popularity is not None:
            rows, places = np.unique(users, return_inverse=True)
            is_blank = np.count_nonzero(self.users.factors[rows], axis=1) == 0
            scores += self.popularity[items] * is_blank[places]
        if self.neighbours:
            scores += self.neighbours.of_pairs(users, items)
        scaling = self.scaling
        return (scaling.mean + scaling.scale * scores).clip(scaling.lowest, scaling.highest)

    def std(self, users: Indices, items: Indices) -> NDArray[np.float64]:
        """The predictive standard deviation, noise included, taking all entries as independent."""
        if not (self.users.variances and self.items.variances and self.noise):
            raise ValueError("this predictor was loaded without variances")
        (u, user_bias, user_noise), (v, item_bias, item_noise) = (
            self.users.variances,
            self.items.variances,
        )
        variance = row_products(u, users, v + self.items.factors**2, items)
        variance += row_products(self.users.factors**2, users, v, items)
        variance += (
            user_bias[users] + item_bias[items] + self.noise * user_noise[users] * item_noise[items]
        )
        return self.scaling.scale * np.sqrt(variance)


def row_products(
    left: Matrix, rows: Indices, right: Matrix, other_rows: Indices
) -> NDArray[np.float64]:
    products, step = np.empty(len(rows)), max(1, _VALUES_AT_ONCE // left.shape[1])
    for first in range(0, len(rows), step):
        some = slice(first, first + step)
        products[some] = np.einsum(
            "ij,ij->i", left[rows[some]], right[other_rows[some]], dtype=float
        )
    return products
