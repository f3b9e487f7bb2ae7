"""Finds the ridge and the graph weight on held-out ratings.

A few probes, far apart, pick a basin, and a pattern search on the logarithms then walks down it.
Each trial is warm-started, and ends as soon as its verdict is clear.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import partial

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.measures import Measures
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import BIG_DATA, Fitted, Stop, Trainer, converged, score_of
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._scores import Score
from graem_dask._settings import ModelSettings

Move = tuple[float, float]  # doublings of the ridge and of the graph weight

_RIDGE: Move = (1, 0)
_WEIGHT: Move = (0, 1)
_BOTH: Move = (1, 1)
# Both shrink the factors, so the best settings lie in a valley where one gives way to the other.
_TRADE: Move = (-1, 1)

# For standardised ratings and edges of weight 1. The first of each suits MovieLens, but on sparse,
# clean data it shrinks every factor to zero, where small steps find no slope.
_USUAL = Hyperparameters(ridge=6, graph_weight=0.5)
_PROBES_WITHOUT_GRAPH = (12, 3, 0.75)
_GRAPH_ALONE = Hyperparameters(ridge=0.375, graph_weight=0.25)

_LEAST_HELD_OUT = 10
_PATIENCE = 4  # sweeps that a trial may need, at its present pace, to win
_MOST_TRIALS, _MOST_COLD_SWEEPS = 40, 30
_REACH = 2**8  # how many times larger or smaller than usual a setting may become


@dataclass(frozen=True)
class _Effort:
    step_sizes: tuple[float, ...]  # in doublings
    least_gain: float  # as a share of the held-out score
    least_probe_sweeps: int
    most_sweeps: int


_THOROUGH = _Effort((1, 0.5), 2e-4, 5, 12)
# With many ratings, sweeps are dear and the last fraction of a setting matters little.
_QUICK = _Effort((1,), 1e-3, 3, 8)


@dataclass(frozen=True)
class RatingSearch:
    objective: Objective
    trainer: Trainer

    def without_graph(self, factors: Factors, graphs_follow: bool) -> Fitted:
        if self.settings.ridge is None:
            probes = [self._in_units(Hyperparameters(ridge)) for ridge in _PROBES_WITHOUT_GRAPH]
        else:
            # With no graph to share the work, the ridge must do more of it.
            probes = [Hyperparameters(self.settings.ridge * (2 if graphs_follow else 1))]
        return self._run(factors, probes, {}, cold=True)

    def with_graphs(self, pmf: Fitted, graphs: Graphs) -> Fitted:
        if not graphs:
            return pmf
        shared = replace(self._in_units(_USUAL), ridge=pmf.hyper.ridge / 2)
        given = self.settings.model_dump(include={"ridge", "graph_weight"}, exclude_none=True)
        probes = [replace(probe, **given) for probe in (shared, self._in_units(_GRAPH_ALONE))]
        if (gamma := self.settings.gamma) is not None:
            probes = [Hyperparameters(probe.ridge, gamma * probe.ridge) for probe in probes]
        return self._run(pmf.factors, probes, graphs)

    def after_pruning(self, pmf: Fitted, best: Fitted, pruned: Graphs) -> Fitted:
        """A node that lost its edges leans on the ridge alone, and cleaner edges bear more."""
        signs = (1,) if self._effort is _QUICK else (1, -1)  # so a quick search only raises them
        return self._run(best.factors, [best.hyper], pruned, signs=signs)

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def settings(self) -> ModelSettings:
        return self.problem.settings

    @property
    def _effort(self) -> _Effort:
        is_big = self.problem.dataset.statistics.count >= BIG_DATA
        return _QUICK if is_big else _THOROUGH

    def _in_units(self, hyper: Hyperparameters) -> Hyperparameters:
        """Convert to the units of these ratings and these edges' weights."""
        edges, spread = self.problem.dataset.edges.values(), self.problem.spread
        count, total = sum(graph.count for graph in edges), sum(graph.weight for graph in edges)
        per_weight = count / total if count else 1
        return Hyperparameters(hyper.ridge * spread, hyper.graph_weight * spread * per_weight)

    def _run(
        self,
        factors: Factors,
        probes: list[Hyperparameters],
        graphs: Graphs,
        cold: bool = False,
        signs: Sequence[int] = (1, -1),
    ) -> Fitted:
        moves = [_WEIGHT] if graphs and self.settings.graph_weight is None else []
        if self.settings.ridge is None:
            moves = [_TRADE, _WEIGHT, _RIDGE] if moves else [_RIDGE]
        if graphs and self.settings.gamma is not None:
            moves = [_BOTH] if self.settings.ridge is None else []
        if not moves or self.problem.held_out < _LEAST_HELD_OUT:
            return Fitted(factors, probes[0], None)
        with self.trainer.reporter.phase("search"):
            walk = _Walk(
                self.objective, self.trainer, graphs, self._in_units(_USUAL), self._effort, signs
            )
            return walk.run(factors, probes, moves, cold)


@dataclass
class _Walk:
    objective: Objective
    trainer: Trainer
    graphs: Graphs
    usual: Hyperparameters
    effort: _Effort
    signs: Sequence[int]
    tried: list[Hyperparameters] = field(default_factory=list)

    def run(
        self, factors: Factors, probes: Sequence[Hyperparameters], moves: list[Move], cold: bool
    ) -> Fitted:
        if cold:
            # From random factors, the held-out score can stall for many sweeps before it moves.
            self.tried.append(probes[0])
            best = self._descend(factors, probes[0], has_formed)
        else:
            best = self._trial(factors, probes[0], None)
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


def has_formed(measures: list[Measures]) -> bool:
    return converged(measures, tolerance=1e-3) or len(measures) >= _MOST_COLD_SWEEPS


def _decided(
    effort: _Effort, goal: Score | None, least_sweeps: int, measures: list[Measures]
) -> bool:
    """The score has settled, or at its present pace will not reach the goal."""
    if len(measures) < least_sweeps:
        return False
    before, now = map(score_of, measures[-2:])
    gain = before.cost - now.cost
    settled = abs(gain) <= effort.least_gain * now.value
    hopeless = goal is not None and now.cost - goal.cost > _PATIENCE * max(gain, 0)
    return settled or hopeless or len(measures) >= effort.most_sweeps
