"""Factors less their mean. Raw ones share one large direction, so any two would look alike."""

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.runner import Ref, result_of
from graem_dask._kernels.jit import Vector
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.ratings import Counts
from graem_dask._settings import Side


def mean_of_rated(factors: Factors, side: Side) -> Ref[Vector]:
    runner, blocks = factors.problem.runner, factors.problem.sides[side]
    own = each(factors.pieces[side]), each(blocks.counts)
    return runner.task(_mean, result_of(blocks.map(_rated_sums, *own)), home=0)


def _rated_sums(piece: Piece, counts: Counts) -> tuple[NDArray[np.float64], int]:
    rated = counts.training > 0
    return piece.rows[rated].sum(axis=0, dtype=np.float64), int(rated.sum())


def _mean(sums: list[tuple[NDArray[np.float64], int]]) -> Vector:
    totals, counts = zip(*sums, strict=True)
    return (np.sum(totals, axis=0) / max(1, sum(counts))).astype(np.float32)
