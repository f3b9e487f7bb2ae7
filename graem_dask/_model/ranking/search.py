"""Tunes the hyperparameters of implicit ALS by coordinate search on the held-out NDCG.

The data's shape gives a start that is within a few percent of the best. From there one
hyperparameter at a time moves for as long as the NDCG rises, in short warm-started trials at a rank
of at most `TRIAL_RANK`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import Fitted, Trainer, after, score_of
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.start import TRIAL_RANK, padded_to_rank
from graem_dask._model.ranking.weights import least_number
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._settings.model import RANKING_SETTINGS
from graem_dask._sides import SIDES

Hyper = RankingHyperparameters

_LEAST_HELD_OUT = 100
_TRIAL_SWEEPS = 3
_LEAST_GAIN = 0.003  # as a share of the NDCG
_USUAL_THRESHOLD = 0.55

# The grid of values for each hyperparameter.
_MULTIPLES_OF_UNSEEN = 1 / 16, 1 / 6, 0.4, 1, 2.5, 6, 16
_MULTIPLES_OF_RIDGE = 0.2, 0.3, 0.45, 0.6, 0.77, 1, 1.3, 1.7, 2.2
_POPULARITY_EXPONENTS = 0, 0.125, 0.25, 0.375
_CONFIDENCE_EXPONENTS = 0, 1, 2, 4
_GRAPH_WEIGHTS = 0, 0.2, 0.6, 1.5, 4, 10, 25
_NEIGHBOUR_WEIGHTS = 0, 0.1, 0.3, 0.6, 1.2, 2.4


@dataclass(frozen=True)
class RankingSearch:
    """Decides which hyperparameters are tuned at each stage of a fit, and in what order."""

    objective: Objective
    trainer: Trainer

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    def without_graph(self, factors: Factors, graphs_follow: bool) -> tuple[Fitted, Fitted | None]:
        """Tune the two exponents, the unseen weight and the ridge, with no graph. Return a start at
        the full rank, and the best trial, which is None if no search was needed."""
        # By time, the blend has popularity as a term. Factors that were tuned to stand in for it
        # would add less, so the exponent keeps its default.
        popularity = {} if self.problem.holdout.by == "time" else {"popularity_exponent": 0.125}
        if not self._is_needed(graphs_follow):
            popularity = {} if self._is_all_given(graphs_follow) else popularity
            return Fitted(factors, self._initial_hyper(**popularity), None), None
        with self.trainer.reporter.phase("search"):
            search = self._searcher({})
            start = search.objective.initial()
            system = search.objective.system(self._initial_hyper(**popularity), {})
            best = self.trainer.run_sweeps(start, system, "search", search.objective.converged)
            if least_number(self.problem.dataset) is not None:
                best = search.tune(best, "confidence_exponent", _CONFIDENCE_EXPONENTS)
            if popularity:
                best = search.tune(best, "popularity_exponent", _POPULARITY_EXPONENTS)
            best = search.tune_unseen_and_ridge(best)
        if best.factors.problem.rank == self.problem.rank:
            return best, best
        return Fitted(padded_to_rank(best.factors, self.problem), best.hyper, None), best

    def with_graphs(self, pmf: Fitted, best_trial: Fitted | None, graphs: Graphs) -> Fitted:
        """Tune the graphs' hyperparameters from the best no-graph trial. If there was no search,
        use the given values or the defaults."""
        if not graphs:
            return pmf
        if best_trial is None:
            weight = self.problem.settings.graph_weight
            hyper = self._with_weights(pmf.hyper, graphs, 0.5 if weight is None else weight)
            return Fitted(pmf.factors, hyper, None)
        with self.trainer.reporter.phase("search"):
            return self._at_full_rank(self._tune_graphs(best_trial, graphs), pmf)

    def after_pruning(self, pmf: Fitted, best: Fitted, pruned: Graphs) -> Fitted:
        """Tune the graphs' hyperparameters again for the pruned graphs. It starts over from the
        no-graph fit, since wrong edges will have led the earlier search astray."""
        if not self._is_needed(graphs_follow=True):
            return best
        with self.trainer.reporter.phase("search"):
            factors = self.objective.at_trial_rank(pmf.factors)
            start = self._searcher({}).short_fit(factors, pmf.hyper)
            return self._at_full_rank(self._tune_graphs(start, pruned), best)

    def _tune_graphs(self, best: Fitted, graphs: Graphs) -> Fitted:
        """Tune the graph weight; then, if it is not 0, the unseen weight and the ridge again; and
        then each graph's neighbour weight. Values that the user gave stay fixed."""
        settings, search = self.problem.settings, self._searcher(graphs)
        if settings.graph_weight is not None or settings.neighbour_weight:
            given = self._with_weights(best.hyper, graphs, settings.graph_weight or 0)
            best = search.trial(best, given)
        best = search.tune_graph_weight(best)
        if best.hyper.graph_weight:
            best = search.tune_unseen_and_ridge(best)
        if settings.neighbour_weight is None:
            for side in graphs:
                best = search.tune(best, f"{side}_neighbour_weight", _NEIGHBOUR_WEIGHTS)
        return best

    def _with_weights(self, hyper: Hyperparameters, graphs: Graphs, graph_weight: float) -> Hyper:
        """Return `hyper` with this graph weight, and with the user's neighbour weight (or 0) for
        each side that has a graph."""
        weight = self.problem.settings.neighbour_weight or 0
        terms = {f"{side}_neighbour_weight": weight for side in graphs}
        return _changed(hyper, graph_weight=graph_weight, **terms)

    def _is_needed(self, graphs_follow: bool) -> bool:
        """Return whether to search: enough events are held out, and something is left to tune."""
        has_enough = self.problem.counts.held_out >= _LEAST_HELD_OUT
        return has_enough and not self._is_all_given(graphs_follow)

    def _is_all_given(self, graphs_follow: bool) -> bool:
        """Return whether the user gave the ridge, the unseen weight and, if graphs will be used,
        the graph weight."""
        settings = self.problem.settings
        weights = [settings.graph_weight] * graphs_follow
        return None not in (settings.ridge, settings.unseen_weight, *weights)

    def _at_full_rank(self, found: Fitted, start: Fitted) -> Fitted:
        """Return the search's result if it has the full rank, and otherwise `start`'s factors with
        the hyperparameters that were found."""
        is_narrow = found.factors.problem.rank < self.problem.rank
        return Fitted(start.factors, found.hyper, None) if is_narrow else found

    def _initial_hyper(self, **changes: float) -> Hyper:
        """Return starting hyperparameters from the data's shape and density. `changes` override the
        defaults, and values that the user gave override both."""
        settings = self.problem.settings
        names = {*RANKING_SETTINGS} - {"neighbour_weight"}
        given = settings.model_dump(include=names, exclude_none=True)
        unseen = given.pop("unseen_weight", None) or 3 * _density(self.problem) ** 0.7
        ridge = settings.ridge or _USUAL_THRESHOLD * _noise_threshold(self.problem, unseen)
        return Hyper(ridge, unseen_weight=unseen, **changes | given)

    def _searcher(self, graphs: Graphs) -> "_CoordinateSearch":
        """Return a coordinate search with these graphs, at a rank of at most TRIAL_RANK."""
        narrow = replace(self.problem, columns=min(self.problem.rank, TRIAL_RANK))
        return _CoordinateSearch(replace(self.objective, problem=narrow), self.trainer, graphs)


