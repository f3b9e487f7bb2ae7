"""Fold-in for a model that was fitted by Gibbs sampling: each node's posterior mean, with a noise
precision of its own.

The stored prior is an average over rotated samples, so its ridge R and graph weight W are full
matrices. The half-step takes diagonal ones, so it works in the basis that makes both diagonal.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece
from graem_dask._ids.arrays import UNKNOWN
from graem_dask._kernels.dense import pair_products
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.lists import select_columns
from graem_dask._kernels.rows import Solved
from graem_dask._kernels.sparse import as_rows
from graem_dask._model.bayes.chain import LEVEL_SHAPES
from graem_dask._model.system.cholesky_solver import relax
from graem_dask._model.system.loss import BlockLoss
from graem_dask._model.system.prior import BlockPrior
from graem_dask._scoring.batches import pattern
from graem_dask._serve.folding.relaxation import FoldIn, NormalEquations, as_table, jacobi_solve
from graem_dask._sides import other_side
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel

_LEVEL_ROUNDS = 4


def posterior_means(folding: FoldIn) -> Matrix:
    """Return the posterior mean of each folded node's vector, with any bias last.

    It alternates, a fixed number of times, between solving for the vectors and updating each node's
    level: its multiple of the noise precision, which has a Gamma prior.
    """
    model, ratings, others = folding.model, folding.ratings, folding.opposite_side
    prior, neighbours, basis = _diagonal_prior(folding)
    design = others.vectors(folding.rated)
    design[:, -1] = 1
    table = as_table(design[:, : folding.columns] @ basis)
    targets = model.scaling.standardise(ratings.data) - others.bias[ratings.indices]
    noise = _noise(folding)
    counts, shape = np.diff(ratings.indptr), LEVEL_SHAPES[folding.side]
    levels = np.ones(len(counts))
    for _ in range(_LEVEL_ROUNDS):
        weights = np.repeat(levels, counts) / noise
        loss = BlockLoss(folding.block(targets, weights), True, table, biased=False)
        solved = _solve_with_cholesky(loss, prior, neighbours)
        levels = (shape + counts / 2) / (shape + _expected_errors(loss, prior, solved) / levels / 2)
    return solved.solution @ basis.T


def posterior_equations(folding: FoldIn) -> NormalEquations:
    """Return the matrices for nodes whose noise is at the usual level."""
    (prior, _, basis), offsets = _diagonal_prior(folding), None
    if folding.model.has("item", "rated_term/factors"):
        each_item = sp.eye_array(folding.ratings.shape[1], format="csr")[folding.rated]
        offsets = np.linalg.solve(basis, _rated_term(folding.model, each_item)[:, : len(basis)].T).T
    return NormalEquations(folding.weights / _noise(folding), prior.diagonal(), basis, offsets)


def _noise(folding: FoldIn) -> Array:
    """Return each rating's noise variance, before the folded node's own level."""
    levels = folding.model.array(other_side(folding.side), "variance/noise")
    return folding.model.group.array("noise").read()[0] * levels.take(folding.ratings.indices)


def _diagonal_prior(folding: FoldIn) -> tuple[BlockPrior, Matrix, Array]:
    """Diagonalise the stored prior by a generalised eigendecomposition: the basis T makes `T^T R T`
    the identity and `T^T W T` diagonal, for the ridge R and the graph weight W.

    With `x = T y`, return the prior on y, the neighbours' y minus their offsets, and T.
    """
    model, side, nodes, columns = folding.model, folding.side, folding.this_side, folding.columns
    ridge, weight = (model.array(side, f"prior/{n}").read() for n in ("ridge", "graph_weight"))
    weights, basis = scipy.linalg.eigh(weight.astype(float), ridge.astype(float))

    def in_basis(rows: Array) -> Any:
        return (rows[:, :columns] @ ridge @ basis).astype(np.float32)

    offsets = np.zeros((folding.ratings.shape[0], columns))
    neighbours = nodes.vectors(folding.neighbours)
    if side == "user" and model.has("item", "rated_term/factors"):  # no item's raters are stored
        offsets = _rated_term(model, folding.ratings)
        if len(neighbours):
            rated = folding.predictor.rated[folding.neighbours]
            neighbours = neighbours - _rated_term(model, rated)
    prior = BlockPrior(
        ridge=np.ones(columns, np.float32),
        weight=weights.clip(0).astype(np.float32),
        graph=as_rows(folding.normalised_graph()),
        mean=in_basis(nodes.vectors([UNKNOWN]))[0],
        offsets=Piece(in_basis(offsets)),
    )
    return prior, in_basis(neighbours), basis


def _solve_with_cholesky(loss: BlockLoss, prior: BlockPrior, neighbours: Matrix) -> Solved:
    """Run `jacobi_solve`, and return its last solution with the Cholesky factors of the rows'
    posterior precisions."""
    last: list[Solved] = []

    def solve(current: BlockPrior, start: Matrix) -> Matrix:
        last[:] = [relax(loss, current, keep_cholesky=True).solved]
        return last[0].solution

    jacobi_solve(prior, neighbours, solve)
    return last[0]


def _expected_errors(loss: BlockLoss, prior: BlockPrior, solved: Solved) -> Array:
    """Return each row's expected weighted squared error under its posterior: the error at the mean,
    plus `trace(G D^-1)` for the ratings' Gramian G and the posterior precision D."""
    assert solved.cholesky is not None
    assert loss.ratings.weights is not None
    rows, (count, columns) = loss.rows, solved.solution.shape
    owners = rows.owners()
    predictions = pair_products(solved.solution, owners, loss.other[:, :columns], rows.indices)
    errors = rows.values - predictions
    spread = columns - (prior.diagonal() * solved.cholesky.inverse_diagonals(count, columns)).sum(1)
    return np.bincount(owners, loss.ratings.weights * errors**2, count) + spread


def _rated_term(model: StoredModel, rated: sp.csr_array) -> Array:
    """Return each user's rated-items term, as in SVD++: the sum of their rated items' implicit
    vectors, over the square root of their number. The bias is the last column."""
    items = np.unique(rated.indices)
    parts = [model.array("item", f"rated_term/{name}").take(items) for name in ("factors", "bias")]
    sums = pattern(select_columns(rated, items)) @ np.column_stack(parts)
    return sums / np.maximum(np.diff(rated.indptr), 1)[:, None] ** 0.5
