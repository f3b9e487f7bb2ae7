"""The M-step's loops over edges. A column's samples fill the LANES lanes of one vector.

The column's precision is `P = diag(diagonal) - W`, with W the weighted adjacency. `first` is the
block's first row. Both directions of an edge get the same bits, so pruning stays symmetric.
"""

import numpy as np

from graem_dask._kernels.jit import Indices, Matrix, Offsets, OutMatrix, OutVector, Vector, kernel
from graem_dask._kernels.keys import pair_key
from graem_dask._kernels.simd import LANES, load, signs, splat, store, total
from graem_dask._kernels.sparse import Rows, fetch_ahead

SAMPLES = LANES


def precision_noise(
    graph: Rows, first: int, weight: float, node_precision: Vector, stream_key: np.uint64
) -> Matrix:
    """Return (rows, SAMPLES) noise whose covariance is `diag(node_precision) + weight * L`.

    It is made of random signs, not Gaussians: only second moments matter, and one hash gives a
    sign for every sample.
    """
    noise = np.empty((len(node_precision), SAMPLES), np.float32)
    _precision_noise(*graph, first, weight, node_precision, stream_key, noise)
    return noise


def edge_covariances(
    graph: Rows, first: int, weight: float, samples: Matrix, pulls: Matrix, diagonal: Vector
) -> Vector:
    """Estimate `P^-1[i, j]` for each entry, from samples x of all nodes and `pulls = W x`.

    Given the other nodes, the pair (i, j) has covariance H, the inverse of P's 2 x 2 block, and
    mean m. So `H[0, 1] + mean(m_i m_j)` is unbiased, and far less noisy than `mean(x_i x_j)`.
    """
    result = np.empty(len(graph.indices), np.float32)
    _edge_covariances(*graph, first, weight, samples, pulls, diagonal, result)
    return result


def edge_products(graph: Rows, first: int, table: Matrix) -> Vector:
    """Return `table[i] . table[j]` for each entry."""
    result = np.empty(len(graph.indices), np.float32)
    _edge_products(graph.starts, graph.stops, graph.indices, first, table, result)
    return result


@kernel
def _precision_noise(
    starts: Offsets,
    stops: Offsets,
    indices: Indices,
    weights: Vector,
    first: int,
    weight: float,
    node_precision: Vector,
    stream_key: np.uint64,
    noise: OutMatrix,
) -> None:
    for row in range(len(starts)):
        node = first + row
        key = pair_key(np.uint64(node << 32 | node), stream_key)
        sums = splat(np.sqrt(node_precision[row])) * signs(key)
        for entry in range(starts[row], stops[row]):
            other = int(indices[entry])
            key = pair_key(np.uint64(min(node, other) << 32 | max(node, other)), stream_key)
            root = np.sqrt(np.float32(weight) * weights[entry])
            sums = sums + splat(root if node < other else -root) * signs(key)
        store(noise, row * SAMPLES, sums)


@kernel
def _edge_covariances(
    starts: Offsets,
    stops: Offsets,
    indices: Indices,
    weights: Vector,
    first: int,
    weight: float,
    samples: Matrix,
    pulls: Matrix,
    diagonal: Vector,
    result: OutVector,
) -> None:
    for row in range(len(starts)):
        for entry in range(starts[row], stops[row]):
            fetch_ahead(samples, indices, entry, 0)
            fetch_ahead(pulls, indices, entry, 0)
            i, j = min(first + row, indices[entry]), max(first + row, indices[entry])
            tie = np.float32(weight) * weights[entry]
            rest_i = load(pulls, i * SAMPLES) - splat(tie) * load(samples, j * SAMPLES)
            rest_j = load(pulls, j * SAMPLES) - splat(tie) * load(samples, i * SAMPLES)
            whole = np.float64(diagonal[i]) * diagonal[j]
            inverse = 1 / max(whole - np.float64(tie) * tie, 1e-7 * whole)
            mean_i = splat(diagonal[j] * inverse) * rest_i + splat(tie * inverse) * rest_j
            mean_j = splat(diagonal[i] * inverse) * rest_j + splat(tie * inverse) * rest_i
            result[entry] = tie * inverse + total(mean_i * mean_j) / SAMPLES


@kernel
def _edge_products(
    starts: Offsets, stops: Offsets, indices: Indices, first: int, table: Matrix, result: OutVector
) -> None:
    width = table.shape[1]
    for row in range(len(starts)):
        for entry in range(starts[row], stops[row]):
            own, other, products = (first + row) * width, indices[entry] * width, splat(0)
            for left in range(0, width, LANES):
                fetch_ahead(table, indices, entry, left)
                products = products + load(table, own + left) * load(table, other + left)
            result[entry] = total(products)
