"""Algorithm 1 of the paper, and its baselines: PMF, then rounds of an M-step and an E-step."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from graem_dask._cluster.runner import Ref
from graem_dask._model.factors import Factors
from graem_dask._model.outcome import HeldOutErrors, Outcome, no_errors
from graem_dask._model.prior import Strength, make_priors
from graem_dask._model.problem import Graphs, Problem
from graem_dask._model.pruning import mixture
from graem_dask._model.pruning.centring import mean_of_rated
from graem_dask._model.pruning.cosines import Histograms
from graem_dask._model.pruning.kept import Pruning, Rule
from graem_dask._model.pruning.m_step import MStep
from graem_dask._model.pruning.verdict import judge_graphs
from graem_dask._model.search import Search
from graem_dask._model.training import Fitted, Trainer, after, converged
from graem_dask._settings import SIDES, ModelSettings, Side
from graem_dask._store.arrays import Array

_FINAL_SWEEPS = 3
_MOST_MIXTURE_ROUNDS = 8

Prunings = dict[Side, Pruning]


@dataclass
class Algorithm:
    problem: Problem
    settings: ModelSettings
    trainer: Trainer
    _errors: HeldOutErrors = field(default_factory=no_errors)

    def run(self) -> Outcome:
        method = self.settings.method
        graphs = {} if method == "pmf" else self.problem.graphs()
        prunings: Prunings = {}

        pmf = self._search.without_graph(Factors.initial(self.problem), graphs_follow=bool(graphs))
        if method != "grals":
            pmf = self._converge(pmf, {}, "init")
        self._errors["no_graph"] = pmf.held_out_rmse
        verdicts = judge_graphs(pmf.factors) if self.trainer.history else {}

        fitted = self._search.with_graphs(pmf, graphs)
        if method == "grals" or self.settings.prune == "mixture":
            fitted = self._converge(fitted, graphs, "e_step")
        self._errors["given_graph" if graphs else "no_graph"] = fitted.held_out_rmse

        if method == "graem":
            if self.settings.prune == "mixture":
                fitted, prunings = self._mixture_rounds(fitted)
            else:
                fitted, prunings = self._em_rounds(pmf, fitted)
            graphs = _kept(prunings)
            self._errors["pruned_graph" if graphs else "no_graph"] = fitted.held_out_rmse

        final = self._finish(fitted, graphs).factors
        unknown = {side: self._unknown(final, side) for side in SIDES}
        return Outcome(
            final, fitted.factors, unknown, fitted.strength, prunings, verdicts, self._errors
        )

    def _em_rounds(self, pmf: Fitted, start: Fitted) -> tuple[Fitted, Prunings]:
        scored, prunings = pmf, Prunings()
        for round_number in range(self.settings.em_rounds or 1):
            prunings = self._m_step(scored, start.strength, prunings, round_number)
            start = scored = self._e_step(start, prunings)
        return scored, prunings

    def _mixture_rounds(self, given: Fitted) -> tuple[Fitted, Prunings]:
        fitted, prunings = given, Prunings()
        for _ in range(self.settings.em_rounds or _MOST_MIXTURE_ROUNDS):
            prunings = self._split(fitted, prunings)
            if any(pruning.changed for pruning in prunings.values()):
                fitted = self._e_step(fitted, prunings)
            if self._have_settled(prunings):
                break
        if (fitted.held_out_rmse or 0) > (given.held_out_rmse or 0):
            return given, self._split(given, {}, mixture.find_nothing)
        return fitted, prunings

    def _m_step(
        self, fitted: Fitted, strength: Strength, previous: Prunings, number: int
    ) -> Prunings:
        error, graphs = fitted.held_out_rmse, self.problem.graphs()
        sigma = 1.0 if error is None else error / self.problem.scaling.scale
        priors = make_priors(self.problem, strength, graphs)
        step = MStep(self.settings, self.trainer.checkpoints, self.trainer.reporter, number)
        with self.trainer.reporter.phase("m_step"):
            return {
                side: step.run(fitted.factors, side, priors[side], sigma, previous.get(side))
                for side in graphs
            }

    def _split(
        self,
        fitted: Fitted,
        previous: Prunings,
        find: Callable[[Histograms], Rule] = mixture.find_split,
    ) -> Prunings:
        with self.trainer.reporter.phase("m_step"):
            return {
                side: mixture.split(
                    fitted.factors, side, previous.get(side), self.trainer.checkpoints, find
                )
                for side in self.problem.graphs()
            }

    def _e_step(self, start: Fitted, prunings: Prunings) -> Fitted:
        if not self._have_settled(prunings):
            start = self._search.again(start, _kept(prunings))
        return self._converge(start, _kept(prunings), "e_step")

    def _have_settled(self, prunings: Prunings) -> bool:
        edges = self.problem.dataset.edges
        return all(mixture.has_settled(prunings[side], edges[side].count) for side in prunings)

    @property
    def _search(self) -> Search:
        return Search(self.problem, self.settings, self.trainer)

    def _converge(self, start: Fitted, graphs: Graphs, phase: str) -> Fitted:
        stop = after(self.settings.sweeps) if self.settings.sweeps else converged
        with self.trainer.reporter.phase(phase):
            factors = start.factors.shaken(phase)
            return self.trainer.descend(factors, start.strength, graphs, phase, stop)

    def _finish(self, fitted: Fitted, graphs: Graphs) -> Fitted:
        if not self.problem.held_out:
            return fitted
        with self.trainer.reporter.phase("final"):
            stop = after(_FINAL_SWEEPS)
            return self.trainer.descend(
                fitted.factors, fitted.strength, graphs, "final", stop, everything=True
            )

    def _unknown(self, final: Factors, side: Side) -> Array | Ref[Array]:
        # Without biases, zero factors would predict 0 for a stranger, and not the usual rating.
        zeros = np.zeros(self.problem.columns, np.float32)
        return zeros if self.problem.scaling.biased else mean_of_rated(final, side)


def _kept(prunings: Prunings) -> Graphs:
    return {side: pruning.graph for side, pruning in prunings.items()}
