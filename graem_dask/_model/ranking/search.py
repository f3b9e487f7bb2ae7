"""Finds a ranking model's settings on held-out events.

The data's shape gives a start that is within a few percent of the best. From there one setting at
a time moves for as long as the NDCG rises, in short warm trials at a rank of at most `TRIAL_RANK`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import Fitted, Trainer, after, score_of
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.start import TRIAL_RANK, grown
from graem_dask._model.ranking.weights import least_number
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._settings.model import RANKING_SETTINGS
from graem_dask._sides import SIDES

Hyper = RankingHyperparameters

_LEAST_HELD_OUT = 100
_TRIAL_SWEEPS = 3
_LEAST_GAIN = 0.003  # as a share of the NDCG
_USUAL_THRESHOLD = 0.55

# What each setting may be.
_MULTIPLES_OF_UNSEEN = 1 / 16, 1 / 6, 0.4, 1, 2.5, 6, 16
_MULTIPLES_OF_RIDGE = 0.2, 0.3, 0.45, 0.6, 0.77, 1, 1.3, 1.7, 2.2
_POPULARITY_EXPONENTS = 0, 0.125, 0.25, 0.375
_CONFIDENCE_EXPONENTS = 0, 1, 2, 4
_GRAPH_WEIGHTS = 0, 0.2, 0.6, 1.5, 4, 10, 25
_NEIGHBOUR_WEIGHTS = 0, 0.1, 0.3, 0.6, 1.2, 2.4


@dataclass(frozen=True)
class RankingSearch:
    objective: Objective
    trainer: Trainer

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    def without_graph(self, factors: Factors, graphs_follow: bool) -> tuple[Fitted, Fitted | None]:
        if not self._is_needed(graphs_follow):
            popularity = {} if self._is_all_given(graphs_follow) else {"popularity_exponent": 0.125}
            return Fitted(factors, self._usual(**popularity), None), None
        with self.trainer.reporter.phase("search"):
            walk = self._walk({})
            hyper, start = self._usual(popularity_exponent=0.125), walk.objective.initial()
            system = walk.objective.system(hyper, {})
            best = self.trainer.descend(start, system, "search", walk.objective.converged)
            if least_number(self.problem.dataset) is not None:
                best = walk.along(best, "confidence_exponent", _CONFIDENCE_EXPONENTS)
            best = walk.along(best, "popularity_exponent", _POPULARITY_EXPONENTS)
            best = walk.along_ridge(walk.along_unseen(best))
        if best.factors.problem.rank == self.problem.rank:
            return best, best
        return Fitted(grown(best.factors, self.problem), best.hyper, None), best

    def with_graphs(self, pmf: Fitted, best_trial: Fitted | None, graphs: Graphs) -> Fitted:
        if not graphs:
            return pmf
        if best_trial is None:
            weight = self.problem.settings.graph_weight
            hyper = self._given(pmf.hyper, graphs, 0.5 if weight is None else weight)
            return Fitted(pmf.factors, hyper, None)
        with self.trainer.reporter.phase("search"):
            return self._at_full_rank(self._along_graphs(best_trial, graphs), pmf)

    def after_pruning(self, pmf: Fitted, best: Fitted, pruned: Graphs) -> Fitted:
        """From the beginning, since wrong edges will have led the settings astray."""
        if not self._is_needed(graphs_follow=True):
            return best
        with self.trainer.reporter.phase("search"):
            start = self._walk({}).swept(self.objective.narrowed(pmf.factors), pmf.hyper)
            return self._at_full_rank(self._along_graphs(start, pruned), best)

    def _along_graphs(self, best: Fitted, graphs: Graphs) -> Fitted:
        settings, walk = self.problem.settings, self._walk(graphs)
        if settings.graph_weight is not None or settings.neighbour_weight:
            best = walk.trial(best, self._given(best.hyper, graphs, settings.graph_weight or 0))
        best = walk.along_graph_weight(best)
        if best.hyper.graph_weight:
            best = walk.along_ridge(walk.along_unseen(best))
        if settings.neighbour_weight is None:
            for side in graphs:
                best = walk.along(best, f"{side}_neighbour_weight", _NEIGHBOUR_WEIGHTS)
        return best

    def _given(self, hyper: Hyperparameters, graphs: Graphs, graph_weight: float) -> Hyper:
        weight = self.problem.settings.neighbour_weight or 0
        terms = {f"{side}_neighbour_weight": weight for side in graphs}
        return _changed(hyper, graph_weight=graph_weight, **terms)

    def _is_needed(self, graphs_follow: bool) -> bool:
        return self.problem.counts.held_out >= _LEAST_HELD_OUT and not self._is_all_given(
            graphs_follow
        )

    def _is_all_given(self, graphs_follow: bool) -> bool:
        settings = self.problem.settings
        weights = [settings.graph_weight] * graphs_follow
        return None not in (settings.ridge, settings.unseen_weight, *weights)

    def _at_full_rank(self, found: Fitted, start: Fitted) -> Fitted:
        is_narrow = found.factors.problem.rank < self.problem.rank
        return Fitted(start.factors, found.hyper, None) if is_narrow else found

    def _usual(self, **changes: float) -> Hyper:
        """From the data's shape, but for the settings that are given."""
        settings = self.problem.settings
        names = {*RANKING_SETTINGS} - {"neighbour_weight"}
        given = settings.model_dump(include=names, exclude_none=True)
        unseen = given.pop("unseen_weight", None) or 3 * _density(self.problem) ** 0.7
        ridge = settings.ridge or _USUAL_THRESHOLD * _noise_edge(self.problem, unseen)
        return Hyper(ridge, unseen_weight=unseen, **changes | given)

    def _walk(self, graphs: Graphs) -> "_CoordinateSearch":
        narrow = replace(self.problem, columns=min(self.problem.rank, TRIAL_RANK))
        return _CoordinateSearch(replace(self.objective, problem=narrow), self.trainer, graphs)


