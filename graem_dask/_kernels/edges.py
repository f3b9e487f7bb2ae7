"""The M-step's loops over edges. Each of LANES lanes holds one sample of some column.

A lane's precision is `P = diag(diagonal) - weight * A`, with A the weighted adjacency. `first` is
the block's first row. Both directions of an edge get the same bits, so pruning stays symmetric.
"""

from typing import NamedTuple

import numpy as np

from graem_dask._kernels.jit import Matrix, OutMatrix, OutVector, Vector, kernel, simd
from graem_dask._kernels.keys import pair_key, substream
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.sparse import SparseRows, fetch_ahead


class Samples(NamedTuple):
    """Gaussian samples and their by-products: tables with a row for each node, and LANES
    columns."""

    values: Matrix  # x, whose covariance is P^-1
    pulls: Matrix  # weight A x
    diagonal: Matrix  # of P


def precision_noise(
    graph: SparseRows, first: int, weights: Vector, node_precision: Matrix, stream_key: np.uint64
) -> Matrix:
    """Return (rows, LANES) noise. A lane's covariance is `diag(node_precision) + weight * L`.

    It is made of random signs, not Gaussians: only second moments matter, and one hash gives a
    sign for every sample.
    """
    noise = np.empty_like(node_precision)
    _precision_noise(graph, first, weights, node_precision, stream_key, noise)
    return noise


def edge_noise(graph: SparseRows, first: int, weights: Vector, stream_key: np.uint64) -> Matrix:
    """Return noise with a column for each of `weights`. Column d has covariance `weights[d] * L`,
    where L is the graph Laplacian.
    """
    strips, zeros = [], np.zeros((len(graph.starts), LANES), np.float32)
    for left in range(0, len(weights), LANES):
        strip_weights = weights[left : left + LANES]
        key = substream(stream_key, str(left))
        noise = precision_noise(graph, first, np.resize(strip_weights, LANES), zeros, key)
        strips.append(noise[:, : len(strip_weights)])
    return np.hstack(strips)


def edge_covariances(
    graph: SparseRows,
    first: int,
    weights: Vector,
    shares: Vector,
    drawn: Samples,
) -> Vector:
    """Estimate `P^-1[i, j]` in each lane, and sum the lanes by `shares`.

    Given the other nodes, the pair (i, j) has covariance H, the inverse of P's 2 x 2 block, and
    mean m. So `H[0, 1] + m_i m_j` is unbiased, and far less noisy than `x_i x_j`.
    """
    result = np.empty(len(graph.indices), np.float32)
    _edge_covariances(graph, first, weights, shares, drawn, result)
    return result


def edge_products(graph: SparseRows, first: int, table: Matrix, columns: int) -> Vector:
    """Return the dot product `table[i, :columns] . table[j, :columns]` for each edge (i, j)."""
    mask = (np.arange(table.shape[1]) < columns).astype(np.float32)
    result = np.empty(len(graph.indices), np.float32)
    _edge_products(graph, first, table, mask, result)
    return result


@kernel
def _precision_noise(
    graph: SparseRows,
    first: int,
    weights: Vector,
    node_precision: Matrix,
    stream_key: np.uint64,
    noise: OutMatrix,
) -> None:
    """Fill `noise` with samples whose covariance is `diag(node_precision) + weight * L`.

    Each edge adds a hashed random sign times the root of its weight to one end, and subtracts it
    from the other. Each node adds an independent term.
    """
    starts, stops, indices, values = graph
    for row in range(len(starts)):
        node, sums = first + row, simd.splat(0)
        for entry in range(starts[row], stops[row]):
            other, root = int(indices[entry]), np.sqrt(values[entry])
            key = pair_key(np.uint64(min(node, other) << 32 | max(node, other)), stream_key)
            sums = sums + simd.splat(root if node < other else -root) * simd.signs(key)
        key = pair_key(np.uint64(node << 32 | node), stream_key)
        node_term = simd.sqrt(simd.load(node_precision, row * LANES)) * simd.signs(key)
        simd.store(noise, row * LANES, node_term + simd.sqrt(simd.load(weights, 0)) * sums)


@kernel
def _edge_covariances(
    graph: SparseRows,
    first: int,
    weights: Vector,
    shares: Vector,
    drawn: Samples,
    result: OutVector,
) -> None:
    """Fill `result` with each edge's estimated covariance `H[0, 1] + m_i m_j`, summed over lanes by
    `shares`.

    H and m are the covariance and the mean of the edge's two ends, given all other nodes' samples.
    """
    starts, stops, indices, values = graph
    samples, pulls, diagonal = drawn
    one = simd.splat(1)
    for row in range(len(starts)):
        for entry in range(starts[row], stops[row]):
            fetch_ahead(samples, indices, entry, 0)
            fetch_ahead(pulls, indices, entry, 0)
            fetch_ahead(diagonal, indices, entry, 0)
            i = LANES * min(first + row, indices[entry])
            j = LANES * max(first + row, indices[entry])
            # Given all other nodes, x_i is regressed on x_j as rest_i + beta_i x_j, and vice versa.
            link = simd.load(weights, 0) * simd.splat(values[entry])
            inv_i, inv_j = one / simd.load(diagonal, i), one / simd.load(diagonal, j)
            rest_i = (simd.load(pulls, i) - link * simd.load(samples, j)) * inv_i
            rest_j = (simd.load(pulls, j) - link * simd.load(samples, i)) * inv_j
            beta_i, beta_j = link * inv_i, link * inv_j
            gain = one / simd.at_least(one - beta_i * beta_j, simd.splat(1e-6))
            means = (rest_i + beta_i * rest_j) * (rest_j + beta_j * rest_i) * gain
            result[entry] = simd.total(simd.load(shares, 0) * gain * (beta_i * inv_j + means))


@kernel
def _edge_products(
    graph: SparseRows,
    first: int,
    table: Matrix,
    mask: Vector,
    result: OutVector,
) -> None:
    """Fill `result` with the dot product of each edge's two rows of `table`, over the columns where
    `mask` is 1.
    """
    starts, stops, indices, _ = graph
    width = table.shape[1]
    for row in range(len(starts)):
        for entry in range(starts[row], stops[row]):
            source, other, products = (first + row) * width, indices[entry] * width, simd.splat(0)
            for left in range(0, width, LANES):
                fetch_ahead(table, indices, entry, left)
                products = products + simd.load(mask, left) * (
                    simd.load(table, source + left) * simd.load(table, other + left)
                )
            result[entry] = simd.total(products)
