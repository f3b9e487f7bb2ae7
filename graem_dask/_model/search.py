"""Finds the ridge and the graph weight on held-out ratings: a pattern search on their logarithms.

Each trial starts from the best factors so far, and ends as soon as its verdict is clear.
"""

import math
from dataclasses import astuple, dataclass, field
from functools import partial

from graem_dask._model.factors import Factors
from graem_dask._model.measures import Measures
from graem_dask._model.prior import Strength, usual_strength
from graem_dask._model.problem import Graphs, Problem
from graem_dask._model.training import Fitted, Trainer
from graem_dask._settings import ModelSettings

Point = tuple[float, float]  # doublings of the ridge and of the graph weight

_RIDGE: Point = (-1, 0)
_WEIGHT: Point = (0, 1)
# Both shrink the factors, so the best settings lie in a valley where one gives way to the other.
_TRADE: Point = (-1, 1)

_LEAST_HELD_OUT = 10
_LEAST_GAIN = 2e-4  # as a share of the held-out error
_PATIENCE = 4  # sweeps that a trial may need, at its present pace, to win
_MOST_TRIAL_SWEEPS = 12
_MOST_TRIALS = 40
_REACH = 2**8  # how many times larger or smaller than usual a setting may become


@dataclass(frozen=True)
class Search:
    """Each method returns a start for the next phase. It has an error only if it was searched."""

    problem: Problem
    settings: ModelSettings
    trainer: Trainer

    def without_graph(self, factors: Factors, graphs_follow: bool) -> Fitted:
        # With no graph to share the work, the ridge must do more of it.
        if self.settings.ridge is None:
            ridge = 2 * usual_strength(self.problem).ridge
        else:
            ridge = self.settings.ridge * (2 if graphs_follow else 1)
        return self._run(factors, Strength(ridge), {})

    def with_graphs(self, pmf: Fitted, graphs: Graphs) -> Fitted:
        if not graphs:
            return pmf
        weight = self.settings.graph_weight
        weight = usual_strength(self.problem).graph_weight if weight is None else weight
        return self._run(pmf.factors, Strength(pmf.strength.ridge / 2, weight), graphs)

    def again(self, best: Fitted, pruned: Graphs) -> Fitted:
        """A node that lost its edges leans on the ridge alone, and cleaner edges bear more."""
        return self._run(best.factors, best.strength, pruned)

    def _run(self, factors: Factors, start: Strength, graphs: Graphs) -> Fitted:
        moves = [_WEIGHT] if graphs and self.settings.graph_weight is None else []
        if self.settings.ridge is None:
            moves = [_TRADE, _WEIGHT, _RIDGE] if moves else [_RIDGE]
        if not moves or self.problem.held_out < _LEAST_HELD_OUT:
            return Fitted(factors, start, None)
        with self.trainer.reporter.phase("search"):
            return _Walk(self.trainer, graphs, start, usual_strength(self.problem)).run(
                factors, moves
            )


@dataclass
class _Walk:
    trainer: Trainer
    graphs: Graphs
    start: Strength
    usual: Strength
    tried: set[Point] = field(default_factory=set)

    def run(self, factors: Factors, moves: list[Point]) -> Fitted:
        here: Point = (0, 0)
        best = self._trial(factors, here, math.inf)
        for size in (1, 0.5):
            before = None
            while best is not before:
                before = best
                for move in moves:
                    here, best = self._follow(here, best, (size * move[0], size * move[1]))
        return best

    def _follow(self, here: Point, best: Fitted, move: Point) -> tuple[Point, Fitted]:
        """Step along `move`, or else against it, for as long as the held-out error falls."""
        for sign in (1, -1):
            while self._is_open(
                there := (here[0] + sign * move[0], here[1] + sign * move[1]), move
            ):
                goal = _error(best) * (1 - _LEAST_GAIN)
                trial = self._trial(best.factors, there, goal)
                if _error(trial) >= goal:
                    break
                here, best = there, trial
        return here, best

    def _is_open(self, point: Point, move: Point) -> bool:
        settings = zip(astuple(self._strength(point)), astuple(self.usual), move, strict=True)
        within = all(
            1 / _REACH <= value / usual <= _REACH for value, usual, step in settings if step
        )
        return within and point not in self.tried and len(self.tried) < _MOST_TRIALS

    def _strength(self, point: Point) -> Strength:
        return Strength(self.start.ridge * 2 ** point[0], self.start.graph_weight * 2 ** point[1])

    def _trial(self, factors: Factors, point: Point, goal: float) -> Fitted:
        self.tried.add(point)
        shaken, stop = factors.shaken("trial", len(self.tried)), partial(_decided, goal)
        return self.trainer.descend(shaken, self._strength(point), self.graphs, "search", stop)


def _decided(goal: float, measures: list[Measures]) -> bool:
    """The error has settled, or at its present pace will not reach the goal."""
    if len(measures) < 2:
        return False
    before, now = map(_error, measures[-2:])
    settled = abs(before - now) <= _LEAST_GAIN * now
    hopeless = now - goal > _PATIENCE * max(before - now, 0)
    return settled or hopeless or len(measures) >= _MOST_TRIAL_SWEEPS


def _error(result: Fitted | Measures) -> float:
    assert result.held_out_rmse is not None
    return result.held_out_rmse
