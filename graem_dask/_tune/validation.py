"""Keeps one fold of the ratings from a whole fit, its search and final sweeps included."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import each
from graem_dask._cluster.exchange import Numbering
from graem_dask._cluster.refs import Ref
from graem_dask._holdout import Holdout
from graem_dask._kernels.jit import Offsets
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.loading import with_ratings
from graem_dask._model.data.problem import BlockNodes, Problem, SideBlocks
from graem_dask._model.data.ratings import RatingsBlock
from graem_dask._model.output.outcome import Outcome
from graem_dask._model.plan import objective_of
from graem_dask._scores import Score
from graem_dask._sides import Side, other_side
from graem_dask._store.arrays import Array, StoredArray

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Validation:
    """A cross-validation split: a problem without one fold, and a problem that scores on it."""

    training: Problem
    _judged: Problem  # its held-out ratings are the fold that was taken

    @staticmethod
    def of(problem: Problem, fold: int) -> "Validation":
        """Split `problem` so as to validate on this fold, and train on the others."""
        holdout = Holdout("fold", fold, fold + 1)

        def rearranged(arrange: Callable[[RatingsBlock, Mask], RatingsBlock]) -> Problem:
            """Return `problem` with `arrange(block, training_mask)` applied to each block."""

            def ratings(side: Side, blocks: SideBlocks) -> list[Ref[RatingsBlock]]:
                keys = problem.dataset.keys(other_side(side)), blocks.others.numbering
                masks = blocks.map(
                    _training_mask, each(blocks.ratings), side, blocks.nodes, *keys, holdout
                )
                return blocks.map(arrange, each(blocks.ratings), each(masks))

            sides, counts = with_ratings(problem.sides, ratings)
            return replace(problem, sides=sides, counts=counts)

        return Validation(rearranged(_without_fold), rearranged(_with_fold_held_out))

    def score(self, outcome: Outcome) -> Score | None:
        """Return the fitted factors' RMSE or NDCG on the validation fold."""
        problem, hyper = self._judged, outcome.phase_settings.final
        graphs = problem.graphs() if problem.method.uses_graphs else {}
        loss = objective_of(problem).system(hyper, graphs).loss
        return loss.held_out_score(Factors.of(problem, outcome.final.pieces))


def _training_mask(
    block: RatingsBlock,
    side: Side,
    nodes: BlockNodes,
    keys: StoredArray,
    numbering: Numbering,
    holdout: Holdout,
) -> Mask:
    """Return a mask of the block's ratings that lie outside the held-out fold."""
    all_keys = nodes.keys, keys.take(numbering.nodes)
    return ~holdout.of_block(block.indptr, block.indices, *all_keys, side == "user")


def _without_fold(block: RatingsBlock, is_trained: Mask) -> RatingsBlock:
    """Return the CSR block with only the ratings that `is_trained` marks."""
    before = np.append(0, np.cumsum(is_trained))
    return _select(block, before[block.indptr], before[block.splits], is_trained)


def _with_fold_held_out(block: RatingsBlock, is_trained: Mask) -> RatingsBlock:
    """Return the CSR block with the fold's ratings moved to the held-out end of each row."""
    order = np.lexsort((~is_trained, block.training(with_held_out=True).owners()))
    trained = np.diff(np.append(0, np.cumsum(is_trained))[block.indptr])
    return _select(block, block.indptr, block.indptr[:-1] + trained, order)


def _select(block: RatingsBlock, indptr: Offsets, splits: Offsets, chosen: Array) -> RatingsBlock:
    """Return a block of the `chosen` entries. Each row's held-out part starts at `splits`."""
    weights = None if block.weights is None else block.weights[chosen]
    return RatingsBlock(indptr, splits, block.indices[chosen], block.targets[chosen], weights)
