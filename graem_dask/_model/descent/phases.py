"""The phases of a fit, each a run of ALS sweeps.

A cold fit searches for hyperparameters, and runs each phase to convergence. A warm one takes both
the hyperparameters and the factors from an earlier version.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import (
    Fitted,
    Stop,
    Trainer,
    after,
    converged,
    is_large,
    until_score_settles,
)
from graem_dask._model.output.outcome import PhaseSettings, no_scores
from graem_dask._model.pruning.kept import Prunings, have_settled, kept_graphs
from graem_dask._model.pruning.verdict import Verdict, judge_graphs
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._model.warm.start import WarmStart
from graem_dask._sides import Side

# A warm phase stops once a sweep changes the held-out score by less than this fraction.
_WARM_CHANGE, _WARM_CHANGE_FOR_SCORING_EDGES = 0.01, 0.03
_WARM_TOLERANCE = 3e-3  # the same for the objective, where sweeps are not scored
# The held-out score's change at which a fit stops after a search. The first is for a no-graph fit
# that only starts one with graphs.
_CHANGE_OF_A_START, _CHANGE = 1e-3, 3e-4


class Start(NamedTuple):
    """What is known before the first round of EM."""

    pmf: Fitted  # the fit with no graph
    with_graphs: Fitted  # where the fit with graphs begins; it has not converged
    given_graph: Hyperparameters  # tuned for the graphs before any pruning
    verdicts: dict[Side, Verdict]


class Phases(ABC):
    """Runs the ALS phases that the EM loop asks for, and collects their held-out scores."""

    def __init__(self, objective: Objective, trainer: Trainer) -> None:
        self.objective, self.trainer, self.problem = objective, trainer, objective.problem
        self.graphs = self.problem.graphs() if self.problem.method.uses_graphs else {}
        self.scores = objective.baselines() | no_scores()

    @property
    def final_sweeps(self) -> int:
        return 2

    @abstractmethod
    def start(self) -> Start: ...

    @abstractmethod
    def converge(self, start: Fitted, graphs: Graphs) -> Fitted:
        """Run ALS with these graphs until it converges, at `start`'s hyperparameters."""

    def e_step(self, start: Start, fitted: Fitted, prunings: Prunings) -> Fitted:
        """Refit the factors, from `fitted`, with the edges that pruning has left."""
        return self.converge(fitted, kept_graphs(prunings))

    def earlier_prunings(self) -> Prunings:
        """Return the graphs as an earlier version pruned them. A cold start has none."""
        return {}

    @abstractmethod
    def settings_found(self, start: Start, final: Fitted) -> PhaseSettings: ...

    def finish(self, fitted: Fitted, graphs: Graphs) -> Factors:
        """Return the factors after a few last sweeps on every rating, the held-out ones too."""
        if not self.problem.counts.held_out:
            return fitted.factors
        system = self.objective.system(fitted.hyper, graphs, with_held_out=True)
        with self.trainer.reporter.phase("final"):
            stop = after(self.final_sweeps)
            return self.trainer.run_sweeps(fitted.factors, system, "final", stop).factors

    def note_score(self, fit: str, fitted: Fitted) -> None:
        """Record a held-out score for the summary, under the kind of fit `fit`. With no graphs,
        every kind counts as "no_graph"."""
        self.scores[fit if self.graphs else "no_graph"] = fitted.score

    def _descend(
        self, factors: Factors, hyper: Hyperparameters, graphs: Graphs, phase: str, stop: Stop
    ) -> Fitted:
        """Run ALS as a timed phase until `stop`, or for exactly `--sweeps` if that is given."""
        sweeps, system = self.problem.settings.sweeps, self.objective.system(hyper, graphs)
        with self.trainer.reporter.phase(phase):
            return self.trainer.run_sweeps(
                factors, system, phase, after(sweeps) if sweeps else stop
            )