@dataclass(frozen=True)
class _CoordinateSearch:
    """Tunes one hyperparameter at a time on a grid. Each method returns the best fit so far."""

    objective: Objective
    trainer: Trainer
    graphs: Graphs

    def tune(self, best: Fitted, name: str, values: Sequence[float]) -> Fitted:
        """Hill-climb the hyperparameter `name` over `values`, unless the user gave it."""
        if getattr(self.objective.problem.settings, name, None) is not None:
            return best
        start = values.index(getattr(best.hyper, name))
        return self._climb(best, values, start, lambda to: _changed(best.hyper, **{name: to}))

    def tune_graph_weight(self, best: Fitted) -> Fitted:
        """Hill-climb the graph weight from 0, unless the user gave it. The graph shrinks factors
        too, so as its weight rises, the ridge's threshold is lowered and the unseen weight raised.
        """
        if self.objective.problem.settings.graph_weight is not None:
            return best

        def hyper_at(weight: float) -> Hyper:
            hyper = self._rescaled(best.hyper, unseen=1 + weight, threshold=(1 + weight) ** -0.28)
            return replace(hyper, graph_weight=weight)

        return self._climb(best, _GRAPH_WEIGHTS, 0, hyper_at)

    def tune_unseen_and_ridge(self, best: Fitted) -> Fitted:
        """Tune the weight of unobserved pairs and then the L2 regularisation, unless given."""
        if self.objective.problem.settings.unseen_weight is None:
            best = self._tune_multiple(best, "unseen", _MULTIPLES_OF_UNSEEN)
        if self.objective.problem.settings.ridge is None:
            best = self._tune_multiple(best, "threshold", _MULTIPLES_OF_RIDGE)
        return best

    def _tune_multiple(self, best: Fitted, name: str, grid: Sequence[float]) -> Fitted:
        """Hill-climb the multiplier `name` of `_rescaled` over `grid`, starting from 1."""
        start = grid.index(1)
        return self._climb(best, grid, start, lambda by: self._rescaled(best.hyper, **{name: by}))

    def _rescaled(self, start: Hyperparameters, unseen: float = 1, threshold: float = 1) -> Hyper:
        """Return `start` with its unseen weight multiplied by `unseen`, and its ridge by
        `threshold`. Values that the user gave stay fixed.

        The ridge acts as a threshold on singular values, whose scale depends on the unseen weight,
        so it is also converted to the new scale.
        """
        problem, hyper = self.objective.problem, _changed(start)
        weight = problem.settings.unseen_weight or unseen * hyper.unseen_weight
        units = _noise_threshold(problem, weight) / _noise_threshold(problem, hyper.unseen_weight)
        ridge = problem.settings.ridge or threshold * units * hyper.ridge
        return replace(hyper, unseen_weight=weight, ridge=ridge)

    def trial(self, best: Fitted, hyper: Hyper) -> Fitted:
        """Fit and score `hyper`, from the best factors so far. Neighbour weights only affect
        scoring, so if nothing else has changed, no sweep is run."""
        if _without_neighbours(hyper) == _without_neighbours(_changed(best.hyper)):
            loss = self.objective.system(hyper, self.graphs).loss
            return Fitted(best.factors, hyper, loss.held_out_score(best.factors))
        return self.short_fit(best.factors, hyper)

    def short_fit(self, factors: Factors, hyper: Hyperparameters) -> Fitted:
        """Run a trial's few ALS sweeps from `factors`, and score the result."""
        system = self.objective.system(hyper, self.graphs)
        return self.trainer.run_sweeps(factors, system, "search", after(_TRIAL_SWEEPS))

    def _climb(
        self, best: Fitted, values: Sequence[float], start: int, hyper_at: Callable[[float], Hyper]
    ) -> Fitted:
        """Step up through `values` from the index `start` while the held-out score improves, or
        else down, and return the best fit. `hyper_at` gives the hyperparameters for a value.

        From a weight of 0, the first step is small and may gain too little to show, so the climb
        goes on as long as that step does not lose.
        """
        first = best
        for path in (values[start + 1 :], values[:start][::-1]):
            for step, value in enumerate(path):
                trial = self.trial(best, hyper_at(value))
                if score_of(trial).beats(score_of(best).improved_by(_LEAST_GAIN)):
                    best = trial
                elif start or step or score_of(trial).is_worse_than(score_of(best), _LEAST_GAIN):
                    break
            if best is not first:
                break
        return best


def _changed(hyper: Hyperparameters, **changes: float) -> Hyper:
    """Return `hyper`, narrowed to the ranking type, with `changes` applied."""
    assert isinstance(hyper, Hyper)
    return replace(hyper, **changes)


def _without_neighbours(hyper: Hyper) -> Hyper:
    return replace(hyper, user_neighbour_weight=0, item_neighbour_weight=0)


def _density(problem: Problem) -> float:
    """Return the fraction of user-item pairs that are training events."""
    users, items = map(problem.dataset.nodes, SIDES)
    return max(1, problem.counts.ratings - problem.counts.held_out) / users / items


def _noise_threshold(problem: Problem, unseen: float) -> float:
    """Return the ridge that would just shrink to zero every singular value of a random event matrix
    with this shape and density, under the unseen weight `unseen`."""
    (users, items), density = map(problem.dataset.nodes, SIDES), _density(problem)
    return density**0.5 * (users**-0.5 + items**-0.5) / (density + unseen)
