"""Tunes the hyperparameters of implicit ALS on the held-out events.

The data's shape gives a start that is within a few percent of the best. From there one
hyperparameter at a time is tried on both sides, in short trials, and moves as far
as the evidence carries it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import Fitted, Trainer, after
from graem_dask._model.ranking.held_out import HeldOutLists
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.start import TRIAL_RANK, padded_to_rank, projected_to_rank
from graem_dask._model.ranking.trials import Candidate, Trials
from graem_dask._model.ranking.weights import least_number
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._sides import SIDES

Hyper = RankingHyperparameters

_LEAST_HELD_OUT = 100
_WARM_UP_SWEEPS = 4
_USUAL_THRESHOLD = 0.55
_USUAL_POPULARITY_EXPONENT = 0.125
# What one step does. A higher unseen weight wants a higher threshold, so those two move together.
_THRESHOLD_STEP, _UNSEEN_STEP, _THRESHOLD_WITH_UNSEEN = 1.4, 2.5, 1.3
_STEPS = range(-3, 4)
# The values at the steps -1, 0, 1 and so on.
_POPULARITY_EXPONENTS = 0, _USUAL_POPULARITY_EXPONENT, 0.25, 0.375
_CONFIDENCE_EXPONENTS = 0, 1, 2, 4
_GRAPH_WEIGHTS = 0, 0.45, 1.5, 4, 10, 25
_LEAST_GRAPH_WEIGHT = 0.15
# A low rank regularises too, so the graphs' trials tune the ridge again, at a higher rank.
_GRAPH_TRIAL_RANK = 2 * TRIAL_RANK


@dataclass(frozen=True)
class RankingSearch:
    """Decides which hyperparameters are tuned at each stage of a fit, and in what order. Those that
    the user gave stay fixed."""

    objective: Objective
    lists: Callable[[Graphs, bool], HeldOutLists]  # for these graphs, with co-occurrence or not
    trainer: Trainer

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    def without_graph(self, factors: Factors, graphs_follow: bool) -> Fitted:
        """Tune the ridge, the unseen weight, the two exponents and the terms' weights."""
        settings, hyper = self.problem.settings, self._initial_hyper(graphs_follow)
        if not self._is_needed(graphs_follow):
            return Fitted(factors, hyper, None)
        with self.trainer.reporter.phase("search"):
            best = Candidate(self._warmed_up(hyper), hyper)
            trials = self._trials(best, {})
            best = self._tune_terms(trials, best)
            if least_number(self.problem.dataset) is not None:
                best = self._tune(trials, best, "confidence_exponent", _CONFIDENCE_EXPONENTS)
            best = self._tune_threshold(trials, best)
            if settings.unseen_weight is None:
                best = self._tune_multiples(trials, best, _UNSEEN_STEP, _THRESHOLD_WITH_UNSEEN)
            if not self._is_by_time:
                best = self._tune(trials, best, "popularity_exponent", _POPULARITY_EXPONENTS)
            best = self._tune_terms(trials, best)
        is_narrow = best.factors.problem.rank < self.problem.rank
        factors = padded_to_rank(best.factors, self.problem) if is_narrow else best.factors
        return Fitted(factors, best.hyper, None)

    def with_graphs(self, pmf: Fitted, graphs: Graphs) -> Fitted:
        """Tune the graph weight and the neighbour weights, from the fit with no graph. With no
        search, they are as given, or else the defaults."""
        if not graphs:
            return pmf
        if self._is_needed(graphs_follow=True):
            return self._tune_graphs(pmf, pmf, graphs)
        weight = self.problem.settings.graph_weight
        hyper = self._with_given_weights(pmf.hyper, graphs, 0.5 if weight is None else weight)
        return Fitted(pmf.factors, hyper, None)

    def after_pruning(self, pmf: Fitted, best: Fitted, pruned: Graphs) -> Fitted:
        """Tune the graphs' hyperparameters again for the pruned graphs. It starts over from the
        no-graph fit, since wrong edges will have led the earlier search astray."""
        return self._tune_graphs(pmf, best, pruned) if self._is_needed(graphs_follow=True) else best

    def _tune_graphs(self, pmf: Fitted, latest: Fitted, graphs: Graphs) -> Fitted:
        """Return the hyperparameters for `graphs`, with factors to go on from: the best trial's, or
        `latest`'s if those have a higher rank. If the graphs are of no use, return `pmf`."""
        given = self.problem.settings.graph_weight
        with self.trainer.reporter.phase("search"):
            hyper = self._with_given_weights(pmf.hyper, graphs, 0)
            hyper = self._at_graph_weight(hyper, given or 0)
            best = Candidate(projected_to_rank(pmf.factors, _GRAPH_TRIAL_RANK), hyper)
            trials = self._trials(best, graphs)
            best = self._tune_terms(trials, best)
            if given is None:
                best = self._tune_graph_weight(trials, best)
            if best.hyper.graph_weight:
                best = self._tune_terms(trials, self._tune_threshold(trials, best))
        found = best.hyper
        if not (found.graph_weight or found.user_neighbour_weight or found.item_neighbour_weight):
            return pmf
        is_narrow = best.factors.problem.rank < pmf.factors.problem.rank
        return Fitted(latest.factors if is_narrow else best.factors, found, None)

    def _tune_graph_weight(self, trials: Trials, best: Candidate) -> Candidate:
        def hyper_at(step: float) -> Hyper:
            return self._at_graph_weight(best.hyper, _value_at(step, _GRAPH_WEIGHTS))

        tuned = trials.along(best, hyper_at, range(-1, len(_GRAPH_WEIGHTS) - 1))
        return tuned if tuned.hyper.graph_weight >= _LEAST_GRAPH_WEIGHT else best

    def _at_graph_weight(self, without_graph: Hyper, weight: float) -> Hyper:
        """The graph shrinks factors too, so as its weight rises, the ridge's threshold is lowered
        and the unseen weight raised."""
        hyper = self._rescaled(without_graph, unseen=1 + weight, threshold=(1 + weight) ** -0.15)
        return replace(hyper, graph_weight=weight)

    def _tune(
        self, trials: Trials, best: Candidate, name: str, values: tuple[float, ...]
    ) -> Candidate:
        """Tune the hyperparameter `name`, which starts at the second of `values`."""
        if getattr(self.problem.settings, name) is not None:
            return best

        def hyper_at(step: float) -> Hyper:
            return replace(best.hyper, **{name: _value_at(step, values)})

        return trials.along(best, hyper_at, range(-1, len(values) - 1))

    def _tune_threshold(self, trials: Trials, best: Candidate) -> Candidate:
        if self.problem.settings.ridge is not None:
            return best
        return self._tune_multiples(trials, best, 1, _THRESHOLD_STEP)

    def _tune_multiples(
        self, trials: Trials, best: Candidate, unseen: float, threshold: float
    ) -> Candidate:
        """Tune along a line on which each step is these arguments of `_rescaled`."""
        return trials.along(
            best, lambda step: self._rescaled(best.hyper, unseen**step, threshold**step), _STEPS
        )

    def _tune_terms(self, trials: Trials, best: Candidate) -> Candidate:
        given = self._given_term_weights()
        return trials.with_term_weights(best, [t for t in trials.terms if given[t] is None])

    def _warmed_up(self, hyper: Hyper) -> Factors:
        """Return factors at the trial rank, after a few sweeps from a random start."""
        narrow = replace(self.problem, columns=min(self.problem.rank, TRIAL_RANK))
        start, stop = padded_to_rank(None, narrow), after(_WARM_UP_SWEEPS)
        system = self.objective.system(hyper, {})
        return self.trainer.run_sweeps(start, system, "search", stop, is_scored=False).factors

    def _trials(self, start: Candidate, graphs: Graphs) -> Trials:
        """Set up trials with these graphs. The co-occurrence term is tried first with none, and
        stays out if it did not help then."""
        given = self._given_term_weights()
        terms = [f"{side}_neighbour" for side in graphs if given[f"{side}_neighbour"] != 0]
        if start.hyper.co_occurrence_weight or (given["co_occurrence"] is None and not graphs):
            terms.append("co_occurrence")
        lists = self.lists(graphs, "co_occurrence" in terms)
        return Trials.of(self.objective, self.trainer, graphs, lists, terms, start.factors)

    @property
    def _is_by_time(self) -> bool:
        return self.problem.holdout.by == "time"

    def _given_term_weights(self) -> dict[str, float | None]:
        """Return each sparse term's weight, or None where it is to be tuned. By time, the successor
        graph takes the place of co-occurrence."""
        settings = self.problem.settings
        weights = {f"{side}_neighbour": settings.neighbour_weight_of(side) for side in SIDES}
        return weights | {"co_occurrence": 0 if self._is_by_time else settings.co_occurrence_weight}

    def _with_given_weights(
        self, hyper: Hyperparameters, graphs: Graphs, graph_weight: float
    ) -> Hyper:
        """Return `hyper` with this graph weight, and with the user's neighbour weight (or 0) for
        each side that has a graph."""
        assert isinstance(hyper, Hyper)
        weight_of = self.problem.settings.neighbour_weight_of
        terms = {f"{side}_neighbour_weight": weight_of(side) or 0 for side in graphs}
        return replace(hyper, graph_weight=graph_weight, **terms)

    def _is_needed(self, graphs_follow: bool) -> bool:
        """Return whether to search: enough events are held out, and something is left to tune."""
        has_enough = self.problem.counts.held_out >= _LEAST_HELD_OUT
        return has_enough and self.problem.settings.leaves_ranking_search(graphs_follow)

    def _initial_hyper(self, graphs_follow: bool) -> Hyper:
        """Return starting hyperparameters from the data's shape and density, or as given."""
        settings = self.problem.settings
        unseen = settings.unseen_weight or 3 * _density(self.problem) ** 0.7
        ridge = settings.ridge or _USUAL_THRESHOLD * _noise_threshold(self.problem, unseen)
        values = {"co_occurrence_weight": self._given_term_weights()["co_occurrence"] or 0}
        # By time, the blend has popularity as a term. Factors that were tuned to stand in for it
        # would add less, so the exponent keeps its default.
        if settings.leaves_ranking_search(graphs_follow) and not self._is_by_time:
            values["popularity_exponent"] = _USUAL_POPULARITY_EXPONENT
        exponents = {"popularity_exponent", "confidence_exponent"}
        values |= settings.model_dump(include=exponents, exclude_none=True)
        return Hyper(ridge, unseen_weight=unseen, **values)

    def _rescaled(self, hyper: Hyper, unseen: float, threshold: float) -> Hyper:
        """Return `hyper` with its unseen weight multiplied by `unseen`, and its ridge by
        `threshold`. Values that the user gave stay fixed.

        The ridge acts as a threshold on singular values, whose scale depends on the unseen weight,
        so it is also converted to the new scale.
        """
        problem = self.problem
        weight = problem.settings.unseen_weight or unseen * hyper.unseen_weight
        units = _noise_threshold(problem, weight) / _noise_threshold(problem, hyper.unseen_weight)
        ridge = problem.settings.ridge or threshold * units * hyper.ridge
        return replace(hyper, unseen_weight=weight, ridge=ridge)


def _value_at(step: float, values: tuple[float, ...]) -> float:
    """Interpolate between `values`, of which the second is at step 0."""
    return float(np.interp(step + 1, np.arange(len(values)), values))


def _density(problem: Problem) -> float:
    """Return the fraction of user-item pairs that are training events."""
    users, items = map(problem.dataset.nodes, SIDES)
    return max(1, problem.counts.trained_on()) / users / items


def _noise_threshold(problem: Problem, unseen: float) -> float:
    """Return the ridge that would just shrink to zero every singular value of a random event matrix
    with this shape and density, under the unseen weight `unseen`."""
    (users, items), density = map(problem.dataset.nodes, SIDES), _density(problem)
    return density**0.5 * (users**-0.5 + items**-0.5) / (density + unseen)
