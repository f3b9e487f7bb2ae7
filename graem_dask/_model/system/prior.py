"""A side's prior: column d of X is Gaussian, with precision `Q_d = ridge_d I + weight_d L`.

L is the Laplacian of a weighted graph. The mean is `M = mean + offsets`; a part left out is zero.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from graem_dask._cluster.blocks import PerWorker, Piece, Pieces, each
from graem_dask._cluster.runner import Ref
from graem_dask._kernels.edges import edge_noise
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.keys import substream
from graem_dask._kernels.sparse import SparseRows, degrees, laplacian_product, multiply
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graph, SideBlocks
from graem_dask._model.descent.balance import Square
from graem_dask._settings import Side

_ROWS_AT_ONCE = 2**13  # few enough for the cache, and for sums in float32


@dataclass(frozen=True)
class Hyperparameters:
    ridge: float
    graph_weight: float = 0.0


class BlockPrior(NamedTuple):
    """One block's rows of the prior."""

    ridge: Vector  # (columns,)
    weight: Vector
    graph: SparseRows | None = None
    table: Matrix | None = None  # with a graph: the neighbours' rows of `X - offsets`
    mean: Vector | None = None
    offsets: Piece | None = None
    row_scales: Vector | None = None  # of the ridge; only the matrix-free solver takes them

    def diagonal(self) -> Matrix:
        """Of Q, as (rows, columns); with no graph, as one row for all."""
        if self.graph is None:
            return self.ridge[None]
        diagonal = degrees(self.graph)[:, None] * self.weight
        diagonal += self.ridge
        return diagonal

    def neighbours_pull(self) -> Matrix | None:
        """`weight * A (X - offsets)`, with A the graph's adjacency."""
        if self.graph is None or self.table is None:
            return None
        return multiply(self.graph, self.table, self.weight)

    def mean_pull(self, diagonal: Matrix, rows: int) -> Matrix | None:
        """The part of `Q M` that needs no neighbour."""
        if self.mean is None and self.offsets is None:
            return None
        shape = rows, len(self.ridge)
        pull = np.zeros(shape, np.float32) if self.offsets is None else self.offsets.rows * diagonal
        if self.mean is not None:
            pull += self.ridge * self.mean
        return pull

    def times(self, rows: Matrix) -> Matrix:
        """The block's rows of `Q Y`, given its own `rows` of the Y that is in `table`."""
        product = rows * self.ridge
        if self.graph is not None and self.table is not None:
            product += laplacian_product(self.graph, rows, self.table, self.weight)
        return product

    def energy(self, rows: Matrix) -> Square:
        """The block's share of `Y^T Q Y`."""
        energy = np.zeros((len(self.ridge), len(self.ridge)))
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            part = self._replace(graph=self.graph and self.graph.some(some))
            energy += rows[some].T @ part.times(rows[some])
        return energy

    def edge_noise(self, first: int, stream_key: np.uint64) -> Matrix | None:
        """Noise whose covariance is `weight_d L`. `first` is the block's first row."""
        if self.graph is None:
            return None
        return edge_noise(self.graph, first, self.weight, substream(stream_key, "edges"))


class Deviations(NamedTuple):
    """`X - offsets`, in blocks and as tables."""

    pieces: Pieces
    tables: PerWorker[Matrix]


@dataclass(frozen=True)
class Prior:
    ridge: Vector  # (columns,)
    weight: Vector
    graph: Graph | None = None  # its values weight the edges
    mean: Vector | None = None  # (columns,)
    offsets: Pieces | None = None
    row_scales: list[Ref[Vector]] | None = None  # each row's multiple of the ridge

    def deviations(self, factors: Factors, side: Side) -> Deviations:
        if self.offsets is None:
            return Deviations(factors.pieces[side], factors.tables[side])
        blocks = factors.problem.sides[side]
        pieces = blocks.map(_less, each(factors.pieces[side]), each(self.offsets))
        return Deviations(pieces, blocks.for_graph.tables(pieces, factors.problem.width))

    def of_blocks(self, tables: PerWorker[Matrix]) -> BlockPrior:
        """An argument for a task on each block. `tables` are read only where there is a graph."""
        table = each(tables) if self.graph else None
        return BlockPrior(
            self.ridge,
            self.weight,
            each(self.graph),
            table,
            self.mean,
            each(self.offsets),
            each(self.row_scales),
        )


def normalised(weights: Any, own_degrees: Any, other_degrees: Any) -> Any:
    """Edges' weights over the root of their ends' degrees, so that hubs are not held tighter."""
    return weights / (np.sqrt(own_degrees) * np.sqrt(other_degrees))


def normalised_graph(blocks: SideBlocks, graph: Graph) -> Graph:
    own = blocks.map(_degrees, each(graph))
    return blocks.map(_normalise, each(graph), each(own), each(blocks.for_graph.tables(own, 1)))


def _degrees(graph: SparseRows) -> Piece:
    return Piece(degrees(graph)[:, None])


def _normalise(graph: SparseRows, own: Piece, table: Matrix) -> SparseRows:
    ends = np.repeat(own.rows[:, 0], graph.lengths), table[graph.indices, 0]
    return graph._replace(values=normalised(graph.values, *ends))


def _less(piece: Piece, offsets: Piece) -> Piece:
    return Piece(piece.rows - offsets.rows)
