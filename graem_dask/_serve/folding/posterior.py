"""Fold-in for a sampled model: each node's posterior mean, with a noise level of their own.

The stored prior is an average over samples that were turned, so its ridge R and graph weight W are
full matrices. The half-step takes diagonal ones, so it works in the basis where both are.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece
from graem_dask._kernels.dense import pair_products
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.lists import some_columns
from graem_dask._kernels.rows import Solved
from graem_dask._kernels.sparse import as_rows
from graem_dask._model.bayes.chain import LEVEL_SHAPES
from graem_dask._model.system.cholesky_solver import relax
from graem_dask._model.system.loss import BlockLoss
from graem_dask._model.system.prior import BlockPrior
from graem_dask._scoring.terms import pattern
from graem_dask._serve.folding.relaxation import FoldIn, as_table, settle
from graem_dask._sides import other_side
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN

_LEVEL_ROUNDS = 4


def posterior_means(folding: FoldIn) -> Matrix:
    model, ratings, others = folding.model, folding.ratings, folding.others
    prior, neighbours, basis = _diagonal_prior(folding)
    design = others.vectors(folding.rated)
    design[:, -1] = 1
    table = as_table(design[:, : folding.columns] @ basis)
    targets = model.scaling.standardise(ratings.data) - others.bias[ratings.indices]
    their_noise = model.array(other_side(folding.side), "variance/noise").take(ratings.indices)
    noise = model.group.array("noise").read()[0] * their_noise
    counts, shape = np.diff(ratings.indptr), LEVEL_SHAPES[folding.side]
    levels = np.ones(len(counts))
    for _ in range(_LEVEL_ROUNDS):
        weights = np.repeat(levels, counts) / noise
        loss = BlockLoss(folding.block(targets, weights), True, table, biased=False)
        solved = _settled(loss, prior, neighbours)
        levels = (shape + counts / 2) / (shape + _expected_errors(loss, prior, solved) / levels / 2)
    return solved.solution @ basis.T


def _diagonal_prior(folding: FoldIn) -> tuple[BlockPrior, Matrix, Array]:
    """Return the prior on y, the neighbours' y less their offsets, and the basis T with `x = T y`.
    It makes `T^T R T` the identity."""
    model, side, own, columns = folding.model, folding.side, folding.own, folding.columns
    ridge, weight = (model.array(side, f"prior/{n}").read() for n in ("ridge", "graph_weight"))
    weights, basis = scipy.linalg.eigh(weight.astype(float), ridge.astype(float))

    def in_basis(rows: Array) -> Any:
        return (rows[:, :columns] @ ridge @ basis).astype(np.float32)

    offsets = np.zeros((folding.ratings.shape[0], columns))
    neighbours = own.vectors(folding.neighbours)
    if side == "user" and model.has("item", "rated_term/factors"):  # no item's raters are stored
        offsets = _offsets(model, folding.ratings)
        if len(neighbours):
            neighbours = neighbours - _offsets(model, folding.predictor.rated[folding.neighbours])
    prior = BlockPrior(
        ridge=np.ones(columns, np.float32),
        weight=weights.clip(0).astype(np.float32),
        graph=as_rows(folding.normalised_graph()),
        mean=in_basis(own.vectors([UNKNOWN]))[0],
        offsets=Piece(in_basis(offsets)),
    )
    return prior, in_basis(neighbours), basis


def _settled(loss: BlockLoss, prior: BlockPrior, neighbours: Matrix) -> Solved:
    last: list[Solved] = []

    def solve(now: BlockPrior, start: Matrix) -> Matrix:
        last[:] = [relax(loss, now, keep_cholesky=True).solved]
        return last[0].solution

    settle(prior, neighbours, solve)
    return last[0]


def _expected_errors(loss: BlockLoss, prior: BlockPrior, solved: Solved) -> Array:
    """Each row's weighted squared error, and `trace(G D^-1)`, which the posterior's spread adds."""
    assert solved.cholesky is not None
    assert loss.ratings.weights is not None
    rows, (count, columns) = loss.rows, solved.solution.shape
    owners = rows.owners()
    errors = rows.values - pair_products(
        solved.solution, owners, loss.other[:, :columns], rows.indices
    )
    spread = columns - (prior.diagonal() * solved.cholesky.inverse_diagonals(count, columns)).sum(1)
    return np.bincount(owners, loss.ratings.weights * errors**2, count) + spread


def _offsets(model: StoredModel, rated: sp.csr_array) -> Array:
    """The rated-items term of users who rated these items, with the bias last."""
    items = np.unique(rated.indices)
    parts = [model.array("item", f"rated_term/{name}").take(items) for name in ("factors", "bias")]
    return (
        pattern(some_columns(rated, items))
        @ np.column_stack(parts)
        / np.maximum(np.diff(rated.indptr), 1)[:, None] ** 0.5
    )
