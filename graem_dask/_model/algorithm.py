"""Algorithm 1 of the paper, and its baselines: PMF, then rounds of an M-step and an E-step."""

from dataclasses import dataclass, field

from graem_dask._model.factors import Factors
from graem_dask._model.m_step import MStep, Pruning
from graem_dask._model.prior import Strength, make_priors
from graem_dask._model.problem import Graphs, Problem
from graem_dask._model.search import Search
from graem_dask._model.training import Fitted, Trainer, after, converged
from graem_dask._settings import ModelSettings, Side

FINAL_SWEEPS = 3


@dataclass(frozen=True)
class Outcome:
    final: Fitted  # trained on every rating
    honest: Fitted  # before the held-out ratings joined
    prunings: dict[Side, Pruning]
    held_out_rmse: dict[str, float | None]


@dataclass
class Algorithm:
    problem: Problem
    settings: ModelSettings
    trainer: Trainer
    _errors: dict[str, float | None] = field(
        default_factory=lambda: dict.fromkeys(("no_graph", "given_graph", "pruned_graph"))
    )

    def run(self) -> Outcome:
        method, search = self.settings.method, Search(self.problem, self.settings, self.trainer)
        graphs = {} if method == "pmf" else self.problem.graphs()
        prunings: dict[Side, Pruning] = {}

        fitted = search.without_graph(Factors.initial(self.problem), graphs_follow=bool(graphs))
        if method != "grals":
            fitted = self._converge(fitted, {}, "init")
        self._errors["no_graph"] = fitted.held_out_rmse
        start = search.with_graphs(fitted, graphs)

        if method == "grals":
            start = fitted = self._converge(start, graphs, "e_step")
        self._errors["given_graph" if graphs else "no_graph"] = start.held_out_rmse

        for round_number in range(self.settings.em_rounds if method == "graem" else 0):
            prunings = self._m_step(fitted, start.strength, prunings, round_number)
            graphs = {side: pruning.graph for side, pruning in prunings.items()}
            if graphs and self.settings.prune != "none":
                start = search.again(start, graphs)
            start = fitted = self._converge(start, graphs, "e_step")
            self._errors["pruned_graph" if graphs else "no_graph"] = fitted.held_out_rmse

        return Outcome(self._finish(fitted, graphs), fitted, prunings, self._errors)

    def _converge(self, start: Fitted, graphs: Graphs, phase: str) -> Fitted:
        stop = after(self.settings.sweeps) if self.settings.sweeps else converged
        with self.trainer.reporter.phase(phase):
            factors = start.factors.shaken(phase)
            return self.trainer.descend(factors, start.strength, graphs, phase, stop)

    def _m_step(
        self, fitted: Fitted, strength: Strength, previous: dict[Side, Pruning], round_number: int
    ) -> dict[Side, Pruning]:
        error, graphs = fitted.held_out_rmse, self.problem.graphs()
        sigma = 1.0 if error is None else error / self.problem.scaling.scale
        priors = make_priors(self.problem, strength, graphs)
        step = MStep(self.settings, self.trainer.checkpoints, self.trainer.reporter, round_number)
        with self.trainer.reporter.phase("m_step"):
            return {
                side: step.run(fitted.factors, side, priors[side], sigma, previous.get(side))
                for side in graphs
            }

    def _finish(self, fitted: Fitted, graphs: Graphs) -> Fitted:
        if not self.problem.held_out:
            return fitted
        with self.trainer.reporter.phase("final"):
            return self.trainer.descend(
                fitted.factors,
                fitted.strength,
                graphs,
                "final",
                after(FINAL_SWEEPS),
                everything=True,
            )
