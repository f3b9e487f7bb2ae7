"""Takes a tenth of the ratings away from a whole fit, its search and last sweeps included."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.runner import Ref
from graem_dask._kernels.jit import Keys
from graem_dask._kernels.keys import pair_key
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import BlockNodes, Problem, RatingsBlock
from graem_dask._model.rating.loss import SquaredError
from graem_dask._scores import Score
from graem_dask._settings import SIDES, Side, other_side

BUCKETS = 10  # a hash of its two ids puts each rating in one


@dataclass(frozen=True)
class Validation:
    training: Problem
    _judged: Problem  # its users' held-out ratings are the buckets that were taken

    @staticmethod
    def of(problem: Problem, buckets: list[int]) -> "Validation":
        """Train on `buckets`, and judge on the others."""
        runner, trained = problem.runner, np.isin(range(BUCKETS), buckets)

        def chosen(side: Side, wanted: NDArray[np.bool_], judged: bool) -> list[Ref[RatingsBlock]]:
            blocks, other = problem.sides[side], problem.sides[other_side(side)]
            ratings, keys = each(blocks.ratings), each(other.keys)
            return blocks.map(_choose, ratings, blocks.nodes, keys, side, wanted, judged)

        def with_ratings(ratings: dict[Side, list[Ref[RatingsBlock]]]) -> Problem:
            counts = map_blocks(runner, len(ratings["user"]), _count, each(ratings["user"]))
            kept = [block for blocks in ratings.values() for block in blocks]
            total, held_out = np.sum(runner.fetch(counts, kept), axis=0).tolist()
            sides = {side: replace(problem.sides[side], ratings=ratings[side]) for side in ratings}
            return replace(problem, sides=problem.sides | sides, ratings=total, held_out=held_out)

        training = with_ratings({side: chosen(side, trained, False) for side in SIDES})
        return Validation(training, with_ratings({"user": chosen("user", ~trained, True)}))

    def score(self, factors: Factors) -> Score | None:
        return SquaredError(self._judged).held_out_score(Factors.of(self._judged, factors.pieces))


def _choose(
    block: RatingsBlock,
    nodes: BlockNodes,
    other_keys: Keys,
    side: Side,
    wanted: NDArray[np.bool_],
    judged: bool,
) -> RatingsBlock:
    ends = np.repeat(nodes.keys, np.diff(block.indptr)), other_keys[block.indices]
    kept = wanted[pair_key(*(ends if side == "user" else ends[::-1])) % np.uint64(BUCKETS)]
    before = np.append(0, np.cumsum(kept))
    indptr = before[block.indptr]
    splits = indptr[:-1] if judged else before[block.splits]
    weights = None if block.weights is None else block.weights[kept]
    return RatingsBlock(indptr, splits, block.indices[kept], block.targets[kept], weights)


def _count(block: RatingsBlock) -> tuple[int, int]:
    return len(block.indices), len(block.indices) - int(block.counts().sum())
