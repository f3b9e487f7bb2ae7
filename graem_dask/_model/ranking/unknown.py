"""Cold start in a ranking model, for nodes that have edges but no events."""

import numpy as np

from graem_dask._cluster.blocks import Piece, each
from graem_dask._kernels.sparse import SparseRows, degrees
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graph
from graem_dask._model.data.ratings import Counts
from graem_dask._sides import Side


def with_neighbour_means(
    factors: Factors, side: Side, graph: Graph, with_held_out: bool = True
) -> Factors:
    """Give each node that has edges but no events the weighted mean of its neighbours' factors.
    This applies even if the graph weight came out as 0."""
    blocks, sums = factors.problem.sides[side], each(factors.neighbour_sums(side, graph))
    block = each(factors.pieces[side]), each(blocks.counts), each(graph)
    return factors.with_side(side, blocks.map(_take_neighbours_mean, *block, sums, with_held_out))


def _take_neighbours_mean(
    piece: Piece, counts: Counts, graph: SparseRows, sums: Piece, with_held_out: bool
) -> Piece:
    """Return a block's rows, with those that have edges but no events set to their neighbours'
    weighted mean. `sums` holds the neighbours' weighted sums."""
    chosen = np.flatnonzero((counts.trained_on(with_held_out) == 0) & (graph.lengths > 0))
    if not len(chosen):
        return piece
    rows, edges = piece.rows.copy(), graph.some(chosen)
    rows[chosen] = sums.rows[chosen] / degrees(edges)[:, None]
    return Piece(rows)
