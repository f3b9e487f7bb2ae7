"""A graph as the sampler's prior uses it: degree-normalised, with its log-determinants."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import fetch_sum, to_be_summed
from graem_dask._kernels.dense import column_products
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.keys import stream, uniform
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.sparse import SparseRows, degrees, laplacian_product
from graem_dask._model.data.problem import BlockNodes, Graph, Problem
from graem_dask._model.system.prior import normalised_graph
from graem_dask._sides import Side

RATIOS = np.append(0, np.logspace(-2, 4, 61))  # the grid of values of graph weight / ridge
_LANCZOS_STEPS = 30


@dataclass(frozen=True)
class PriorGraph:
    """A degree-normalised graph, with what is needed to sample its weight in the prior."""

    edges: Graph
    log_determinants: NDArray[np.float64]  # of I + ratio * L, for each of RATIOS
    mean_degree: float


def prior_graph(problem: Problem, side: Side, kept: Graph) -> PriorGraph:
    """Normalise the `kept` edges by degree, and find the log-determinants and the mean degree."""
    blocks = problem.sides[side]
    edges = normalised_graph(blocks, kept)
    total = fetch_sum(problem.runner, blocks.map(SparseRows.total, each(edges)), edges)
    return PriorGraph(edges, _log_determinants(problem, side, edges), total / blocks.bounds[-1])


class _LanczosStep(NamedTuple):
    """A block's rows of one Lanczos step, for LANES probes at once."""

    vector: Matrix  # of unit length over all blocks
    image: Matrix  # L vector, less its part along the vector before


def _log_determinants(problem: Problem, side: Side, graph: Graph) -> NDArray[np.float64]:
    """Estimate `log det(I + ratio L)` for each of RATIOS, by stochastic Lanczos quadrature."""
    runner, blocks = problem.runner, problem.sides[side]
    key = stream(problem.seed, "probes", side)
    pieces = blocks.map(_probes, each(graph), blocks.nodes, key)
    steps: list[Ref[_LanczosStep]] = []
    coefficients = []
    for _ in range(_LANCZOS_STEPS):
        squares = to_be_summed(runner, blocks.map(_squares, each(pieces)))
        args = each(graph), each(pieces), each(blocks.neighbours.tables(pieces, LANES)), squares
        steps = blocks.map(_lanczos_step, *args, each(steps) if steps else None)
        products = to_be_summed(runner, blocks.map(_products, each(steps)))
        pieces = blocks.map(_orthogonalise, each(steps), products)
        coefficients.append(runner.task(_coefficients, squares, products, home=0))
    lengths, diagonals = np.array(runner.fetch(coefficients)).transpose(1, 2, 0)
    return np.mean([_quadrature(*probe) for probe in zip(lengths, diagonals, strict=True)], axis=0)


def _probes(graph: SparseRows, nodes: BlockNodes, key: np.uint64) -> Piece:
    """Return a block's rows of LANES random sign vectors, for Hutchinson's trace estimator."""
    # A node with no edge adds nothing to the trace, and would only add noise.
    return Piece(np.sign(uniform(nodes.keys, LANES, key)) * (degrees(graph) > 0)[:, None])


def _squares(piece: Piece) -> NDArray[np.float64]:
    """Return a block's part of each column's squared norm."""
    return column_products(piece.rows, piece.rows)


def _lanczos_step(
    graph: SparseRows,
    piece: Piece,
    table: Matrix,
    squares: list[NDArray[np.float64]],
    previous: _LanczosStep | None,
) -> _LanczosStep:
    """Normalise the Lanczos vectors in `piece`, and multiply them by the Laplacian L.

    Returns a block's rows of the unit vectors v, and of `L v - beta * previous v`, where beta is
    the norm before normalising.
    """
    length = np.sqrt(np.sum(squares, axis=0))
    scale = (1 / np.maximum(length, 1e-10)).astype(np.float32)
    image = laplacian_product(graph, piece.rows, table, scale)
    if previous is not None:
        image -= length.astype(np.float32) * previous.vector
    return _LanczosStep(piece.rows * scale, image)


def _products(step: _LanczosStep) -> NDArray[np.float64]:
    """Return a block's part of the Lanczos diagonal coefficient `alpha = v^T L v`, by probe."""
    return column_products(step.vector, step.image)


def _orthogonalise(step: _LanczosStep, products: list[NDArray[np.float64]]) -> Piece:
    """Return a block's rows of the next Lanczos vectors, `image - alpha * v`, unnormalised."""
    return Piece(step.image - np.sum(products, axis=0).astype(np.float32) * step.vector)


def _coefficients(
    squares: list[NDArray[np.float64]], products: list[NDArray[np.float64]]
) -> NDArray[np.float64]:
    """Add the blocks' parts into one Lanczos step's beta and alpha, as two rows."""
    return np.array([np.sqrt(np.sum(squares, axis=0)), np.sum(products, axis=0)])


def _quadrature(lengths: NDArray[np.float64], diagonal: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return one probe z's estimate of `z^T log(I + ratio L) z`, for each of RATIOS.

    `lengths[0]` is the norm of z. The other lengths and `diagonal` form the Lanczos tridiagonal
    matrix.
    """
    # A small graph exhausts the Krylov space, and later steps are only rounding error.
    steps = 1 + int(np.cumprod(lengths[1:] > 1e-4).sum())
    eigenvalues, vectors = np.linalg.eigh(np.diag(diagonal[:steps]) + np.diag(lengths[1:steps], -1))
    return lengths[0] ** 2 * np.log1p(np.outer(RATIOS, eigenvalues.clip(0))) @ vectors[0] ** 2
