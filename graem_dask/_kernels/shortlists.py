"""Scores and ranks within short lists of items, one list for each user."""

import numpy as np

from graem_dask._kernels.jit import (
    Indices,
    IntMatrix,
    Matrix,
    Offsets,
    OutVector,
    Vector,
    kernel,
    simd,
)
from graem_dask._kernels.lanes import LANES

_AHEAD = 4  # entries between asking for a row and using it


def listed_products(left: Matrix, right: Matrix, columns: IntMatrix, places: Offsets) -> Vector:
    """Return `left[i] . right[columns[i, j]]` for these places in the flattened `columns`."""
    products = np.empty(len(places), np.float32)
    _listed_products(left, right, columns.ravel(), columns.shape[1], places, products)
    return products


@kernel
def _listed_products(
    left: Matrix, right: Matrix, columns: Indices, width: int, places: Offsets, products: OutVector
) -> None:
    rank = left.shape[1]
    in_vectors = rank // LANES * LANES
    for entry in range(len(places)):
        row, column, sums = places[entry] // width, columns[places[entry]], simd.splat(0)
        coming = columns[places[min(entry + _AHEAD, len(places) - 1)]]
        for at in range(0, in_vectors, LANES):
            simd.prefetch(right, coming * rank + at)
            sums = sums + simd.load(left, row * rank + at) * simd.load(right, column * rank + at)
        total = simd.total(sums)
        for at in range(in_vectors, rank):
            total += left[row, at] * right[column, at]
        products[entry] = total


def ranks_at(values: Matrix, weights: Vector, items: IntMatrix, places: Offsets) -> Vector:
    """Return the rank from 0, within its list, of the item at each of these ascending places in the
    flattened `items`. Ties share their ranks.

    `values` has a row for each place, whose score is its product with `weights`. An item of -1 is
    padding.
    """
    ranks, scores = np.empty(len(places), np.float32), np.empty(items.shape[1], np.float32)
    _ranks_at(values, weights, items, places, scores, ranks)
    return ranks


@kernel
def _ranks_at(
    values: Matrix,
    weights: Vector,
    items: IntMatrix,
    places: Offsets,
    scores: OutVector,
    ranks: OutVector,
) -> None:
    width, scored = items.shape[1], -1
    for entry in range(len(places)):
        user = places[entry] // width
        if user != scored:
            for at in range(width):
                score = np.float32(0)
                for term in range(len(weights)):
                    score += values[np.uint64(user * width + at), term] * weights[term]
                scores[at] = score if items[user, at] >= 0 else -np.inf
            scored = user
        score, halves = scores[places[entry] % width], np.int32(-1)
        for at in range(width):
            halves += np.int32(scores[at] > score) + np.int32(scores[at] >= score)
        ranks[entry] = halves / 2
