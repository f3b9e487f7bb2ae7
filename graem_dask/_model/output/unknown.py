"""What stands for a node that nothing is known of."""

import numpy as np

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.runner import result_of
from graem_dask._kernels.jit import Vector
from graem_dask._kernels.sparse import SparseRows, degrees
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graph, Graphs
from graem_dask._model.data.ratings import Counts
from graem_dask._model.pruning.centring import mean_of_rated
from graem_dask._settings import SIDES, Side


def with_unknown_rows(factors: Factors, graphs: Graphs) -> tuple[Factors, dict[Side, Vector]]:
    """Also return each side's row for an unknown id, as an argument for a task.

    For ratings without biases, zero factors would predict 0 and not the usual rating. So there
    it is the mean row, which nodes with neither ratings nor edges get too.
    """
    problem = factors.problem
    if problem.settings.objective == "ranking":
        for side, graph in graphs.items():
            factors = _with_neighbours_tastes(factors, side, graph)
    if problem.scaling.biased or problem.settings.objective == "ranking":
        return factors, dict.fromkeys(SIDES, np.zeros(problem.columns, np.float32))
    means = {
        side: result_of(mean_of_rated(problem.sides[side], factors.pieces[side])) for side in SIDES
    }
    for side, blocks in problem.sides.items():
        own = each(factors.pieces[side]), each(blocks.counts), each(graphs.get(side))
        factors = factors.with_side(side, blocks.map(_fill, *own, means[side]))
    return factors, means


def _fill(piece: Piece, counts: Counts, graph: SparseRows | None, mean: Vector) -> Piece:
    known = counts.trained_on(with_held_out=True) + (graph.lengths if graph else 0)
    return Piece(np.where(known[:, None] > 0, piece.rows, mean))


def _with_neighbours_tastes(factors: Factors, side: Side, graph: Graph) -> Factors:
    """A node with no event gets its neighbours' mean, even if the graph's weight came out as 0."""
    blocks, sums = factors.problem.sides[side], each(factors.neighbour_sums(side, graph))
    own = each(factors.pieces[side]), each(blocks.counts), each(graph)
    return factors.with_side(side, blocks.map(_take_neighbours_mean, *own, sums))


def _take_neighbours_mean(piece: Piece, counts: Counts, graph: SparseRows, sums: Piece) -> Piece:
    chosen = np.flatnonzero((counts.trained_on(with_held_out=True) == 0) & (graph.lengths > 0))
    if not len(chosen):
        return piece
    rows, edges = piece.rows.copy(), graph.some(chosen)
    rows[chosen] = sums.rows[chosen] / degrees(edges)[:, None]
    return Piece(rows)