class ColdPhases(Phases):
    """The phases of a fit from random factors, with a search for hyperparameters."""

    @property
    def final_sweeps(self) -> int:
        return 2 if is_large(self.problem) and not self.problem.is_matrix_free else 3

    def start(self) -> Start:
        """Tune and fit the model with no graph, judge the graphs by its factors, and then tune the
        hyperparameters with the graphs."""
        search = self.objective.search(self.trainer)
        pmf = search.without_graph(self.objective.initial(), graphs_follow=bool(self.graphs))
        # Other methods need PMF only as a start, unless the search left it unfinished.
        if self.problem.method.fits_pmf or (self.trainer.history and not pmf.score):
            pmf = self._converge(pmf, {}, "init")
        self.note_score("no_graph", pmf)
        # With no sweep yet, the factors are still random.
        verdicts = judge_graphs(pmf.factors) if self.trainer.history else {}
        with_graphs = search.with_graphs(pmf, self.graphs)
        self.note_score("given_graph", with_graphs)  # the best trial's; a rule may refit it
        return Start(pmf, with_graphs, with_graphs.hyper, verdicts)

    def converge(self, start: Fitted, graphs: Graphs) -> Fitted:
        return self._converge(start, graphs, "e_step")

    def e_step(self, start: Start, fitted: Fitted, prunings: Prunings) -> Fitted:
        """Refit with the pruned graphs, first tuning the hyperparameters again unless the pruning
        has settled."""
        if not have_settled(prunings):
            search = self.objective.search(self.trainer)
            fitted = search.after_pruning(start.pmf, fitted, kept_graphs(prunings))
        return super().e_step(start, fitted, prunings)

    def settings_found(self, start: Start, final: Fitted) -> PhaseSettings:
        """Return each phase's hyperparameters, to be stored for a later warm start."""
        ratings = self.problem.dataset.statistics.count
        return PhaseSettings(ratings, start.pmf.hyper, start.given_graph, final.hyper)

    def _converge(self, start: Fitted, graphs: Graphs, phase: str) -> Fitted:
        """Run ALS to convergence from `start`. After a search that scored every sweep, it stops
        sooner, once the held-out score settles."""
        if start.score and start.sweeps and start.sweeps[-1].score:
            # The search has brought it most of the way, and the last sweeps are still to come.
            is_a_start = self.graphs and not graphs
            stop = until_score_settles(start.score, _CHANGE_OF_A_START if is_a_start else _CHANGE)
            return self._descend(start.factors, start.hyper, graphs, phase, stop)
        factors = self.objective.perturbed(start.factors, phase)
        return self._descend(factors, start.hyper, graphs, phase, self.objective.converged)


class WarmPhases(Phases):
    """The phases of a fit that continues from an earlier version, with no search."""

    def __init__(self, objective: Objective, trainer: Trainer, warm: WarmStart) -> None:
        super().__init__(objective, trainer)
        self._warm = warm

    def start(self) -> Start:
        """Start from the earlier version's factors and hyperparameters. The no-graph fit is updated
        only if it is the whole model, or if edges are scored from it."""
        warm, found, method = self._warm, self._warm.phase_settings, self.problem.method
        pmf = Fitted(warm.no_graph or warm.before_final, found.no_graph, None)
        with_graphs, verdicts = Fitted(warm.before_final, found.final, None), warm.verdicts
        if not method.uses_graphs or (method.scores_by_pmf and self.graphs):
            if not self.graphs:
                stop = self._stopping_rule(pmf, _WARM_CHANGE)
            elif warm.no_graph:
                stop = self._stopping_rule(pmf, _WARM_CHANGE_FOR_SCORING_EDGES)
            else:  # factors that were fitted with the graph must first forget it
                stop = self.objective.converged
            pmf = self._descend(pmf.factors, pmf.hyper, {}, "init", stop)
            self.note_score("no_graph", pmf)
            verdicts = judge_graphs(pmf.factors)
        return Start(pmf, with_graphs, found.given_graph, verdicts)

    def converge(self, start: Fitted, graphs: Graphs) -> Fitted:
        stop = self._stopping_rule(start, _WARM_CHANGE)
        return self._descend(start.factors, start.hyper, graphs, "e_step", stop)

    def earlier_prunings(self) -> Prunings:
        return self._warm.prunings(self.trainer.checkpoints)

    def settings_found(self, start: Start, final: Fitted) -> PhaseSettings:
        return replace(self._warm.phase_settings, final=final.hyper)

    def _stopping_rule(self, start: Fitted, change: float) -> Stop:
        """Return a rule that stops once a sweep changes the held-out score by less than the
        fraction `change`. If sweeps are not scored, it goes by the objective instead."""
        loss = self.objective.system(start.hyper, {}).loss
        if not loss.is_scored_each_sweep:
            return partial(converged, tolerance=_WARM_TOLERANCE)
        return until_score_settles(loss.held_out_score(start.factors), change)
