"""Prunes edges between stretches of burn-in, and undoes that if the held-out score worsens.

A stretch is a run of sweeps between two prunings. When most edges are wrong, the chain learns too
little from the graph for their scores to form two clear groups. So once it stalls, a split of
overlapping ("faint") groups is tried, and is kept only if it plainly helps.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from graem_dask._model.bayes.chain import Chain
from graem_dask._model.bayes.graph import prior_graph
from graem_dask._model.data.factors import Factors
from graem_dask._model.descent.training import Trainer
from graem_dask._model.method import Method
from graem_dask._model.pruning import mixture
from graem_dask._model.pruning.kept import Pruning, Prunings, any_changed
from graem_dask._model.pruning.m_step import MStep
from graem_dask._model.rating.loss import SquaredError
from graem_dask._model.system.prior import Prior
from graem_dask._scores import Score
from graem_dask._sides import Side

_TRIAL_STRETCHES = 2
_STALL_THRESHOLD = 0.01  # a stretch that improves the score by a smaller share has stalled
_GAIN_OF_FAINT_SPLIT = 0.02


class _SplitTrial(NamedTuple):
    """The held-out test that the first split of the edges must pass."""

    ends: int  # the number of stretches after which it is judged
    goal: Score | None  # the split is undone if the held-out score is then worse


@dataclass
class Pruner:
    """Prunes the sampler's graphs during burn-in, and holds the latest result in `prunings`."""

    method: Method
    trainer: Trainer
    prunings: Prunings = field(default_factory=dict)
    _scores: list[Score | None] = field(default_factory=list)  # of each stretch
    _trial: _SplitTrial | None = None
    _is_rejected: bool = False

    def carry_over(self, prunings: Prunings) -> None:
        """Start from an earlier fit's pruning. If that dropped edges, it needs no further trial."""
        self.prunings = prunings
        if any_changed(prunings):
            self._trial = _SplitTrial(0, None)

    def pruned(
        self, chain: Chain, means: Factors, score: Score | None, stretches_left: int
    ) -> Chain:
        """Score and prune every graph again, and return the chain with the kept edges.

        `means` and `score` are the posterior means and held-out score of the stretch just ended.
        """
        self._scores.append(score)
        graphs = dict(chain.graphs)
        with self.trainer.m_step():
            if self.method.rule == "sign":
                self.prunings = {side: self._by_sign(chain, means, side) for side in graphs}
            else:
                self._by_mixture(means, list(graphs), stretches_left)
            for side, pruning in self.prunings.items():
                if pruning.changed:
                    graphs[side] = prior_graph(chain.problem, side, pruning.graph)
        return replace(chain, graphs=graphs)

    def _by_mixture(self, means: Factors, sides: list[Side], stretches_left: int) -> None:
        """Update `prunings` by a two-Gaussian split of the edges' cosine scores.

        The first split that drops edges starts a trial. If the held-out score misses its goal when
        that ends, all edges are restored for good. Overlapping groups are split only during the
        trial, or to start one when the chain has stalled.
        """
        stretch, (earlier, score) = len(self._scores), [None, *self._scores][-2:]
        if self._trial and stretch == self._trial.ends:
            self._is_rejected = bool(score and self._trial.goal and self._trial.goal.beats(score))
        stalled = bool(score and earlier and earlier.improved_by(_STALL_THRESHOLD).beats(score))
        on_trial = self._trial is not None and stretch < self._trial.ends
        faint = on_trial or (self._trial is None and stalled and stretches_left >= _TRIAL_STRETCHES)
        find = mixture.find_faint_split if faint else mixture.find_split
        if self._is_rejected or not self.method.drops_edges:
            find = mixture.find_nothing
        checkpoints, before = self.trainer.checkpoints, self.prunings
        self.prunings = {
            side: mixture.split(means, side, before.get(side), checkpoints, find) for side in sides
        }
        if self._trial is None and any_changed(self.prunings):
            is_faint = any(pruning.cutoff.faint for pruning in self.prunings.values())
            goal = score and score.improved_by(is_faint * _GAIN_OF_FAINT_SPLIT)
            self._trial = _SplitTrial(stretch + _TRIAL_STRETCHES, goal)

    def _by_sign(self, chain: Chain, means: Factors, side: Side) -> Pruning:
        """Prune a side's graph by the paper's M-step, under the chain's current prior."""
        # The M-step works in units of the noise, and on the weights as they were given.
        problem, prior = chain.problem, chain.prior(side)
        normalised = chain.graphs[side].mean_degree * problem.dataset.nodes(side) / 2
        noise, per_weight = 1 / chain.precision, normalised / problem.dataset.edges[side].weight
        converted = Prior(
            prior.ridge * np.float32(noise), prior.weight * np.float32(noise * per_weight)
        )
        step = MStep(self.trainer, SquaredError(problem), noise**0.5, chain.sweeps)
        return step.run(means, side, converted, self.prunings.get(side))
