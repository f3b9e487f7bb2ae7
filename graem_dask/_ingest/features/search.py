"""Each point's nearest others: exactly, in tiles, or among the candidates that Faiss proposes."""

from typing import Any, NamedTuple

import numpy as np

from graem_dask._kernels.jit import Bytes, IntMatrix, Matrix, Offsets
from graem_dask._kernels.keys import pair_key
from graem_dask._kernels.top_k import TopK

_MOST_EXACT_WORK = 1.5e11  # pairs times the cost of one: a few seconds
_TILE_ROWS, _TILE_COLUMNS = 128, 2048
_TIE = 2**-14  # distances this close, in the points' mean squared length, are equal
_TRIAL_ROWS = 500
WANTED_RECALL = 0.95


class Index(NamedTuple):
    serialised: Bytes
    probes: int
    candidates: int
    recall: float  # on a sample of the points


def is_exact_affordable(count: int, dimensions: int) -> bool:
    return count**2 * (dimensions + 20) <= _MOST_EXACT_WORK


def nearest(
    points: Matrix, rows: Offsets, k: int, key: np.uint64, index: Index | None
) -> IntMatrix:
    """The `k` nearest other points of each of `rows`, nearest first; -1 where there are no more."""
    if index is None:
        return _exactly(points, rows, k, key)
    opened = _faiss().deserialize_index(np.array(index.serialised))
    return _among_candidates(points, rows, k, key, opened, index.probes, index.candidates)


def build_index(points: Matrix, k: int, key: np.uint64) -> Index:
    """Index the points, and widen the search until it finds what exact search does on a sample."""
    count, padded = len(points), _padded(points)
    cells, codes = max(1, int(count**0.5)), _code_count(points.shape[1])
    index = _faiss().index_factory(padded.shape[1], f"IVF{cells},PQ{codes}x4fs")
    index.cp.niter, index.cp.min_points_per_centroid = 8, 1
    rng = np.random.default_rng(key)
    index.train(padded[rng.permutation(count)[: max(1000, 40 * cells)]])
    index.add(padded)

    trial = np.sort(rng.permutation(count)[:_TRIAL_ROWS])
    farthest = _distances(points, trial, _exactly(points, trial, k, key))[:, -1:]

    def recall(probes: int, candidates: int) -> float:
        found = _among_candidates(points, trial, k, key, index, probes, candidates)
        return float((_distances(points, trial, found) <= farthest + _step(points)).mean())

    probes, candidates = 4, 3 * k + 10
    while (now := recall(probes, candidates)) < WANTED_RECALL:
        wider = min(cells, probes * 3 // 2), candidates
        longer = probes, min(2 * candidates, 64 * k + 10, count)
        if not (moves := [move for move in (wider, longer) if move != (probes, candidates)]):
            break
        probes, candidates = max(moves, key=lambda move: recall(*move))
    return Index(_faiss().serialize_index(index), probes, candidates, now)


def _faiss() -> Any:
    import faiss  # slow to import, and needed only for big tables

    faiss.omp_set_num_threads(1)  # Dask supplies the threads
    return faiss


def _code_count(dimensions: int) -> int:
    """Four bits for each dimension, or for each few of very many."""
    codes = -(-dimensions // -(-dimensions // 256))
    return codes + codes % 2


def _padded(points: Matrix) -> Matrix:
    return np.pad(points, ((0, 0), (0, -points.shape[1] % _code_count(points.shape[1]))))


def _step(points: Matrix) -> float:
    mean_square = float((points[:: 1 + len(points) // 1000] ** 2).sum(axis=1).mean())
    return _TIE * 2.0 ** round(np.log2(max(mean_square, 1e-9)))


def _top(points: Matrix, rows: Offsets, k: int, key: np.uint64) -> TopK:
    return TopK(len(rows), k, pair_key(rows.astype(np.uint64), key), _step(points))


def _exactly(points: Matrix, rows: Offsets, k: int, key: np.uint64) -> IntMatrix:
    """The product of [2x, -1, -|x|^2] and [y, |y|^2, 1] is minus their squared distance."""
    squares = np.einsum("ij,ij->i", points, points)[:, None]
    right, found = np.hstack([points, squares, np.ones_like(squares)]), []
    for some in np.split(rows, range(_TILE_ROWS, len(rows), _TILE_ROWS)):
        left = np.hstack([2 * points[some], -np.ones_like(squares[some]), -squares[some]])
        best = _top(points, some, k, key)
        for first in range(0, len(points), _TILE_COLUMNS):
            tile = left @ right[first : first + _TILE_COLUMNS].T
            own = np.flatnonzero((first <= some) & (some < first + _TILE_COLUMNS))
            tile[own, some[own] - first] = -np.inf
            best.offer(tile, first)
        found.append(best.ranked()[1])
    return np.concatenate(found)


def _among_candidates(
    points: Matrix, rows: Offsets, k: int, key: np.uint64, index: Any, probes: int, candidates: int
) -> IntMatrix:
    index.nprobe, found = probes, []
    at_once = max(1, 2**23 // (candidates * points.shape[1]))
    for some in np.split(rows, range(at_once, len(rows), at_once)):
        proposed = index.search(_padded(points[some]), candidates)[1].astype(np.int32)
        proposed[proposed == some[:, None]] = -1
        best = _top(points, some, k, key)
        best.offer(-_distances(points, some, proposed), columns=proposed)
        found.append(best.ranked()[1])
    return np.concatenate(found)


def _distances(points: Matrix, rows: Offsets, others: IntMatrix) -> Matrix:
    gaps = points.take(others, axis=0)
    gaps -= points[rows, None]
    return np.where(others < 0, np.float32(np.inf), np.einsum("ijk,ijk->ij", gaps, gaps))
