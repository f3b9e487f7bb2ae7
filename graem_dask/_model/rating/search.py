"""Tunes a rating model's L2 regularisation (ridge) and graph weight on held-out ratings.

The search is one fit whose hyperparameters change between sweeps. Each sweep is run three times or
more, along a line of hyperparameters, and the fit goes on from the best.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.line_search import Trial, line_search
from graem_dask._model.descent.measures import Measures
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import (
    Fitted,
    Stop,
    Trainer,
    after,
    has_roughly_converged,
    is_large,
    score_of,
    until_score_settles,
)
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._scores import RMSE, Score
from graem_dask._settings.model import ModelSettings


class _Move(NamedTuple):
    """What one step multiplies each hyperparameter by."""

    ridge: float = 1
    graph_weight: float = 1

    def applied(self, start: Hyperparameters, steps: float) -> Hyperparameters:
        weight = start.graph_weight * self.graph_weight**steps
        return Hyperparameters(start.ridge * self.ridge**steps, weight)


_RIDGE, _WEIGHT, _BOTH = _Move(ridge=2), _Move(graph_weight=2.5), _Move(2, 2)
# Both penalties shrink the factors, so the best values lie in a valley where they trade off.
_TRADE = _Move(1 / 2, 2.5)
_MOST_STEPS, _MOST_ROUNDS = 3, 8

# For standardised ratings and edges of weight 1. Factors take shape soonest under a strong ridge.
_START = Hyperparameters(ridge=12, graph_weight=0.5)
_LEAST_RIDGE = 0.01
_LEAST_HELD_OUT = 10
# The search ends when no step gains this share of the squared error, and sweeps gain little too.
_LEAST_GAIN, _SETTLED = 2e-3, 1.5e-3
# The harm of a lower ridge shows only after a few sweeps, once weak columns have grown.
_MUCH_LOWER, _SWEEPS_TO_OVERFIT = 1.5, 2
# A ridge that suits MovieLens shrinks the factors of sparse, clean data to zero, and small steps
# find no slope there. So weaker settings are probed: with no graph, and with the graph doing most.
_PROBED_SHARES, _GRAPH_ALONE = (1 / 4, 1 / 16), _Move(ridge=1 / 32, graph_weight=1 / 2)
_USEFUL_FACTORS = 0.05  # what they take off the first sweep's RMSE, for no probe to be needed
# A short fit at a low ridge has not yet overfitted, so it must win clearly.
_LEAST_PROBE_GAIN = 0.01
_LEAST_PROBE_SWEEPS, _MOST_PROBE_SWEEPS, _PATIENCE = 4, 20, 10


@dataclass(frozen=True)
class RatingSearch:
    """Tunes the hyperparameters that the user left open, if enough ratings are held out."""

    objective: Objective
    trainer: Trainer

    def without_graph(self, factors: Factors, graphs_follow: bool) -> Fitted:
        """Tune the L2 regularisation with no graph, from random factors, unless it is given."""
        if (given := self.settings.ridge) is not None:
            # With no graph to share the work, the ridge must do more of it.
            return Fitted(factors, Hyperparameters(given * (2 if graphs_follow else 1)), None)
        hyper = Hyperparameters(self._start.ridge)
        if self.problem.counts.held_out < _LEAST_HELD_OUT:
            return Fitted(factors, hyper, None)
        with self.trainer.reporter.phase("search"):
            best = self._fit(factors, hyper, {}, has_roughly_converged)
            useful = score_of(best.sweeps[0]).improved_by(_USEFUL_FACTORS)
            if best.sweeps[-1].has_dead_columns or not score_of(best).beats(useful):
                best = self._probed(
                    best, [Hyperparameters(s * hyper.ridge) for s in _PROBED_SHARES], {}
                )
            return self._descend(best, {}, [_RIDGE])

    def with_graphs(self, pmf: Fitted, graphs: Graphs) -> Fitted:
        """Tune the ridge and the graph weight from the no-graph fit. At first, the two share the
        regularisation."""
        if not graphs:
            return pmf
        given = self.settings.model_dump(include={"ridge", "graph_weight"}, exclude_none=True)
        shared = replace(self._start, ridge=pmf.hyper.ridge / 2)
        alone = _GRAPH_ALONE.applied(self._start, 1)
        starts = [replace(hyper, **given) for hyper in (shared, alone)]
        if (gamma := self.settings.gamma) is not None:
            starts = [replace(hyper, graph_weight=gamma * hyper.ridge) for hyper in starts]
        # Factors that took shape under a weaker ridge than the start's need no probe.
        has_shape = (
            pmf.hyper.ridge < self._start.ridge
            and bool(pmf.sweeps)
            and not pmf.sweeps[-1].has_dead_columns
        )
        return self._tune(pmf.factors, starts[:1] if has_shape else starts, graphs)

    def after_pruning(self, pmf: Fitted, best: Fitted, pruned: Graphs) -> Fitted:
        """Tune the hyperparameters again for the pruned graphs."""
        return self._tune(best.factors, [best.hyper], pruned)

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def settings(self) -> ModelSettings:
        return self.problem.settings

    @property
    def _start(self) -> Hyperparameters:
        """`_START`, rescaled to this data's spread of ratings and mean edge weight."""
        edges, spread = self.problem.dataset.edges.values(), self.problem.spread
        count, total = sum(graph.count for graph in edges), sum(graph.weight for graph in edges)
        per_weight = count / total if count else 1
        return Hyperparameters(_START.ridge * spread, _START.graph_weight * spread * per_weight)

    def _tune(self, factors: Factors, starts: list[Hyperparameters], graphs: Graphs) -> Fitted:
        """Search with graphs from the first start, or another that clearly beats it. If nothing can
        be tuned, return the first without fitting it."""
        moves = [_RIDGE] if self.settings.ridge is None else []
        if self.settings.gamma is not None:
            moves = [_BOTH] if moves else []
        elif self.settings.graph_weight is None:
            moves = [_TRADE, _RIDGE, _WEIGHT] if moves else [_WEIGHT]
        if not moves or self.problem.counts.held_out < _LEAST_HELD_OUT:
            return Fitted(factors, starts[0], None)
        with self.trainer.reporter.phase("search"):
            first = self._fit(factors.perturbed("graphs"), starts[0], graphs, after(1))
            return self._descend(self._probed(first, starts[1:], graphs), graphs, moves)

    def _probed(self, best: Fitted, probes: list[Hyperparameters], graphs: Graphs) -> Fitted:
        """Try weaker settings from noise, in turn, until one leaves no column dead. Return the one
        that clearly beats `best`, or else that."""
        start = best.factors.perturbed("probe")
        for hyper in probes:
            goal = score_of(best).improved_by(_LEAST_PROBE_GAIN)
            probe = self._fit(start, hyper, graphs, partial(_is_probe_decided, goal))
            best = probe if score_of(probe).beats(goal) else best
            if not probe.sweeps[-1].has_dead_columns:
                break
        return best

    def _descend(self, best: Fitted, graphs: Graphs, moves: list[_Move]) -> Fitted:
        """Search along each of `moves` in turn, until two in a row gain little, or on large data
        one."""
        idle, enough = 0, 1 if is_large(self.problem) else min(2, len(moves))
        for move in moves * _MOST_ROUNDS:
            before, (best, gain) = best, self._along(best, graphs, move)
            if best.hyper.ridge < before.hyper.ridge / _MUCH_LOWER:
                best = self._fit(best.factors, best.hyper, graphs, after(_SWEEPS_TO_OVERFIT))
            if is_moving := not score_of(best).is_near(score_of(before), _SETTLED):
                stop = until_score_settles(best.score, _SETTLED)  # at a third of the trials' cost
                best = self._fit(best.factors, best.hyper, graphs, stop)
            idle = 0 if gain >= _LEAST_GAIN or is_moving else idle + 1
            if idle == enough:
                break
        return best

    def _along(self, best: Fitted, graphs: Graphs, move: _Move) -> tuple[Fitted, float]:
        """Return the fit after one more sweep at the best point along `move`, and what moving
        there gained."""
        start = best.factors
        if best.sweeps[-1].has_dead_columns:
            start = start.perturbed("trial", len(self.trainer.history))

        def trial_at(step: int) -> Trial:
            system = self.objective.system(move.applied(best.hyper, step), graphs)
            fitted = self.trainer.run_sweeps(start, system, "search", after(1))
            return Trial(fitted, system.loss.describe_by_user(fitted.factors))

        # A lower ridge than the least gains nothing, and leaves an isolated node ill-conditioned.
        least = min(_LEAST_RIDGE * self.problem.spread, best.hyper.ridge)
        steps = range(-_MOST_STEPS, _MOST_STEPS + 1)
        allowed = [step for step in steps if move.applied(best.hyper, step).ridge >= least]
        peak = line_search(trial_at, allowed, RMSE)
        return replace(peak.fitted, hyper=move.applied(best.hyper, peak.position)), peak.gain

    def _fit(self, factors: Factors, hyper: Hyperparameters, graphs: Graphs, stop: Stop) -> Fitted:
        system = self.objective.system(hyper, graphs)
        return self.trainer.run_sweeps(factors, system, "search", stop)


def _is_probe_decided(goal: Score, measures: list[Measures]) -> bool:
    """Return whether a probe has reached `goal`, or would not soon at its present pace."""
    if len(measures) < _LEAST_PROBE_SWEEPS:
        return False
    before, now = (score_of(sweep).value for sweep in measures[-2:])
    is_hopeless = now - goal.value > _PATIENCE * (before - now)
    return now < goal.value or is_hopeless or len(measures) >= _MOST_PROBE_SWEEPS
