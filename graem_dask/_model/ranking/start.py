"""Initialises a ranking model's factors, and moves them between the trial rank and the full
rank."""

from dataclasses import replace

import numpy as np

from graem_dask._cluster.blocks import Piece, each
from graem_dask._kernels.keys import normal, stream
from graem_dask._model.data.axes import leading_axes
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import BlockNodes, Problem
from graem_dask._sides import SIDES

TRIAL_RANK = 128  # the highest rank at which trials with no graph, and the gain's fits, run


def projected_to_rank(factors: Factors, rank: int) -> Factors:
    """Project both sides onto the item factors' top `rank` principal axes, if they have more."""
    problem = factors.problem
    if problem.rank <= rank:
        return factors
    axes = leading_axes(problem.sides["item"], factors.pieces["item"], rank)
    return replace(factors, problem=replace(problem, columns=rank)).rotated(axes)


def padded_to_rank(narrower: Factors | None, problem: Problem) -> Factors:
    """Pad lower-rank factors to the problem's rank, with zeros for the users and noise for the
    items. Given None, this is the random initialisation."""
    pieces = {}
    for side in SIDES:
        blocks, old = problem.sides[side], each(narrower.pieces[side] if narrower else None)
        key = stream(problem.seed, "start") if side == "item" else None
        pieces[side] = blocks.map(_grow, old, blocks.nodes, problem.columns, key)
    return Factors.of(problem, pieces)


def _grow(old: Piece | None, nodes: BlockNodes, columns: int, key: np.uint64 | None) -> Piece:
    """Return a block with `columns` columns: first those of `old`, and then Gaussian noise from the
    random stream `key`, or zeros if that is None."""
    if key is None:
        rows = np.zeros((len(nodes.span), columns), np.float32)
    else:
        rows = normal(nodes.keys, columns, key)
        rows *= np.float32(columns**-0.5)
    if old is not None:
        kept = old.rows.shape[1]
        if key is not None:  # rare items have short vectors, and noise must not drown them
            rows *= np.linalg.norm(old.rows, axis=1, keepdims=True)
        rows[:, :kept] = old.rows
    return Piece(rows)
