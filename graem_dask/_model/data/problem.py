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
    """The nodes (users or items) that one block of rows holds."""

    span: range
    keys: Keys  # a hash of each node's id

    def in_sample(self, share: float) -> NDArray[np.bool_]:
        """Return a mask of about `share` of the nodes. They are picked by a hash of their ids, so
        the sample does not depend on the blocks."""
        return mix(self.keys) / 2**64 <= share


@dataclass(frozen=True)
class SideBlocks:
    """One side (users or items), cut into blocks of rows, with each block's ratings and edges."""

    others: Exchange  # brings the other side's rows to these blocks' ratings
    neighbours: Exchange  # brings this side's rows to these blocks' graph edges
    keys: list[Ref[Keys]]
    ratings: Parts[RatingsBlock]  # only for tasks made by `others.map` or `others.sums`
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
        """An argument for `map` that gives each task its own block's nodes."""
        return BlockNodes(each(ranges(self.bounds)), each(self.keys))

    def map(self, function: Callable[[*Ts], T], *args: *Ts) -> list[Ref[T]]:
        """Describe one task for each block. `each` marks the arguments that differ among them."""
        return map_blocks(self.runner, self.count, function, *args)


@dataclass(frozen=True)
class Problem:
    """All the inputs of a fit: the data as blocks on the workers, and the settings."""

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
        """The standard deviation of the training targets: 1, unless ratings are not
        standardised."""
        return Scaling.of(self.dataset.statistics, biased=True).scale / self.scaling.scale

    @property
    def rank(self) -> int:
        return self.columns - self.scaling.biased

    @property
    def width(self) -> int:
        """The number of columns in a factor matrix once it is padded for the kernels."""
        return Form.of(self.settings).table_width(self.columns)

    def neighbour_sums(self, side: Side, graph: Graph, pieces: Sequence[Ref[HasRows]]) -> Pieces:
        """Return the blocks of `A X`: each node's weighted sum of its neighbours' rows. A is the
        graph's adjacency, and X, in `pieces`, is shaped like the factors."""
        # Making a wide table costs more than the product, which needs no padding.
        blocks, width = self.sides[side], max(LANES, self.columns + 1)
        table = each(blocks.neighbours.tables(pieces, width))
        return blocks.map(_neighbour_sums, each(graph), table, self.columns)

    def graphs(self) -> Graphs:
        """Return the input graphs that have any edges, by side."""
        given = {side: self.sides[side].graph for side in SIDES}
        return {
            side: graph for side, graph in given.items() if graph and self.dataset.edges[side].count
        }


def _neighbour_sums(graph: SparseRows, table: Matrix, columns: int) -> Piece:
    return Piece(multiply(graph, table, np.ones(columns, np.float32)))
