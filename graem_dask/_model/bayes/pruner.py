"""Prunes between stretches of burn-in, and takes the pruning back if held-out ratings object.

When most edges are contested, the chain learns too little from the graph for two groups to show
clearly. So once it stalls, a faint split is tried, and stands only if it plainly helps.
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
_STALLED = 0.01  # a stretch that improves the held-out score by less than this share
_GAIN_OF_FAINT_SPLIT = 0.02


class _Trial(NamedTuple):
    """Of the first split."""

    ends: int  # after this many stretches
    goal: Score | None  # the split is taken back if the score is then worse


@dataclass
class Pruner:
    method: Method
    trainer: Trainer
    prunings: Prunings = field(default_factory=dict)
    _scores: list[Score | None] = field(default_factory=list)  # of each stretch
    _trial: _Trial | None = None
    _refused: bool = False

    def carry_over(self, prunings: Prunings) -> None:
        """Go on from an earlier fit's edges. If it dropped some, its split has stood its trial."""
        self.prunings = prunings
        if any_changed(prunings):
            self._trial = _Trial(0, None)

    def pruned(
        self, chain: Chain, means: Factors, score: Score | None, stretches_left: int
    ) -> Chain:
        """`means` and `score` are those of the stretch that has just ended."""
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
        now, (earlier, score) = len(self._scores), [None, *self._scores][-2:]
        if self._trial and now == self._trial.ends:
            self._refused = bool(score and self._trial.goal and self._trial.goal.beats(score))
        stalled = bool(score and earlier and earlier.improved_by(_STALLED).beats(score))
        on_trial = self._trial is not None and now < self._trial.ends
        faint = on_trial or (self._trial is None and stalled and stretches_left >= _TRIAL_STRETCHES)
        find = mixture.find_faint_split if faint else mixture.find_split
        if self._refused or not self.method.drops_edges:
            find = mixture.find_nothing
        checkpoints, before = self.trainer.checkpoints, self.prunings
        self.prunings = {
            side: mixture.split(means, side, before.get(side), checkpoints, find) for side in sides
        }
        if self._trial is None and any_changed(self.prunings):
            is_faint = any(pruning.cutoff.faint for pruning in self.prunings.values())
            goal = score and score.improved_by(is_faint * _GAIN_OF_FAINT_SPLIT)
            self._trial = _Trial(now + _TRIAL_STRETCHES, goal)

    def _by_sign(self, chain: Chain, means: Factors, side: Side) -> Pruning:
        # The M-step works in units of the noise, and on the weights as they were given.
        problem, prior = chain.problem, chain.prior(side)
        normalised = chain.graphs[side].mean_degree * problem.dataset.nodes(side) / 2
        noise, per_weight = 1 / chain.precision, normalised / problem.dataset.edges[side].weight
        converted = Prior(
            prior.ridge * np.float32(noise), prior.weight * np.float32(noise * per_weight)
        )
        step = MStep(self.trainer, SquaredError(problem), noise**0.5, chain.sweeps)
        return step.run(means, side, converted, self.prunings.get(side))
