"""The principal axes of a matrix that is held in blocks of rows."""

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import Piece, Pieces, each
from graem_dask._cluster.refs import result_of
from graem_dask._cluster.sums import to_be_summed
from graem_dask._kernels.dense import gramian
from graem_dask._kernels.jit import Matrix
from graem_dask._model.data.problem import SideBlocks


def leading_axes(
    blocks: SideBlocks, pieces: Pieces, count: int, is_whitening: bool = False
) -> Matrix:
    """Return, as a task argument, the top `count` eigenvectors of the Gramian `X^T X` of the matrix
    in `pieces`. They are columns, padded with zeros if X has fewer than `count`.

    If `is_whitening`, they are scaled so that X times them has orthonormal columns.
    """
    gramians = to_be_summed(blocks.runner, blocks.map(_gramian, each(pieces)))
    return result_of(blocks.runner.task(_axes, gramians, count, is_whitening, home=0))


def _gramian(piece: Piece) -> NDArray[np.float64]:
    return gramian(piece.rows, dtype=np.float64)


def _axes(gramians: list[NDArray[np.float64]], count: int, is_whitening: bool) -> Matrix:
    """Sum the blocks' Gramians, and return the top `count` eigenvectors as columns, padded with
    zeros. If `is_whitening`, each is divided by the square root of its eigenvalue."""
    values, axes = np.linalg.eigh(np.sum(gramians, axis=0))
    if is_whitening:
        axes = axes / np.sqrt(np.maximum(values, 0) + 1e-6 * values[-1] + 1e-30)
    return np.pad(axes[:, -count:], ((0, 0), (0, max(0, count - len(axes))))).astype(np.float32)
