"""A side's regularisation, written as a Gaussian prior on its factors X.

Column d has precision `Q_d = ridge_d I + weight_d L`: L2 regularisation, plus the Laplacian L of a
weighted graph. The mean is `M = mean + offsets`, where a part that is left out is zero. The
regularisation penalty, `X^T Q X` when M is zero, is called the prior's *energy*.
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
    ridge: float  # the strength of the L2 regularisation
    graph_weight: float = 0.0  # the strength of the graph Laplacian regularisation


class BlockPrior(NamedTuple):
    """One block's rows of the regularisation `Q = ridge I + weight L`, for a graph Laplacian L."""

    ridge: Vector  # (columns,)
    weight: Vector
    graph: SparseRows | None = None
    sums: Piece | None = None  # with a graph: its rows of `A (X - offsets)`, for the adjacency A
    mean: Vector | None = None
    offsets: Piece | None = None
    row_scales: Vector | None = None  # multiples of the ridge; for the matrix-free solver only
    numbering: Numbering | None = None  # of the graph's indices

    def diagonal(self) -> Matrix:
        """Return the diagonal of the precision Q, `ridge + degree * weight`, as (rows, columns).
        With no graph, a single row serves for all."""
        if self.graph is None:
            return self.ridge[None]
        diagonal = degrees(self.graph)[:, None] * self.weight
        diagonal += self.ridge
        return diagonal

    def neighbours_pull(self) -> Matrix | None:
        """Return the neighbours' term of the right-hand side, `weight * A (X - offsets)` for the
        adjacency A, or None if there is no graph."""
        return None if self.sums is None else self.sums.rows * self.weight

    def mean_pull(self, diagonal: Matrix, rows: int) -> Matrix | None:
        """Return the prior mean's term of the right-hand side, or None if the mean is zero. It is
        the part of `Q M` that involves no neighbour: `diagonal * offsets + ridge * mean`."""
        if self.mean is None and self.offsets is None:
            return None
        shape = rows, len(self.ridge)
        pull = np.zeros(shape, np.float32) if self.offsets is None else self.offsets.rows * diagonal
        if self.mean is not None:
            pull += self.ridge * self.mean
        return pull

    def times(self, rows: Matrix) -> Matrix:
        """Return the block's rows of `Q Y`, for the precision Q. `rows` is the block's part of Y,
        and `self.sums` must hold the neighbour sums of the same Y."""
        product = rows * self.diagonal()
        if (pull := self.neighbours_pull()) is not None:
            product -= pull
        return product

    def energy(self, rows: Matrix) -> Square:
        """Return the block's share of `Y^T Q Y`, given its `rows` of Y. The trace of that matrix is
        the regularisation penalty."""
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
        """Draw the graph's part of the Gibbs sampler's noise, whose covariance in column d is
        `weight_d L`. Return None if there is no graph."""
        if self.graph is None or self.numbering is None:
            return None
        graph, key = self.numbering.by_node(self.graph), substream(stream_key, "edges")
        return edge_noise(graph, self.numbering.first, self.weight, key)


class Deviations(NamedTuple):
    pieces: Pieces  # X - offsets
    prior: BlockPrior  # a task argument for each block, with the neighbour sums of `pieces`


@dataclass(frozen=True)
class Prior:
    """One side's regularisation: an L2 penalty (`ridge`) and a graph Laplacian penalty (`weight`)
    for each column, around an optional mean."""

    ridge: Vector  # (columns,)
    weight: Vector
    graph: Graph | None = None  # its values weight the edges
    mean: Vector | None = None  # (columns,)
    offsets: Pieces | None = None
    row_scales: list[Ref[Vector]] | None = None  # each row's multiple of the ridge

    def deviations(self, factors: Factors, side: Side) -> Deviations:
        """Return the side's factors less their offsets, and the per-block prior that carries the
        neighbour sums of that difference."""
        blocks, pieces = factors.problem.sides[side], factors.pieces[side]
        if self.offsets is not None:
            pieces = blocks.map(_subtract, each(pieces), each(self.offsets))
            return Deviations(pieces, self.about(factors.problem, side, pieces))
        sums = self.graph and factors.neighbour_sums(side, self.graph)
        return Deviations(pieces, self._of_blocks(blocks, sums))

    def about(self, problem: Problem, side: Side, pieces: Pieces) -> BlockPrior:
        """Return the per-block prior as a task argument, with the neighbour sums of `pieces`."""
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


def normalised(weights: Any, source_degrees: Any, target_degrees: Any) -> Any:
    """Return `weight / sqrt(source degree * target degree)` for each edge: the symmetric
    normalisation, under which hubs are not regularised more than other nodes."""
    return weights / (np.sqrt(source_degrees) * np.sqrt(target_degrees))


def normalised_graph(blocks: SideBlocks, graph: Graph) -> Graph:
    """Return the graph with symmetrically normalised weights, `D^-1/2 A D^-1/2`."""
    row_degrees = blocks.map(_degrees, each(graph))
    table = blocks.neighbours.tables(row_degrees, 1)
    return blocks.map(_normalise, each(graph), each(row_degrees), each(table))


def _degrees(graph: SparseRows) -> Piece:
    return Piece(degrees(graph)[:, None])


def _normalise(graph: SparseRows, row_degrees: Piece, table: Matrix) -> SparseRows:
    """Divide a block's edge weights by the root of their ends' degrees. `table` holds the
    neighbours' degrees."""
    ends = np.repeat(row_degrees.rows[:, 0], graph.lengths), table[graph.indices, 0]
    return graph._replace(values=normalised(graph.values, *ends))


def _subtract(piece: Piece, offsets: Piece) -> Piece:
    return Piece(piece.rows - offsets.rows)