@dataclass(frozen=True)
class _CoordinateSearch:
    objective: Objective
    trainer: Trainer
    graphs: Graphs

    def along(self, best: Fitted, name: str, values: Sequence[float]) -> Fitted:
        if getattr(self.objective.problem.settings, name, None) is not None:
            return best
        start = values.index(getattr(best.hyper, name))
        return self._climb(best, values, start, lambda to: _changed(best.hyper, **{name: to}))

    def along_graph_weight(self, best: Fitted) -> Fitted:
        """The graph shrinks factors too, so the best settings lie in a valley where the ridge
        gives way to it, and the unseen weight grows."""
        if self.objective.problem.settings.graph_weight is not None:
            return best

        def moved(weight: float) -> Hyper:
            hyper = self._rescaled(best.hyper, unseen=1 + weight, threshold=(1 + weight) ** -0.28)
            return replace(hyper, graph_weight=weight)

        return self._climb(best, _GRAPH_WEIGHTS, 0, moved)

    def along_ridge(self, best: Fitted) -> Fitted:
        if self.objective.problem.settings.ridge is not None:
            return best
        values = _MULTIPLES_OF_RIDGE
        return self._climb(
            best, values, values.index(1), lambda by: self._rescaled(best.hyper, threshold=by)
        )

    def along_unseen(self, best: Fitted) -> Fitted:
        if self.objective.problem.settings.unseen_weight is not None:
            return best
        values = _MULTIPLES_OF_UNSEEN
        return self._climb(
            best, values, values.index(1), lambda by: self._rescaled(best.hyper, unseen=by)
        )

    def _rescaled(self, start: Hyperparameters, unseen: float = 1, threshold: float = 1) -> Hyper:
        """The ridge acts as a threshold on singular values, whose units go with the unseen weight.
        A setting that was given stays."""
        problem, hyper = self.objective.problem, _changed(start)
        weight = problem.settings.unseen_weight or unseen * hyper.unseen_weight
        units = _noise_edge(problem, weight) / _noise_edge(problem, hyper.unseen_weight)
        ridge = problem.settings.ridge or threshold * units * hyper.ridge
        return replace(hyper, unseen_weight=weight, ridge=ridge)

    def trial(self, best: Fitted, hyper: Hyper) -> Fitted:
        if _without_neighbours(hyper) == _without_neighbours(_changed(best.hyper)):
            loss = self.objective.system(hyper, self.graphs).loss
            return Fitted(best.factors, hyper, loss.held_out_score(best.factors))
        return self.swept(best.factors, hyper)

    def swept(self, factors: Factors, hyper: Hyperparameters) -> Fitted:
        system = self.objective.system(hyper, self.graphs)
        return self.trainer.descend(factors, system, "search", after(_TRIAL_SWEEPS))

    def _climb(
        self, best: Fitted, values: Sequence[float], start: int, moved: Callable[[float], Hyper]
    ) -> Fitted:
        """Go up while the score rises, or else down. From a weight of 0, the first step is small,
        and may gain too little to show; so it need only not lose."""
        first = best
        for path in (values[start + 1 :], values[:start][::-1]):
            for step, value in enumerate(path):
                trial = self.trial(best, moved(value))
                if score_of(trial).beats(score_of(best).improved_by(_LEAST_GAIN)):
                    best = trial
                elif start or step or score_of(trial).is_worse_than(score_of(best), _LEAST_GAIN):
                    break
            if best is not first:
                break
        return best


def _changed(hyper: Hyperparameters, **changes: float) -> Hyper:
    assert isinstance(hyper, Hyper)
    return replace(hyper, **changes)


def _without_neighbours(hyper: Hyper) -> Hyper:
    return replace(hyper, user_neighbour_weight=0, item_neighbour_weight=0)


def _density(problem: Problem) -> float:
    users, items = map(problem.dataset.nodes, SIDES)
    return max(1, problem.counts.ratings - problem.counts.held_out) / users / items


def _noise_edge(problem: Problem, unseen: float) -> float:
    """The ridge that would just cut off every singular value of random events this dense."""
    (users, items), density = map(problem.dataset.nodes, SIDES), _density(problem)
    return density**0.5 * (users**-0.5 + items**-0.5) / (density + unseen)
