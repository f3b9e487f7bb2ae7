"""Running posterior means and variances, so that memory does not grow with the samples.

Both sides' factors can rotate together without changing a prediction, and an average of rotating
samples shrinks towards zero. So each sample is first aligned with the running mean, by orthogonal
Procrustes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, each
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.sums import fetch_sum
from graem_dask._kernels.jit import Matrix
from graem_dask._model.bayes.chain import LEVEL_SHAPES, Chain
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Problem
from graem_dask._model.descent.balance import Square
from graem_dask._model.output.outcome import Extras
from graem_dask._sides import SIDES, Side, other_side
from graem_dask._store.arrays import Array


@dataclass(frozen=True)
class Average:
    """Running means and variances of the `count` Gibbs samples seen so far."""

    count: int = 0
    # By kind and side. The kinds: mean, variance, term, and noise, the mean of 1 / a row's level.
    matrices: dict[tuple[str, Side], Pieces] = field(default_factory=dict)
    constants: dict[str, Array] = field(default_factory=dict)

    def refs(self) -> Iterator[Ref[Any]]:
        """Yield the task results that must stay in the workers' memory."""
        for pieces in self.matrices.values():
            yield from pieces

    def factors(self, problem: Problem, kind: str = "mean") -> Factors:
        """Return both sides' posterior means, or their variances if `kind` is "variance"."""
        return Factors.of(problem, {side: self.matrices[kind, side] for side in SIDES})

    def for_storage(self, problem: Problem) -> tuple[dict[Side, Array], Extras]:
        """Return each side's cold-start row (its prior mean), and the other arrays to store.

        Those are the variances, the rated-items terms, the rows' noise and the priors' parameters.
        """
        matrices, constants = {"variance": self.factors(problem, "variance")}, dict(self.constants)
        if ("term", "user") in self.matrices:  # a side's term has a row for each node of the other
            terms = {other_side(side): self.matrices["term", side] for side in SIDES}
            matrices["rated_term"] = Factors.of(problem, terms)
        for side in SIDES:
            constants |= self._unknown_variances(problem, side)
        unknown = {side: constants.pop(f"{side}/prior/mean").astype(np.float32) for side in SIDES}
        noise = {side: self.matrices["noise", side] for side in SIDES}
        return unknown, Extras(matrices, {"variance/noise": noise}, constants)

    def _unknown_variances(self, problem: Problem, side: Side) -> dict[str, Array]:
        """Return the variances to store for a cold-start id, by their stored names.

        Such an id could be any node, so each column has its total variance over all nodes, and the
        noise multiplier is the prior's mean of `1 / level`.
        """
        mean, variance = (each(self.matrices[kind, side]) for kind in ("mean", "variance"))
        sums = fetch_sum(problem.runner, problem.sides[side].map(_moments, mean, variance))
        first, second = sums / problem.dataset.nodes(side)
        spread, shape = (second - first**2).clip(0), LEVEL_SHAPES[side]
        return {
            f"{side}/unknown/variance/factors": spread[None, : problem.rank],
            f"{side}/unknown/variance/bias": spread[problem.rank :].sum(keepdims=True),
            f"{side}/unknown/variance/noise": np.array([shape / (shape - 1)]),
        }

    def describe_cross_products(self, chain: Chain) -> list[Ref[Square]]:
        """Describe tasks for each block's part of `sample^T mean`; none before the first sample.

        `with_sample` takes their sum, and finds from it the rotation that aligns the sample.
        """
        return [
            product
            for side, blocks in chain.problem.sides.items()
            if (means := self.matrices.get(("mean", side)))
            for product in blocks.map(_cross_product, each(chain.factors.pieces[side]), each(means))
        ]

    def with_sample(self, chain: Chain, cross_product: Square | None) -> "Average":
        """Return the average with the chain's current sample added.

        The sample is first rotated onto the running mean. `cross_product` is `sample^T mean`, or
        None for the first sample.
        """
        problem, share = chain.problem, 1 / (self.count + 1)
        rotation = np.eye(problem.columns, dtype=np.float32)
        if cross_product is not None:
            left, _, right = np.linalg.svd(cross_product[: problem.rank, : problem.rank])
            rotation[: problem.rank, : problem.rank] = left @ right

        def previous(kind: str, side: Side) -> Piece | None:
            return each(self.matrices.get((kind, side)))

        update = rotation, share
        matrices, drawn = {}, {"noise": np.array([1 / chain.precision])}
        for side, prior in chain.learnt.items():
            blocks, sample = problem.sides[side], each(chain.factors.pieces[side])
            mean, variance = previous("mean", side), previous("variance", side)
            matrices["mean", side] = blocks.map(_mean, sample, *update, mean)
            matrices["variance", side] = blocks.map(_variance, sample, *update, mean, variance)
            matrices["noise", side] = blocks.map(_noise, sample, share, previous("noise", side))
            if side in chain.terms:
                others, term = problem.sides[other_side(side)], each(chain.terms[side].values)
                matrices["term", side] = others.map(_mean, term, *update, previous("term", side))
            drawn[f"{side}/prior/mean"] = prior.mean @ rotation
            drawn[f"{side}/prior/ridge"] = rotation.T * prior.ridge @ rotation
            drawn[f"{side}/prior/graph_weight"] = rotation.T * prior.weight @ rotation
        constants = {
            name: share * new + (1 - share) * self.constants.get(name, 0)
            for name, new in drawn.items()
        }
        return replace(self, count=self.count + 1, matrices=matrices, constants=constants)


def _moments(mean: Piece, variance: Piece) -> Array:
    """Return a block's column sums of `E[x]` and of `E[x^2]`, as two rows."""
    parts = mean.rows, mean.rows**2 + variance.rows
    return np.array([part.sum(axis=0, dtype=np.float64) for part in parts])


def _cross_product(sample: Piece, mean: Piece) -> Square:
    return (sample.rows.T @ mean.rows).astype(np.float64)


def _mean(sample: Piece, rotation: Matrix, share: float, mean: Piece | None) -> Piece:
    """Return a block's running mean, updated with the rotated sample. `share` is 1 / count."""
    rotated: Any = sample.rows @ rotation
    return Piece(rotated if mean is None else mean.rows + np.float32(share) * (rotated - mean.rows))


def _variance(
    sample: Piece, rotation: Matrix, share: float, mean: Piece | None, variance: Piece | None
) -> Piece:
    """Return a block's running variance, updated with the rotated sample by Welford's method.

    `mean` and `variance` are those before this sample, and None if it is the first.
    """
    if mean is None or variance is None:
        return Piece(np.zeros_like(sample.rows))
    step = np.float32(share)
    return Piece((1 - step) * (variance.rows + step * (sample.rows @ rotation - mean.rows) ** 2))


def _noise(sample: Piece, share: float, mean: Piece | None) -> Piece:
    """Return the running mean of each row's noise variance multiplier, `1 / level`, updated."""
    assert sample.root_levels is not None
    noise: Any = sample.root_levels[:, None] ** -2
    return Piece(noise if mean is None else mean.rows + np.float32(share) * (noise - mean.rows))
