"""k-nearest-neighbour search: exact, in tiles, or approximate, by re-ranking Faiss candidates."""

from typing import Any, NamedTuple

import numpy as np

from graem_dask._kernels.jit import Bytes, IntMatrix, Matrix, Offsets
from graem_dask._kernels.keys import pair_key
from graem_dask._kernels.top_k import TopK

_MOST_EXACT_WORK = 1.5e11  # pairs times the cost of one: a few seconds
_TILE_ROWS, _TILE_COLUMNS = 128, 2048
_TIE = 2**-14  # distances this close, in the points' mean squared length, are equal
_RECALL_SAMPLE = 500
WANTED_RECALL = 0.95


class Index(NamedTuple):
    """A serialised Faiss IVF-PQ index, with the search parameters that were tuned for it."""

    serialised: Bytes
    probes: int
    candidates: int
    recall: float  # on a sample of the points


def is_exact_affordable(count: int, dimensions: int) -> bool:
    """Whether brute-force search among `count` points would take only a few seconds."""
    return count**2 * (dimensions + 20) <= _MOST_EXACT_WORK


def nearest(
    points: Matrix, rows: Offsets, k: int, key: np.uint64, index: Index | None
) -> IntMatrix:
    """Return the `k` nearest other points of each of `rows`, nearest first, padded with -1.

    The search is exact if `index` is None. `key` seeds the breaking of ties.
    """
    if index is None:
        return _exact_search(points, rows, k, key)
    opened = _faiss().deserialize_index(np.array(index.serialised))
    return _approximate_search(points, rows, k, key, opened, index.probes, index.candidates)


def build_index(points: Matrix, k: int, key: np.uint64) -> Index:
    """Build a Faiss IVF-PQ index, and tune its probes and candidates for recall.

    It raises whichever of the two helps more, until recall against exact search on a sample reaches
    `WANTED_RECALL` or neither can grow.
    """
    count, padded = len(points), _padded(points)
    cells, codes = max(1, int(count**0.5)), _code_count(points.shape[1])
    index = _faiss().index_factory(padded.shape[1], f"IVF{cells},PQ{codes}x4fs")
    index.cp.niter, index.cp.min_points_per_centroid = 8, 1
    rng = np.random.default_rng(key)
    index.train(padded[rng.permutation(count)[: max(1000, 40 * cells)]])
    index.add(padded)

    sample = np.sort(rng.permutation(count)[:_RECALL_SAMPLE])
    farthest = _squared_distances(points, sample, _exact_search(points, sample, k, key))[:, -1:]

    def recall(probes: int, candidates: int) -> float:
        found = _approximate_search(points, sample, k, key, index, probes, candidates)
        distances = _squared_distances(points, sample, found)
        return float((distances <= farthest + _tie_tolerance(points)).mean())

    probes, candidates = 4, 3 * k + 10
    while (achieved := recall(probes, candidates)) < WANTED_RECALL:
        more_probes = min(cells, probes * 3 // 2), candidates
        more_candidates = probes, min(2 * candidates, 64 * k + 10, count)
        moves = [move for move in (more_probes, more_candidates) if move != (probes, candidates)]
        if not moves:
            break
        probes, candidates = max(moves, key=lambda move: recall(*move))
    return Index(_faiss().serialize_index(index), probes, candidates, achieved)


def _faiss() -> Any:
    """Import Faiss, limit it to one thread, and return the module."""
    import faiss  # slow to import, and needed only for big tables

    faiss.omp_set_num_threads(1)  # Dask supplies the threads
    return faiss


def _code_count(dimensions: int) -> int:
    """Return the even number of 4-bit product quantiser codes for a point, at most 256.

    There is one for each dimension, or one for every few if there are very many.
    """
    codes = -(-dimensions // -(-dimensions // 256))
    return codes + codes % 2


def _padded(points: Matrix) -> Matrix:
    """Append zero columns, until the dimensions are a multiple of the number of PQ codes."""
    return np.pad(points, ((0, 0), (0, -points.shape[1] % _code_count(points.shape[1]))))


def _tie_tolerance(points: Matrix) -> float:
    """Return the gap below which two squared distances tie, scaled to the points' size."""
    mean_square = float((points[:: 1 + len(points) // 1000] ** 2).sum(axis=1).mean())
    return _TIE * 2.0 ** round(np.log2(max(mean_square, 1e-9)))


def _empty_top_k(points: Matrix, rows: Offsets, k: int, key: np.uint64) -> TopK:
    """Return an empty top-`k` accumulator for `rows`, which breaks ties by a seeded hash."""
    return TopK(len(rows), k, pair_key(rows.astype(np.uint64), key), _tie_tolerance(points))


def _exact_search(points: Matrix, rows: Offsets, k: int, key: np.uint64) -> IntMatrix:
    """Return the `k` nearest other points of each of `rows`, by brute force in tiles.

    A tile is one matrix product, since `[2x, -1, -|x|^2] . [y, |y|^2, 1] = -|x - y|^2`.
    """
    squares = np.einsum("ij,ij->i", points, points)[:, None]
    right, found = np.hstack([points, squares, np.ones_like(squares)]), []
    for queries in np.split(rows, range(_TILE_ROWS, len(rows), _TILE_ROWS)):
        left = np.hstack([2 * points[queries], -np.ones_like(squares[queries]), -squares[queries]])
        best = _empty_top_k(points, queries, k, key)
        for first in range(0, len(points), _TILE_COLUMNS):
            tile = left @ right[first : first + _TILE_COLUMNS].T
            in_tile = np.flatnonzero((first <= queries) & (queries < first + _TILE_COLUMNS))
            tile[in_tile, queries[in_tile] - first] = -np.inf  # not its own neighbour
            best.offer(tile, first)
        found.append(best.ranked()[1])
    return np.concatenate(found)


def _approximate_search(
    points: Matrix, rows: Offsets, k: int, key: np.uint64, index: Any, probes: int, candidates: int
) -> IntMatrix:
    """Return about the `k` nearest others of `rows`: Faiss candidates, ranked by true distance."""
    index.nprobe, found = probes, []
    at_once = max(1, 2**23 // (candidates * points.shape[1]))
    for queries in np.split(rows, range(at_once, len(rows), at_once)):
        proposed = index.search(_padded(points[queries]), candidates)[1].astype(np.int32)
        proposed[proposed == queries[:, None]] = -1
        best = _empty_top_k(points, queries, k, key)
        best.offer(-_squared_distances(points, queries, proposed), columns=proposed)
        found.append(best.ranked()[1])
    return np.concatenate(found)


def _squared_distances(points: Matrix, rows: Offsets, others: IntMatrix) -> Matrix:
    """Return each row's squared distance to each of its `others`; infinity where that is -1."""
    gaps = points.take(others, axis=0)
    gaps -= points[rows, None]
    return np.where(others < 0, np.float32(np.inf), np.einsum("ijk,ijk->ij", gaps, gaps))
