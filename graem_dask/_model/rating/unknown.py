"""Cold start in a rating model with no biases."""

import numpy as np

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.refs import result_of
from graem_dask._kernels.jit import Vector
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.centring import mean_of_rated
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs
from graem_dask._model.data.ratings import Counts
from graem_dask._sides import SIDES, Side


def with_mean_rows(factors: Factors, graphs: Graphs) -> tuple[Factors, dict[Side, Vector]]:
    """Give nodes with neither ratings nor edges their side's mean row, since zero factors would
    predict 0 and not a typical rating. Return the factors, and those means as task arguments."""
    problem = factors.problem
    means = {
        side: result_of(mean_of_rated(problem.sides[side], factors.pieces[side])) for side in SIDES
    }
    for side, blocks in problem.sides.items():
        block = each(factors.pieces[side]), each(blocks.counts), each(graphs.get(side))
        factors = factors.with_side(side, blocks.map(_fill_with_mean, *block, means[side]))
    return factors, means


def _fill_with_mean(piece: Piece, counts: Counts, graph: SparseRows | None, mean: Vector) -> Piece:
    """Return a block's rows, with `mean` in place of those that have no ratings and no edges."""
    known = counts.trained_on(with_held_out=True) + (graph.lengths if graph else 0)
    return Piece(np.where(known[:, None] > 0, piece.rows, mean))
