"""A pattern search on the logarithms of the ridge and the graph weight.

A few probes, far apart, pick a basin, and steps then walk down it. Each trial is warm-started, and
ends as soon as its verdict is clear.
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
    settled_from,
)
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._scores import Score

Move = tuple[float, float]  # doublings of the ridge and of the graph weight
RIDGE: Move = (1, 0)
WEIGHT: Move = (0, 1)
BOTH: Move = (1, 1)
# Both shrink the factors, so the best settings lie in a valley where one gives way to the other.
TRADE: Move = (-1, 1)

_PATIENCE = 4  # sweeps that a trial may need, at its present pace, to win
_MOST_TRIALS, _MOST_COLD_SWEEPS = 40, 30
_LEAST_GLIDE, _MOST_SWEEPS_BEFORE_GLIDE = 5e-4, 12
_FORMING, _FORMED = 0.01, 0.003  # shares by which a sweep moves the held-out score
_REACH = 2**8  # how many times larger or smaller than usual a setting may become


@dataclass(frozen=True)
class Effort:
    step_sizes: tuple[float, ...]  # in doublings
    least_gain: float  # as a share of the held-out score
    least_probe_sweeps: int
    most_sweeps: int
    glides: bool = False  # while no column is dead, one sweep is a trial


THOROUGH = Effort((1, 0.5), 2e-4, 5, 12)
# With many ratings, sweeps are dear and the last fraction of a setting matters little.
QUICK = Effort((1,), 1e-3, 3, 8, glides=True)


@dataclass
class CoordinateSearch:
    objective: Objective
    trainer: Trainer
    graphs: Graphs
    usual: Hyperparameters
    effort: Effort
    signs: Sequence[int]
    tried: list[Hyperparameters] = field(default_factory=list)

    def run(
        self, factors: Factors, probes: Sequence[Hyperparameters], moves: list[Move], cold: bool
    ) -> Fitted:
        if cold:
            # From random factors, the held-out score can stall for many sweeps before it moves.
            self.tried.append(probes[0])
            best = self._descend(
                factors, probes[0], _has_begun if self.effort.glides else has_formed
            )
        elif self.effort.glides:
            self.tried.append(probes[0])
            best = self._descend(factors, probes[0], after(2))
        else:
            best = self._trial(factors, probes[0], None)
        if self.effort.glides and not best.sweeps[-1].has_dead_columns:
            best = self._glide(best, moves)
            return self._glide_again_if_forming(best, moves) if cold else best
        for probe in probes[1:]:
            if not self._has_tried(probe):
                trial = self._trial(
                    best.factors, probe, score_of(best), self.effort.least_probe_sweeps
                )
                best = trial if score_of(trial).beats(score_of(best)) else best
        for size in self.effort.step_sizes:
            before = None
            while best is not before:
                before = best
                for move in moves:
                    best = self._follow(best, (size * move[0], size * move[1]))
        return best

    def _glide(self, best: Fitted, moves: list[Move]) -> Fitted:
        """One fit, whose settings change between its sweeps. A change stands if it gains more than
        another sweep would have."""
        before, now = (score_of(sweep).value for sweep in best.sweeps[-2:])
        drift = max(0, 1 - now / before) / 2
        for move in moves:
            for sign in self._signs_of_glide(move):
                start, is_flat = best, False
                while there := self._step(best.hyper, (sign * move[0], sign * move[1])):
                    self.tried.append(there)
                    trial = self._descend(best.factors, there, after(1))
                    is_flat = score_of(trial).is_near(score_of(best), _LEAST_GLIDE)
                    if not score_of(trial).beats(score_of(best).improved_by(_LEAST_GLIDE + drift)):
                        break
                    best, drift = trial, drift / 2
                if best is not start or is_flat:  # the other way would gain nothing
                    break
        return best

    def _signs_of_glide(self, move: Move) -> Sequence[int]:
        """A ridge starts high, and gives way as factors form and as a graph joins in."""
        if move == TRADE:
            return (1,) if -1 in self.signs else ()
        return self.signs[::-1] if move == RIDGE else self.signs

    def _glide_again_if_forming(self, best: Fitted, moves: list[Move]) -> Fitted:
        """On sparse data, factors that are still forming reject a ridge that suits them later."""
        later = self._descend(best.factors, best.hyper, after(1))
        if score_of(later).is_near(score_of(best), _FORMING):
            return later
        formed = self._descend(later.factors, later.hyper, settled_from(later.score, _FORMED))
        self.tried[:] = [formed.hyper]
        return self._glide(replace(formed, sweeps=[*later.sweeps, *formed.sweeps]), moves)

    def _follow(self, best: Fitted, move: Move) -> Fitted:
        """Step along `move`, or else against it, for as long as the held-out score improves."""
        for sign in self.signs:
            while there := self._step(best.hyper, (sign * move[0], sign * move[1])):
                goal = score_of(best).improved_by(self.effort.least_gain)
                trial = self._trial(best.factors, there, goal)
                if not score_of(trial).beats(goal):
                    break
                best = trial
        return best

    def _step(self, here: Hyperparameters, move: Move) -> Hyperparameters | None:
        """Return where `move` leads, unless that is tried or out of reach."""
        there = Hyperparameters(here.ridge * 2 ** move[0], here.graph_weight * 2 ** move[1])
        settings = zip(astuple(there), astuple(self.usual), move, strict=True)
        within = all(
            1 / _REACH <= new / usual <= _REACH for new, usual, step in settings if step and new
        )
        is_open = within and not self._has_tried(there) and len(self.tried) < _MOST_TRIALS
        return there if is_open else None

    def _has_tried(self, hyper: Hyperparameters) -> bool:
        return any(all(map(math.isclose, astuple(hyper), astuple(old))) for old in self.tried)

    def _trial(
        self, factors: Factors, hyper: Hyperparameters, goal: Score | None, least: int = 2
    ) -> Fitted:
        self.tried.append(hyper)
        perturbed = factors.perturbed("trial", len(self.tried))
        return self._descend(perturbed, hyper, partial(_decided, self.effort, goal, least))

    def _descend(self, factors: Factors, hyper: Hyperparameters, stop: Stop) -> Fitted:
        system = self.objective.system(hyper, self.graphs)
        return self.trainer.descend(factors, system, "search", stop)


def _has_begun(measures: list[Measures]) -> bool:
    """Enough for a glide, whose own sweeps go on forming the factors."""
    return converged(measures, tolerance=2e-3) or len(measures) >= _MOST_SWEEPS_BEFORE_GLIDE


def has_formed(measures: list[Measures]) -> bool:
    return converged(measures, tolerance=1e-3) or len(measures) >= _MOST_COLD_SWEEPS


def _decided(
    effort: Effort, goal: Score | None, least_sweeps: int, measures: list[Measures]
) -> bool:
    """The score has settled, or at its present pace will not reach the goal."""
    if len(measures) < least_sweeps:
        return False
    before, now = map(score_of, measures[-2:])
    gain = before.cost - now.cost
    settled = abs(gain) <= effort.least_gain * now.value
    hopeless = goal is not None and now.cost - goal.cost > _PATIENCE * max(gain, 0)
    return settled or hopeless or len(measures) >= effort.most_sweeps
