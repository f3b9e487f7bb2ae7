"""The posterior, summarised as the chain runs, so that memory does not grow with the samples.

Factors can turn together without changing a prediction, and an average over turning samples
shrinks. So each sample is first turned to face the average so far.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, each, map_blocks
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
    count: int = 0
    # By kind and side. The kinds: mean, variance, term, and noise, the mean of 1 / a row's level.
    matrices: dict[tuple[str, Side], Pieces] = field(default_factory=dict)
    constants: dict[str, Array] = field(default_factory=dict)

    def refs(self) -> Iterator[Ref[Any]]:
        for pieces in self.matrices.values():
            yield from pieces

    def factors(self, problem: Problem, kind: str = "mean") -> Factors:
        return Factors.of(problem, {side: self.matrices[kind, side] for side in SIDES})

    def for_storage(self, problem: Problem) -> tuple[dict[Side, Array], Extras]:
        """Return the rows for unknown ids, and what is stored beside the means."""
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
        """An unknown id could be any node: it varies as they all do, and has the prior's noise."""
        mean, variance = (each(self.matrices[kind, side]) for kind in ("mean", "variance"))
        sums = fetch_sum(problem.runner, problem.sides[side].map(_moments, mean, variance))
        first, second = sums / problem.dataset.nodes(side)
        spread, shape = (second - first**2).clip(0), LEVEL_SHAPES[side]
        return {
            f"{side}/unknown/variance/factors": spread[None, : problem.rank],
            f"{side}/unknown/variance/bias": spread[problem.rank :].sum(keepdims=True),
            f"{side}/unknown/variance/noise": np.array([shape / (shape - 1)]),
        }

    def describe_facing(self, chain: Chain) -> list[Ref[Square]]:
        """The blocks' shares of `sample^T average`, whose sum is for `with_sample`."""
        return [
            share
            for side in SIDES
            if (means := self.matrices.get(("mean", side)))
            for share in map_blocks(
                chain.problem.runner,
                len(means),
                _cross,
                each(chain.factors.pieces[side]),
                each(means),
            )
        ]

    def with_sample(self, chain: Chain, facing: Square | None) -> "Average":
        problem, runner, share = chain.problem, chain.problem.runner, 1 / (self.count + 1)
        turn = np.eye(problem.columns, dtype=np.float32)
        if facing is not None:
            left, _, right = np.linalg.svd(facing[: problem.rank, : problem.rank])
            turn[: problem.rank, : problem.rank] = left @ right

        def before(kind: str, side: Side) -> Piece | None:
            return each(self.matrices.get((kind, side)))

        def averaged(sample: Pieces, kind: str, side: Side) -> Pieces:
            return map_blocks(
                runner, len(sample), _mean, each(sample), turn, share, before(kind, side)
            )

        matrices, now = {}, {"noise": np.array([1 / chain.precision])}
        for side, own in chain.learnt.items():
            pieces = chain.factors.pieces[side]
            count, sample, means = len(pieces), each(pieces), before("mean", side)
            matrices["mean", side] = averaged(pieces, "mean", side)
            matrices["variance", side] = map_blocks(
                runner, count, _variance, sample, turn, share, means, before("variance", side)
            )
            matrices["noise", side] = map_blocks(
                runner, count, _noise, sample, share, before("noise", side)
            )
            if side in chain.terms:
                matrices["term", side] = averaged(chain.terms[side].values, "term", side)
            now[f"{side}/prior/mean"] = own.mean @ turn
            now[f"{side}/prior/ridge"] = turn.T * own.ridge @ turn
            now[f"{side}/prior/graph_weight"] = turn.T * own.weight @ turn
        constants = {
            name: share * new + (1 - share) * self.constants.get(name, 0)
            for name, new in now.items()
        }
        return replace(self, count=self.count + 1, matrices=matrices, constants=constants)


def _moments(mean: Piece, variance: Piece) -> Array:
    parts = mean.rows, mean.rows**2 + variance.rows
    return np.array([part.sum(axis=0, dtype=np.float64) for part in parts])


def _cross(sample: Piece, mean: Piece) -> Square:
    return (sample.rows.T @ mean.rows).astype(np.float64)


def _mean(sample: Piece, turn: Matrix, share: float, mean: Piece | None) -> Piece:
    turned: Any = sample.rows @ turn
    return Piece(turned if mean is None else mean.rows + np.float32(share) * (turned - mean.rows))


def _variance(
    sample: Piece, turn: Matrix, share: float, mean: Piece | None, variance: Piece | None
) -> Piece:
    if mean is None or variance is None:
        return Piece(np.zeros_like(sample.rows))
    weight = np.float32(share)
    return Piece((1 - weight) * (variance.rows + weight * (sample.rows @ turn - mean.rows) ** 2))


def _noise(sample: Piece, share: float, mean: Piece | None) -> Piece:
    assert sample.root_levels is not None
    noise: Any = sample.root_levels[:, None] ** -2
    return Piece(noise if mean is None else mean.rows + np.float32(share) * (noise - mean.rows))
