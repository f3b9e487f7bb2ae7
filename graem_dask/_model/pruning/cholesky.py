"""Sparse Cholesky solves for the M-step, and a bound on their cost that needs no factorising."""

import numpy as np
import scipy.sparse as sp

from graem_dask._kernels.jit import IMPORTING, Matrix, Vector
from graem_dask._kernels.sparse import SparseRows, join_rows


def envelope_operations(blocks: list[SparseRows]) -> float:
    """Return an upper bound on the operations of a Cholesky factorisation of the Laplacian.

    It rests on the fact that no fill-in lies outside the reverse Cuthill-McKee envelope.
    """
    with IMPORTING:  # it brings all of scipy.linalg, which few fits need
        from scipy.sparse.csgraph import reverse_cuthill_mckee

    adjacency = _as_scipy(join_rows(blocks))
    places = np.argsort(reverse_cuthill_mckee(adjacency, symmetric_mode=True))
    rows, columns = adjacency.nonzero()
    leftmost = places.copy()
    np.minimum.at(leftmost, rows, places[columns])
    # Column k of the factor is no taller than the count of later rows that reach back to it.
    heights = np.cumsum(np.bincount(leftmost, minlength=len(places))) - np.arange(len(places))
    return float(np.square(heights, dtype=np.float64).sum())


def solve(graph: SparseRows, weight: float, node_precision: Vector, right_sides: Matrix) -> Matrix:
    """Solve `(diag(node_precision) + weight * L) x = b`, with CHOLMOD if it is installed."""
    adjacency = _as_scipy(graph) * weight
    degree = adjacency.sum(axis=1)
    # Beside a vast degree, a node's own precision would round away and leave a singular matrix.
    diagonal = degree + np.maximum(node_precision, 1e-12 * degree)
    precision = sp.csc_matrix(sp.diags_array(diagonal) - adjacency)
    try:
        with IMPORTING:
            from sksparse.cholmod import cholesky
    except ImportError:
        with IMPORTING:
            from scipy.sparse.linalg import splu

        options = {"SymmetricMode": True}
        solver = splu(precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    else:
        precision.indices, precision.indptr = (
            part.astype(np.int64) for part in (precision.indices, precision.indptr)
        )
        solver = cholesky(precision, use_long=True)
    return np.ascontiguousarray(solver(right_sides.astype(np.float64)), np.float32)


def _as_scipy(graph: SparseRows) -> sp.csr_array:
    """Return a copy of a whole graph as a float64 CSR matrix, without its zero-weight edges."""
    nodes, indptr = len(graph.starts), np.append(0, graph.stops)
    matrix = sp.csr_array(
        (graph.values, graph.indices, indptr), (nodes, nodes), np.float64, copy=True
    )
    matrix.eliminate_zeros()
    return matrix
