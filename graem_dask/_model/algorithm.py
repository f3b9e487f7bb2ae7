"""Algorithm 1 of the paper, and its baselines: PMF, then rounds of an M-step and an E-step."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.objective import Objective, Search
from graem_dask._model.descent.training import Fitted, Stop, Trainer, after, converged, settled_from
from graem_dask._model.output.outcome import Extras, Outcome, PhaseSettings, Scores, no_scores
from graem_dask._model.output.unknown import with_unknown_rows
from graem_dask._model.pruning import mixture
from graem_dask._model.pruning.cosines import Histograms
from graem_dask._model.pruning.kept import Cutoff, Pruning
from graem_dask._model.pruning.m_step import MStep
from graem_dask._model.pruning.verdict import Verdict, judge_graphs
from graem_dask._model.rating.objective import RatingObjective
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._model.warm.carry_over import lighten_new
from graem_dask._model.warm.start import Warm
from graem_dask._settings import ModelSettings, Side

_FINAL_SWEEPS, _WARM_FINAL_SWEEPS = 3, 2
_MOST_MIXTURE_ROUNDS = 8
_WARM_CHANGE, _WARM_CHANGE_FOR_SCORES = 0.01, 0.03

Prunings = dict[Side, Pruning]


@dataclass
class Algorithm:
    problem: Problem
    settings: ModelSettings
    trainer: Trainer
    warm: Warm | None = None
    _scores: Scores = field(default_factory=no_scores)

    def run(self) -> Outcome:
        method = self.settings.method
        graphs = {} if method == "pmf" else self.problem.graphs()
        by_sign = method == "graem" and self.settings.prune != "mixture"
        prunings: Prunings = {}

        if self.warm:
            pmf, fitted, verdicts = self._start_warm(self.warm, graphs, by_sign)
        else:
            pmf, fitted, verdicts = self._start_cold(graphs)
        given = fitted.hyper

        if by_sign:
            fitted, prunings = self._em_rounds(pmf, fitted)
        elif method == "graem":
            fitted, prunings = self._mixture_rounds(fitted)
        elif method != "pmf":
            fitted = self._on_given(fitted, graphs)
        if method == "graem":
            graphs = _kept(prunings)
            self._scores["pruned_graph" if graphs else "no_graph"] = fitted.score

        final, unknown = with_unknown_rows(self._finish(fitted, graphs).factors, graphs)
        found = PhaseSettings(self.problem.dataset.statistics.count, pmf.hyper, given, fitted.hyper)
        return Outcome(
            final,
            fitted.factors,
            unknown,
            self.warm.phase_settings if self.warm else found,
            prunings,
            verdicts,
            self._scores,
            Extras({"no_graph": pmf.factors} if by_sign and graphs else {}),
        )

    def _start_cold(self, graphs: Graphs) -> tuple[Fitted, Fitted, dict[Side, Verdict]]:
        """Return the fit with no graph, a start for the fit with graphs, and their verdicts."""
        pmf = self._search.without_graph(Factors.initial(self.problem), graphs_follow=bool(graphs))
        if self.settings.method in ("graem", "pmf"):
            pmf = self._converge(pmf, {}, "init")
        self._scores["no_graph"] = pmf.score
        verdicts = judge_graphs(pmf.factors) if self.trainer.history else {}
        start = self._search.with_graphs(pmf, graphs)
        self._scores["given_graph" if graphs else "no_graph"] = start.score
        return pmf, start, verdicts

    def _start_warm(
        self, warm: Warm, graphs: Graphs, by_sign: bool
    ) -> tuple[Fitted, Fitted, dict[Side, Verdict]]:
        """The fit with no graph is carried on only where edges are scored from it, or it is all."""
        pmf = Fitted(warm.no_graph or warm.before_final, warm.phase_settings.no_graph, None)
        start, verdicts = Fitted(warm.before_final, warm.phase_settings.final, None), warm.verdicts
        if self.settings.method == "pmf" or (by_sign and graphs):
            # Factors that were fitted with the graph must first forget it.
            is_own = not graphs or warm.no_graph is not None
            pmf = self._converge(pmf, {}, "init", in_full=not is_own)
            self._scores["no_graph"], verdicts = pmf.score, judge_graphs(pmf.factors)
        return pmf, pmf if self.settings.method == "pmf" else start, verdicts

    def _on_given(self, start: Fitted, graphs: Graphs) -> Fitted:
        fitted = self._converge(start, graphs, "e_step")
        self._scores["given_graph" if graphs else "no_graph"] = fitted.score
        return fitted

    def _em_rounds(self, pmf: Fitted, start: Fitted) -> tuple[Fitted, Prunings]:
        scored, prunings = pmf, Prunings()
        hyper = self.warm.phase_settings.given_graph if self.warm else start.hyper
        for round_number in range(self.settings.em_rounds or 1):
            prunings = self._m_step(scored, hyper, prunings, round_number)
            start = scored = self._e_step(start, prunings)
            hyper = start.hyper
        return scored, prunings

    def _mixture_rounds(self, start: Fitted) -> tuple[Fitted, Prunings]:
        prunings = self.warm.prunings(self.trainer.checkpoints) if self.warm else {}
        if is_pruned := any(pruning.changed for pruning in prunings.values()):
            fitted, prunings = self._admit_new_edges(start, prunings)
        else:
            fitted = self._on_given(start, self.problem.graphs())
        given = fitted
        for _ in range(self.settings.em_rounds or _MOST_MIXTURE_ROUNDS):
            prunings = self._split(fitted, prunings)
            if any(pruning.changed for pruning in prunings.values()):
                fitted = self._e_step(fitted, prunings)
            if self._have_settled(prunings):
                break
        if not is_pruned and given.score and fitted.score and given.score.beats(fitted.score):
            return given, self._split(given, {}, mixture.find_nothing)
        return fitted, prunings

    def _admit_new_edges(self, start: Fitted, carried: Prunings) -> tuple[Fitted, Prunings]:
        """Edges that survived bear a heavy weight, at which a wrong one would drag its ends
        together and so vouch for itself. New edges are first tried at the unpruned graph's."""
        assert self.warm
        light, heavy = self.warm.phase_settings.given_graph.graph_weight, start.hyper.graph_weight
        share = min(1.0, light / heavy) if heavy else 1.0
        on_trial = {
            side: lighten_new(self.problem, side, carried[side].scores, share) for side in carried
        }
        tried = self._converge(start, on_trial, "e_step")
        prunings = self._split(tried, carried, mixture.find_lenient_split)
        return self._e_step(tried, prunings), prunings

    def _m_step(
        self, fitted: Fitted, hyper: Hyperparameters, previous: Prunings, number: int
    ) -> Prunings:
        graphs = self.problem.graphs()
        system = self._objective.system(hyper, graphs)
        loss, priors, sigma = system.loss, system.priors, system.loss.noise_level(fitted.score)
        step = MStep(self.settings, self.trainer.checkpoints, self.trainer.reporter, number)
        with self.trainer.m_step() if graphs else nullcontext():
            return {
                side: step.run(fitted.factors, side, loss, priors[side], sigma, previous.get(side))
                for side in graphs
            }

    def _split(
        self,
        fitted: Fitted,
        previous: Prunings,
        find: Callable[[Histograms], Cutoff] = mixture.find_split,
    ) -> Prunings:
        with self.trainer.m_step():
            return {
                side: mixture.split(
                    fitted.factors, side, previous.get(side), self.trainer.checkpoints, find
                )
                for side in self.problem.graphs()
            }

    def _e_step(self, start: Fitted, prunings: Prunings) -> Fitted:
        if not (self.warm or self._have_settled(prunings)):
            start = self._search.after_pruning(start, _kept(prunings))
        return self._converge(start, _kept(prunings), "e_step")

    def _have_settled(self, prunings: Prunings) -> bool:
        edges = self.problem.dataset.edges
        return all(mixture.has_settled(prunings[side], edges[side].count) for side in prunings)

    @property
    def _search(self) -> Search:
        return self._objective.search(self.trainer)

    @property
    def _objective(self) -> Objective:
        return RatingObjective(self.problem)

    def _converge(self, start: Fitted, graphs: Graphs, phase: str, in_full: bool = False) -> Fitted:
        stop: Stop = converged
        if self.settings.sweeps:
            stop = after(self.settings.sweeps)
        elif self.warm and not in_full:
            only_scores_edges = phase == "init" and self.settings.method != "pmf"
            change = _WARM_CHANGE_FOR_SCORES if only_scores_edges else _WARM_CHANGE
            stop = settled_from(
                self._objective.loss(start.hyper).held_out_score(start.factors), change
            )
        with self.trainer.reporter.phase(phase):
            factors = start.factors if self.warm else start.factors.perturbed(phase)
            return self.trainer.descend(
                factors, self._objective.system(start.hyper, graphs), phase, stop
            )

    def _finish(self, fitted: Fitted, graphs: Graphs) -> Fitted:
        if not self.problem.held_out:
            return fitted
        with self.trainer.reporter.phase("final"):
            stop = after(_WARM_FINAL_SWEEPS if self.warm else _FINAL_SWEEPS)
            return self.trainer.descend(
                fitted.factors, self._objective.system(fitted.hyper, graphs, True), "final", stop
            )


def _kept(prunings: Prunings) -> Graphs:
    return {side: pruning.graph for side, pruning in prunings.items()}
