"""The directions in which a side's matrix is largest."""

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
    """As the columns of a task's argument, with zeros for any that are lacking. If `is_whitening`,
    they are scaled to make the matrix's columns orthonormal."""
    gramians = to_be_summed(blocks.runner, blocks.map(_gramian, each(pieces)))
    return result_of(blocks.runner.task(_axes, gramians, count, is_whitening, home=0))


def _gramian(piece: Piece) -> NDArray[np.float64]:
    return gramian(piece.rows, dtype=np.float64)


def _axes(gramians: list[NDArray[np.float64]], count: int, is_whitening: bool) -> Matrix:
    values, axes = np.linalg.eigh(np.sum(gramians, axis=0))
    if is_whitening:
        axes = axes / np.sqrt(np.maximum(values, 0) + 1e-6 * values[-1] + 1e-30)
    return np.pad(axes[:, -count:], ((0, 0), (0, max(0, count - len(axes))))).astype(np.float32)
