"""Factors less their mean. Raw ones share one large direction, so any two would look alike."""

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import Piece, Pieces, each
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.sums import added, to_be_summed
from graem_dask._kernels.jit import Vector
from graem_dask._model.data.problem import SideBlocks
from graem_dask._model.data.ratings import Counts


def mean_of_rated(blocks: SideBlocks, pieces: Pieces) -> Ref[Vector]:
    """Describe a task for the mean of the rows that have training ratings."""
    sums = blocks.map(_rated_sums, each(pieces), each(blocks.counts))
    return blocks.runner.task(_mean, to_be_summed(blocks.runner, sums), home=0)


def centred(blocks: SideBlocks, pieces: Pieces) -> Pieces:
    """Subtract the mean of the rated rows from each row.

    A node without ratings becomes zero: it has nothing to judge an edge by.
    """
    mean = result_of(mean_of_rated(blocks, pieces))
    return blocks.map(_centre, each(pieces), each(blocks.counts), mean)


def _centre(piece: Piece, counts: Counts, mean: Vector) -> Piece:
    """Subtract `mean` from a block's rows, and zero those with no training ratings."""
    return Piece((piece.rows - mean) * (counts.training > 0)[:, None])


def _rated_sums(piece: Piece, counts: Counts) -> tuple[NDArray[np.float64], int]:
    """Return the sum of a block's rows that have training ratings, and their count."""
    rated = counts.training > 0
    return piece.rows[rated].sum(axis=0, dtype=np.float64), int(rated.sum())


def _mean(sums: list[tuple[NDArray[np.float64], int]]) -> Vector:
    """Return the mean row, from each block's sum and count."""
    total, count = added(sums)
    return (total / max(1, count)).astype(np.float32)
