"""Tunes a rating model's L2 regularisation (ridge) and graph weight on held-out ratings.

The search is one fit whose hyperparameters change between sweeps. Each sweep is run three times or
more, along a line of hyperparameters, and the fit goes on from the best.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.line_search import Trial, line_search
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import (
    Fitted,
    Stop,
    Trainer,
    after,
    has_roughly_converged,
    score_of,
    until_score_settles,
)
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._scores import RMSE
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
_LEAST_GAIN, _SETTLED = 2e-3, 2e-3
# The harm of a lower ridge shows only after a few sweeps, once weak columns have grown.
_MUCH_LOWER, _SWEEPS_TO_OVERFIT = 1.5, 2
# A short trial at a low ridge has not yet overfitted, so it must win clearly.
_REVIVING_SWEEPS, _LEAST_REVIVAL_GAIN = 5, 0.01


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
            if best.sweeps[-1].has_dead_columns:
                best = self._with_columns_revived(best)
            return self._descend(best, {}, [_RIDGE])

    def with_graphs(self, pmf: Fitted, graphs: Graphs) -> Fitted:
        """Tune the ridge and the graph weight from the no-graph fit. At first, the two share the
        regularisation."""
        if not graphs:
            return pmf
        given = self.settings.model_dump(include={"ridge", "graph_weight"}, exclude_none=True)
        hyper = replace(self._start, **{"ridge": pmf.hyper.ridge / 2} | given)
        if (gamma := self.settings.gamma) is not None:
            hyper = replace(hyper, graph_weight=gamma * hyper.ridge)
        return self._tune(pmf.factors, hyper, graphs)

    def after_pruning(self, pmf: Fitted, best: Fitted, pruned: Graphs) -> Fitted:
        """Tune the hyperparameters again for the pruned graphs."""
        return self._tune(best.factors, best.hyper, pruned)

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

    def _tune(self, factors: Factors, hyper: Hyperparameters, graphs: Graphs) -> Fitted:
        """Search with graphs. If nothing can be tuned, return the start without fitting it."""
        moves = [_RIDGE] if self.settings.ridge is None else []
        if self.settings.gamma is not None:
            moves = [_BOTH] if moves else []
        elif self.settings.graph_weight is None:
            moves = [_TRADE, *moves] if moves else [_WEIGHT]
        if not moves or self.problem.counts.held_out < _LEAST_HELD_OUT:
            return Fitted(factors, hyper, None)
        with self.trainer.reporter.phase("search"):
            start = self._fit(factors.perturbed("graphs"), hyper, graphs, after(1))
            return self._descend(start, graphs, moves)

    def _with_columns_revived(self, start: Fitted) -> Fitted:
        """Try much lower ridges, from noise. One that suits MovieLens shrinks every factor of
        sparse, clean data to zero, and small steps find no slope there."""
        best, perturbed = start, start.factors.perturbed("revive")
        for share in (1 / 4, 1 / 16):
            hyper = Hyperparameters(share * start.hyper.ridge)
            trial = self._fit(perturbed, hyper, {}, after(_REVIVING_SWEEPS))
            if score_of(trial).beats(score_of(best).improved_by(_LEAST_REVIVAL_GAIN)):
                best = trial
            if not trial.sweeps[-1].has_dead_columns:
                break
        return best

    def _descend(self, best: Fitted, graphs: Graphs, moves: list[_Move]) -> Fitted:
        """Search along each of `moves` in turn, until none of them gains much."""
        idle = 0
        for move in moves * _MOST_ROUNDS:
            before, (best, gain) = best, self._along(best, graphs, move)
            if best.hyper.ridge < before.hyper.ridge / _MUCH_LOWER:
                best = self._fit(best.factors, best.hyper, graphs, after(_SWEEPS_TO_OVERFIT))
            if is_moving := not score_of(best).is_near(score_of(before), _SETTLED):
                stop = until_score_settles(best.score, _SETTLED)  # at a third of the trials' cost
                best = self._fit(best.factors, best.hyper, graphs, stop)
            idle = 0 if gain >= _LEAST_GAIN or is_moving else idle + 1
            if idle == len(moves):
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
