"""A side's prior: column d of X is Gaussian, with precision `Q_d = ridge_d I + weight_d L`.

L is the Laplacian of a weighted graph. The mean is `M = mean + offsets`; a part left out is zero.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, each
from graem_dask._cluster.exchange import Numbering
from graem_dask._cluster.refs import Ref
from graem_dask._kernels.edges import edge_noise
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.keys import substream
from graem_dask._kernels.sparse import SparseRows, degrees
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graph, Problem, SideBlocks
from graem_dask._model.descent.balance import Square
from graem_dask._sides import Side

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
    sums: Piece | None = None  # with a graph: its rows of `A (X - offsets)`, for the adjacency A
    mean: Vector | None = None
    offsets: Piece | None = None
    row_scales: Vector | None = None  # of the ridge; only the matrix-free solver takes them
    numbering: Numbering | None = None  # of the graph's indices

    def diagonal(self) -> Matrix:
        """Of Q, as (rows, columns); with no graph, as one row for all."""
        if self.graph is None:
            return self.ridge[None]
        diagonal = degrees(self.graph)[:, None] * self.weight
        diagonal += self.ridge
        return diagonal

    def neighbours_pull(self) -> Matrix | None:
        return None if self.sums is None else self.sums.rows * self.weight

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
        """The block's rows of `Q Y`, given its own `rows` of the Y that `sums` is of."""
        product = rows * self.diagonal()
        if (pull := self.neighbours_pull()) is not None:
            product -= pull
        return product

    def energy(self, rows: Matrix) -> Square:
        """The block's share of `Y^T Q Y`."""
        energy = np.zeros((len(self.ridge), len(self.ridge)))
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            part = self._replace(
                graph=self.graph and self.graph.some(some),
                sums=self.sums and Piece(self.sums.rows[some]),
            )
            energy += rows[some].T @ part.times(rows[some])
        return energy

    def edge_noise(self, stream_key: np.uint64) -> Matrix | None:
        """Noise whose covariance is `weight_d L`."""
        if self.graph is None or self.numbering is None:
            return None
        graph, key = self.numbering.by_node(self.graph), substream(stream_key, "edges")
        return edge_noise(graph, self.numbering.first, self.weight, key)


class Deviations(NamedTuple):
    pieces: Pieces  # X - offsets
    prior: BlockPrior  # an argument for a task on each block, with the sums of those


@dataclass(frozen=True)
class Prior:
    ridge: Vector  # (columns,)
    weight: Vector
    graph: Graph | None = None  # its values weight the edges
    mean: Vector | None = None  # (columns,)
    offsets: Pieces | None = None
    row_scales: list[Ref[Vector]] | None = None  # each row's multiple of the ridge

    def deviations(self, factors: Factors, side: Side) -> Deviations:
        blocks, pieces = factors.problem.sides[side], factors.pieces[side]
        if self.offsets is not None:
            pieces = blocks.map(_less, each(pieces), each(self.offsets))
            return Deviations(pieces, self.about(factors.problem, side, pieces))
        sums = self.graph and factors.neighbour_sums(side, self.graph)
        return Deviations(pieces, self._of_blocks(blocks, sums))

    def about(self, problem: Problem, side: Side, pieces: Pieces) -> BlockPrior:
        """An argument for a task on each block, with the neighbours' sums of this matrix."""
        sums = self.graph and problem.neighbour_sums(side, self.graph, pieces)
        return self._of_blocks(problem.sides[side], sums)

    def _of_blocks(self, blocks: SideBlocks, sums: Any) -> BlockPrior:
        return BlockPrior(
            self.ridge,
            self.weight,
            each(self.graph),
            each(sums),
            self.mean,
            each(self.offsets),
            each(self.row_scales),
            blocks.neighbours.numbering if self.graph else None,
        )


def normalised(weights: Any, own_degrees: Any, other_degrees: Any) -> Any:
    """Edges' weights over the root of their ends' degrees, so that hubs are not held tighter."""
    return weights / (np.sqrt(own_degrees) * np.sqrt(other_degrees))


def normalised_graph(blocks: SideBlocks, graph: Graph) -> Graph:
    own = blocks.map(_degrees, each(graph))
    return blocks.map(_normalise, each(graph), each(own), each(blocks.neighbours.tables(own, 1)))


def _degrees(graph: SparseRows) -> Piece:
    return Piece(degrees(graph)[:, None])


def _normalise(graph: SparseRows, own: Piece, table: Matrix) -> SparseRows:
    ends = np.repeat(own.rows[:, 0], graph.lengths), table[graph.indices, 0]
    return graph._replace(values=normalised(graph.values, *ends))


def _less(piece: Piece, offsets: Piece) -> Piece:
    return Piece(piece.rows - offsets.rows)
