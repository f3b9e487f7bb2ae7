"""What each method does about edges, as the steps that `_model/algorithm.py` asks for."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

from graem_dask._model.data.problem import Graphs
from graem_dask._model.descent.gain import Ablation
from graem_dask._model.descent.phases import Phases, Start
from graem_dask._model.descent.training import Fitted
from graem_dask._model.pruning import mixture
from graem_dask._model.pruning.by_trust import by_trust, with_trust_unused
from graem_dask._model.pruning.cosines import Histograms
from graem_dask._model.pruning.kept import Cutoff, Prunings, any_changed, have_settled, kept_graphs
from graem_dask._model.pruning.m_step import MStep
from graem_dask._model.warm.carry_over import downweight_new_edges


class Estimate(NamedTuple):
    """The state of EM."""

    fitted: Fitted
    prunings: Prunings  # empty until edges have been scored
    unpruned: Fitted | None = None  # the fit with every edge, if the rule may go back to it


class EdgeRule(ABC):
    """A method's treatment of edges, as the steps of EM. By default a step changes nothing."""

    usual_rounds = 0  # of EM, unless `--em-rounds` says otherwise

    def __init__(self, phases: Phases) -> None:
        self.phases, self.problem, self.trainer = phases, phases.problem, phases.trainer
        rounds = self.problem.settings.em_rounds or self.usual_rounds
        self.most_rounds = rounds if self.usual_rounds else 0

    @abstractmethod
    def begin(self, start: Start) -> Estimate:
        """Return the estimate from which the first round of EM starts."""

    def m_step(self, start: Start, estimate: Estimate, round_number: int) -> Prunings:
        """Score and prune each graph's edges, given the current estimate."""
        return estimate.prunings

    def needs_refit(self, prunings: Prunings) -> bool:
        """Return whether the factors must be fitted again (the E-step) after this pruning."""
        return True

    def has_converged(self, prunings: Prunings) -> bool:
        return False

    def end(self, estimate: Estimate) -> Estimate:
        """Record the final held-out score, and return the estimate to keep.

        The unpruned fit is released, since the workers need its memory for the last sweeps.
        """
        if self.most_rounds:
            self.phases.note_score("pruned_graph", estimate.fitted)
        return estimate._replace(unpruned=None)

    def graphs(self, estimate: Estimate) -> Graphs:
        """Return the graphs that regularise the estimate: pruned if they were, else as given."""
        return self.phases.graphs | kept_graphs(estimate.prunings)

    def ablation(self, start: Start, estimate: Estimate) -> Ablation:
        """Return the hyperparameters and graphs with which to measure the gain from graphs."""
        return Ablation(estimate.fitted.hyper, self.graphs(estimate))


class IgnoreRule(EdgeRule):
    """PMF: no edge is used."""

    def begin(self, start: Start) -> Estimate:
        return Estimate(start.pmf, {})


class GivenGraphRule(EdgeRule):
    """GRALS: every edge is used as it was given."""

    def begin(self, start: Start) -> Estimate:
        """Fit to convergence with the given graphs, and record the held-out score."""
        fitted = self.phases.converge(start.with_graphs, self.phases.graphs)
        self.phases.note_score("given_graph", fitted)
        return Estimate(fitted, {})


class KeepRule(GivenGraphRule):
    """`--prune none` under ranking. If the search gave the graphs no weight, PMF is the fit."""

    def begin(self, start: Start) -> Estimate:
        """Fit with the given graphs, or reuse the fit with none if the search chose its settings.

        The score is recorded for both the given and the pruned graph.
        """
        estimate = Estimate(start.pmf, {})
        if start.pmf.score is None or start.with_graphs.hyper != start.pmf.hyper:
            estimate = super().begin(start)
        for fit in ("given_graph", "pruned_graph"):
            self.phases.note_score(fit, estimate.fitted)
        return estimate


class SignRule(EdgeRule):
    """The paper's rule: drop an edge whose ends' expected product is below tau."""

    usual_rounds = 1

    def begin(self, start: Start) -> Estimate:
        return Estimate(start.with_graphs, {})

    def m_step(self, start: Start, estimate: Estimate, round_number: int) -> Prunings:
        """Prune each graph by the paper's M-step.

        The first round scores the fit with no graph, where no edge has yet pulled its ends
        together.
        """
        scored, hyper = estimate.fitted, estimate.fitted.hyper
        if round_number == 0:
            scored, hyper = start.pmf, start.given_graph
        graphs, before = self.phases.graphs, estimate.prunings
        system = self.phases.objective.system(hyper, graphs)
        step = MStep(self.trainer, system.loss, system.loss.noise_level(scored.score), round_number)
        with self.trainer.m_step() if graphs else nullcontext():
            return {
                side: step.run(scored.factors, side, system.priors[side], before.get(side))
                for side in graphs
            }

    def ablation(self, start: Start, estimate: Estimate) -> Ablation:
        """Measure the gain with the given graphs, not the pruned ones.

        What survives of even a random graph joins similar nodes, and would pass for a gain.
        """
        return Ablation(start.given_graph, self.phases.graphs)


