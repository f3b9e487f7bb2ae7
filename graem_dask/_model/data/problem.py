"""A data set as blocks on the workers: standardised, and with a slice of ratings held out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, TypeVarTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import (
    Parts,
    Piece,
    Pieces,
    each,
    map_blocks,
    ranges,
)
from graem_dask._cluster.exchange import Exchange, HasRows
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.runner import Runner
from graem_dask._holdout import Holdout
from graem_dask._kernels.jit import Keys, Matrix
from graem_dask._kernels.keys import mix
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.sparse import SparseRows, multiply
from graem_dask._model.data.ratings import Counts, RatingCounts, RatingsBlock
from graem_dask._model.form import Form
from graem_dask._model.method import Method
from graem_dask._settings.model import ModelSettings
from graem_dask._sides import SIDES, Side
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import Scaling

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

Graph = list[Ref[SparseRows]]  # an adjacency in its side's blocks, indexed as its tables are
Graphs = dict[Side, Graph]


class BlockNodes(NamedTuple):
    """Which nodes a block holds."""

    span: range
    keys: Keys

    def in_sample(self, share: float) -> NDArray[np.bool_]:
        """About `share` of the nodes, picked by their ids, so that blocks do not matter."""
        return mix(self.keys) / 2**64 <= share


@dataclass(frozen=True)
class SideBlocks:
    others: Exchange  # brings the other side's rows to these blocks' ratings
    neighbours: Exchange  # and this side's rows to their edges
    keys: list[Ref[Keys]]
    ratings: Parts[RatingsBlock]  # for tasks that `others` describes
    counts: list[Ref[Counts]]
    graph: Graph | None

    @property
    def runner(self) -> Runner:
        return self.others.runner

    @property
    def bounds(self) -> list[int]:
        return self.others.bounds

    @property
    def count(self) -> int:
        return self.others.blocks

    @property
    def nodes(self) -> BlockNodes:
        """An argument for `map`."""
        return BlockNodes(each(ranges(self.bounds)), each(self.keys))

    def map(self, function: Callable[[*Ts], T], *args: *Ts) -> list[Ref[T]]:
        """Describe one task for each block. `each` marks the arguments that differ among them."""
        return map_blocks(self.runner, self.count, function, *args)


@dataclass(frozen=True)
class Problem:
    runner: Runner
    dataset: Dataset
    settings: ModelSettings
    sides: dict[Side, SideBlocks]
    scaling: Scaling
    columns: int  # the rank, and one more for the bias if the model has one
    is_matrix_free: bool  # which row solver the layout was made for
    holdout: Holdout
    counts: RatingCounts

    @property
    def method(self) -> Method:
        return Method.of(self.settings)

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def spread(self) -> float:
        """The standard deviation of what is fitted: 1, unless the ratings are left as they are."""
        return Scaling.of(self.dataset.statistics, biased=True).scale / self.scaling.scale

    @property
    def rank(self) -> int:
        return self.columns - self.scaling.biased

    @property
    def width(self) -> int:
        """Of a table of factors."""
        return Form.of(self.settings).table_width(self.columns)

    def neighbour_sums(self, side: Side, graph: Graph, pieces: Sequence[Ref[HasRows]]) -> Pieces:
        """`A X`, for a graph's adjacency A and a matrix that is shaped like the factors."""
        # Making a wide table costs more than the product, which needs no padding.
        blocks, width = self.sides[side], max(LANES, self.columns + 1)
        table = each(blocks.neighbours.tables(pieces, width))
        return blocks.map(_neighbour_sums, each(graph), table, self.columns)

    def graphs(self) -> Graphs:
        """The given graphs that have edges."""
        given = {side: self.sides[side].graph for side in SIDES}
        return {
            side: graph for side, graph in given.items() if graph and self.dataset.edges[side].count
        }


def _neighbour_sums(graph: SparseRows, table: Matrix, columns: int) -> Piece:
    return Piece(multiply(graph, table, np.ones(columns, np.float32)))
