"""A coordinate search on the logarithms of the L2 regularisation (ridge) and the graph weight.

A few probes, far apart, pick a basin, and steps then walk down it. Each trial is warm-started, and
ends as soon as it has clearly won or lost. On large data the search is *online*: it is one fit,
whose hyperparameters change between sweeps.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import partial

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs
from graem_dask._model.descent.measures import Measures
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import (
    Fitted,
    Stop,
    Trainer,
    after,
    converged,
    score_of,
    until_score_settles,
)
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._scores import Score

Move = tuple[float, float]  # doublings of the ridge and of the graph weight
RIDGE: Move = (1, 0)
WEIGHT: Move = (0, 1)
BOTH: Move = (1, 1)
# Both penalties shrink the factors, so the best values lie in a valley where they trade off.
TRADE: Move = (-1, 1)

_PATIENCE = 4  # sweeps that a trial may need, at its present pace, to win
_MOST_TRIALS, _MOST_COLD_SWEEPS = 40, 30
_LEAST_ONLINE_GAIN, _MOST_WARM_UP_SWEEPS = 5e-4, 12
_UNSETTLED, _SETTLED = 0.01, 0.003  # relative changes of the held-out score in one sweep
_REACH = 2**8  # how many times larger or smaller than `usual` a hyperparameter may become


@dataclass(frozen=True)
class Effort:
    """How finely the search steps, and how many sweeps it spends on a trial."""

    step_sizes: tuple[float, ...]  # in doublings
    least_gain: float  # as a share of the held-out score
    least_probe_sweeps: int
    most_sweeps: int
    is_online: bool = False  # a trial is one sweep, if no column has collapsed


THOROUGH = Effort((1, 0.5), 2e-4, 5, 12)
# With many ratings, sweeps are expensive and fine tuning matters little.
QUICK = Effort((1,), 1e-3, 3, 8, is_online=True)


@dataclass
class CoordinateSearch:
    objective: Objective
    trainer: Trainer
    graphs: Graphs
    usual: Hyperparameters  # typical values, which bound the search
    effort: Effort
    signs: Sequence[int]  # the directions in which each move is tried: 1 up, -1 down
    tried: list[Hyperparameters] = field(default_factory=list)

    def run(
        self, factors: Factors, probes: Sequence[Hyperparameters], moves: list[Move], cold: bool
    ) -> Fitted:
        """Return the fit with the best held-out score that the search finds.

        It fits the first of `probes`, tries the others, and then steps along each of `moves` until
        none helps. An online search skips the other probes, and spends one sweep on each step.
        `cold` says that `factors` are random.
        """
        if cold or self.effort.is_online:
            # From random factors, the held-out score can stall for many sweeps before it moves.
            warm_up = _has_warmed_up if self.effort.is_online else has_roughly_converged
            self.tried.append(probes[0])
            best = self._descend(factors, probes[0], warm_up if cold else after(2))
        else:
            best = self._trial(factors, probes[0], None)
        if self.effort.is_online and not best.sweeps[-1].has_dead_columns:
            best = self._tune_online(best, moves)
            return self._retune_if_unsettled(best, moves) if cold else best
        for probe in probes[1:]:
            if not self._has_tried(probe):
                least_sweeps = self.effort.least_probe_sweeps
                trial = self._trial(best.factors, probe, score_of(best), least_sweeps)
                best = trial if trial.beats(best) else best
        for size in self.effort.step_sizes:
            before = None
            while best is not before:
                before = best
                for move in moves:
                    best = self._line_search(best, (size * move[0], size * move[1]))
        return best

    def _tune_online(self, best: Fitted, moves: list[Move]) -> Fitted:
        """Step along each move with one ALS sweep for each step, and return the best fit. A step is
        accepted if it improves the held-out score by more than another sweep alone would have."""
        before, now = (score_of(sweep).value for sweep in best.sweeps[-2:])
        drift = max(0, 1 - now / before) / 2
        for move in moves:
            for sign in self._online_signs(move):
                start, is_flat = best, False
                while candidate := self._step(best.hyper, (sign * move[0], sign * move[1])):
                    self.tried.append(candidate)
                    trial = self._descend(best.factors, candidate, after(1))
                    is_flat = score_of(trial).is_near(score_of(best), _LEAST_ONLINE_GAIN)
                    goal = score_of(best).improved_by(_LEAST_ONLINE_GAIN + drift)
                    if not score_of(trial).beats(goal):
                        break
                    best, drift = trial, drift / 2
                if best is not start or is_flat:  # the other way would gain nothing
                    break
        return best

    def _online_signs(self, move: Move) -> Sequence[int]:
        """Return the directions in which the online search tries `move`, in order. The ridge starts
        high, and should fall as the factors take shape and as a graph is added, so down comes
        first."""
        if move == TRADE:
            return (1,) if -1 in self.signs else ()
        return self.signs[::-1] if move == RIDGE else self.signs

    def _retune_if_unsettled(self, best: Fitted, moves: list[Move]) -> Fitted:
        """Run one more sweep. If the held-out score is still moving, let it settle and tune again,
        since on sparse data early factors reject a ridge that suits them later."""
        later = self._descend(best.factors, best.hyper, after(1))
        if score_of(later).is_near(score_of(best), _UNSETTLED):
            return later
        stop = until_score_settles(later.score, _SETTLED)
        formed = self._descend(later.factors, later.hyper, stop)
        self.tried[:] = [formed.hyper]
        return self._tune_online(replace(formed, sweeps=[*later.sweeps, *formed.sweeps]), moves)

    def _line_search(self, best: Fitted, move: Move) -> Fitted:
        """Step along `move`, and then against it, for as long as the held-out score improves.
        Return the best fit."""
        for sign in self.signs:
            while candidate := self._step(best.hyper, (sign * move[0], sign * move[1])):
                goal = score_of(best).improved_by(self.effort.least_gain)
                trial = self._trial(best.factors, candidate, goal)
                if not score_of(trial).beats(goal):
                    break
                best = trial
        return best

    def _step(self, hyper: Hyperparameters, move: Move) -> Hyperparameters | None:
        """Return the hyperparameters after `move`, or None if they were tried already, are out of
        bounds, or the budget of trials is spent."""
        candidate = Hyperparameters(hyper.ridge * 2 ** move[0], hyper.graph_weight * 2 ** move[1])
        settings = zip(astuple(candidate), astuple(self.usual), move, strict=True)
        within = all(
            1 / _REACH <= new / usual <= _REACH for new, usual, step in settings if step and new
        )
        is_open = within and not self._has_tried(candidate) and len(self.tried) < _MOST_TRIALS
        return candidate if is_open else None

    def _has_tried(self, hyper: Hyperparameters) -> bool:
        return any(all(map(math.isclose, astuple(hyper), astuple(old))) for old in self.tried)

    def _trial(
        self, factors: Factors, hyper: Hyperparameters, goal: Score | None, least: int = 2
    ) -> Fitted:
        """Fit at `hyper`, from `factors` plus noise, for at least `least` sweeps, until the
        held-out score settles or clearly cannot reach `goal`."""
        self.tried.append(hyper)
        perturbed = factors.perturbed("trial", len(self.tried))
        return self._descend(perturbed, hyper, partial(_is_trial_decided, self.effort, goal, least))

    def _descend(self, factors: Factors, hyper: Hyperparameters, stop: Stop) -> Fitted:
        system = self.objective.system(hyper, self.graphs)
        return self.trainer.run_sweeps(factors, system, "search", stop)


def _has_warmed_up(measures: list[Measures]) -> bool:
    """Return whether a fit from random factors has converged enough for the online search, whose
    own sweeps continue it."""
    return converged(measures, tolerance=2e-3) or len(measures) >= _MOST_WARM_UP_SWEEPS


def has_roughly_converged(measures: list[Measures]) -> bool:
    """Return whether a fit from random factors has roughly converged, or used up its sweeps."""
    return converged(measures, tolerance=1e-3) or len(measures) >= _MOST_COLD_SWEEPS


def _is_trial_decided(
    effort: Effort, goal: Score | None, least_sweeps: int, measures: list[Measures]
) -> bool:
    """Return whether a trial can stop: its held-out score has settled, will not reach `goal` at its
    present pace, or has had the most sweeps allowed."""
    if len(measures) < least_sweeps:
        return False
    before, now = map(score_of, measures[-2:])
    gain = before.cost - now.cost
    settled = abs(gain) <= effort.least_gain * now.value
    hopeless = goal is not None and now.cost - goal.cost > _PATIENCE * max(gain, 0)
    return settled or hopeless or len(measures) >= effort.most_sweeps