class MixtureRule(GivenGraphRule):
    """Drop the low group of edges' cosines, if there is one, until few edges change sides."""

    usual_rounds = 8

    def begin(self, start: Start) -> Estimate:
        """Fit with the given graphs; or, if an earlier version dropped edges, test the new ones."""
        if any_changed(earlier := self.phases.earlier_prunings()):
            return self._admit_new_edges(start, earlier)
        fitted = super().begin(start).fitted
        return Estimate(fitted, earlier, unpruned=fitted)

    def m_step(self, start: Start, estimate: Estimate, round_number: int) -> Prunings:
        return self._split(estimate, mixture.find_split)

    def needs_refit(self, prunings: Prunings) -> bool:
        return any_changed(prunings)

    def has_converged(self, prunings: Prunings) -> bool:
        return have_settled(prunings)

    def end(self, estimate: Estimate) -> Estimate:
        """Go back to the unpruned fit if its held-out score was better."""
        if (unpruned := estimate.unpruned) and unpruned.beats(estimate.fitted):
            estimate = Estimate(unpruned, self._split(Estimate(unpruned, {}), mixture.find_nothing))
        return super().end(estimate)

    def _admit_new_edges(self, start: Start, earlier: Prunings) -> Estimate:
        """On a warm start, fit with new edges at a low weight, prune leniently, and fit again.

        Edges that survived pruning have a high weight, at which a wrong new edge would pull its
        ends together and so score well. New edges are therefore first tried at the unpruned graph's
        weight.
        """
        light, heavy = start.given_graph.graph_weight, start.with_graphs.hyper.graph_weight
        share = min(1.0, light / heavy) if heavy else 1.0
        on_trial = {
            side: downweight_new_edges(self.problem, side, pruning.scores, share)
            for side, pruning in earlier.items()
        }
        tried = self.phases.converge(start.with_graphs, on_trial)
        # Dropped edges stay dropped: of so many, some would pass a lenient cutoff by chance.
        estimate = Estimate(tried, earlier)
        prunings = self._split(estimate, mixture.find_lenient_split, may_restore=False)
        return Estimate(self.phases.e_step(start, tried, prunings), prunings)

    def _split(
        self, estimate: Estimate, find: Callable[[Histograms], Cutoff], may_restore: bool = True
    ) -> Prunings:
        """Score each graph's edges by cosine, and prune them at the cutoff that `find` gives."""
        if not self.phases.graphs:
            return {}
        factors, before = estimate.fitted.factors, estimate.prunings
        checkpoints = self.trainer.checkpoints
        with self.trainer.m_step():
            return {
                side: mixture.split(factors, side, before.get(side), checkpoints, find, may_restore)
                for side in self.phases.graphs
            }


class EvidenceRule(KeepRule):
    """Weight edges by their trust, unless the held-out ratings do better without that."""

    def __init__(self, phases: Phases) -> None:
        super().__init__(phases)
        self.most_rounds = int(bool(phases.graphs))  # one round: trust does not depend on the fit

    def begin(self, start: Start) -> Estimate:
        """Fit with the given edge weights, as the baseline that trust must match."""
        as_given = replace(start.with_graphs, hyper=start.given_graph)
        unpruned = super().begin(start._replace(with_graphs=as_given)).fitted
        if self.problem.settings.sweeps:  # it may not have converged, and more sweeps would win
            return Estimate(start.with_graphs, {}, unpruned)
        return Estimate(replace(unpruned, hyper=start.with_graphs.hyper), {}, unpruned)

    def m_step(self, start: Start, estimate: Estimate, round_number: int) -> Prunings:
        """Weight each graph's edges by their trust."""
        no_graph = start.pmf.factors if self.problem.method.scores_by_pmf else None
        return by_trust(self.problem, no_graph, self.trainer)

    def end(self, estimate: Estimate) -> Estimate:
        """Go back to the given edge weights if their held-out score was better."""
        fitted, prunings, unpruned = estimate
        if unpruned and (not prunings or unpruned.beats(fitted)):
            estimate = Estimate(unpruned, with_trust_unused(self.problem, prunings))
        return super().end(estimate)
