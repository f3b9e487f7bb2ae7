"""Short ALS fits along one hyperparameter, compared user by user on shortlists."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._kernels.jit import Vector
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs
from graem_dask._model.descent.line_search import Trial, line_search
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.paired import Comparison, Moments
from graem_dask._model.descent.training import Trainer, after
from graem_dask._model.ranking.held_out import HeldOutLists
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.shortlists import Doubles, Shortlister, Shortlists, rescored
from graem_dask._scores import NDCG

_TRIAL_SWEEPS = 2
_PROPOSED_BY_FACTORS, _PROPOSED_BY_TERM = 70, 30
# A term's weight, in units that give it the same spread as the factors' term has.
_RELATIVE_WEIGHTS = np.array([0, 1 / 12, 1 / 6, 1 / 3, 2 / 3, 4 / 3, 8 / 3, 16 / 3])
_LEAST_TERM_GAIN = 0.002  # to be worth serving


@dataclass(frozen=True)
class Candidate:
    """The best hyperparameters so far, and factors that were fitted at or near them."""

    factors: Factors
    hyper: RankingHyperparameters


@dataclass(frozen=True)
class Trials:
    """Runs and judges trials with one set of graphs, on one set of shortlists."""

    objective: Objective
    trainer: Trainer
    graphs: Graphs
    lists: HeldOutLists
    terms: list[str]  # those that the score may have beside the factors
    shortlists: Ref[Shortlists]  # with the factors that the terms' weights belong to

    @staticmethod
    def of(
        objective: Objective,
        trainer: Trainer,
        graphs: Graphs,
        lists: HeldOutLists,
        terms: list[str],
        factors: Factors,
    ) -> "Trials":
        """Make shortlists of what `factors` and each of `terms` rank highest."""
        shortlister = Shortlister.of(lists, factors)
        proposed = [shortlister.proposals({"factors": 1}, _PROPOSED_BY_FACTORS)]
        for term in terms:  # the items' counts break the ties
            proposed.append(shortlister.proposals({term: 1, "count": 1e-6}, _PROPOSED_BY_TERM))
        shortlists = shortlister.shortlists(proposed, ["factors", *terms], lists.relevant)
        lists.problem.runner.start([shortlists])
        return Trials(objective, trainer, graphs, lists, terms, shortlists)

    @property
    def _runner(self) -> Runner:
        return self.lists.problem.runner

    def with_term_weights(self, best: Candidate, names: Sequence[str]) -> Candidate:
        """Tune the weights of these terms for `best`'s factors, which needs no sweep."""
        if not names:
            return best
        shortlists = result_of(rescored(self.lists, self.shortlists, best.factors))
        free = [1 + self.terms.index(name) for name in names]
        task = self._runner.task(
            _tuned_weights, shortlists, self._weights(best.hyper), free, home=0
        )
        weights = zip(self.terms, self._runner.fetch_one(task)[1:].tolist(), strict=True)
        return replace(best, hyper=replace(best.hyper, **{f"{t}_weight": w for t, w in weights}))

    def along(
        self, best: Candidate, hyper_at: Callable[[float], RankingHyperparameters], steps: range
    ) -> Candidate:
        """Tune one hyperparameter, of which `hyper_at(0)` is the start."""

        def trial_at(step: int) -> Trial:
            system, stop = self.objective.system(hyper_at(step), self.graphs), after(_TRIAL_SWEEPS)
            fitted = self.trainer.run_sweeps(best.factors, system, "search", stop, is_scored=False)
            return Trial(fitted, self._by_user(fitted.factors, best.hyper))

        peak = line_search(trial_at, steps, NDCG)
        return Candidate(peak.fitted.factors, hyper_at(peak.position))

    def _weights(self, hyper: RankingHyperparameters) -> Doubles:
        return np.array([1, *(getattr(hyper, f"{term}_weight") for term in self.terms)], float)

    def _by_user(self, factors: Factors, hyper: RankingHyperparameters) -> list[Ref[Vector]]:
        shortlists = result_of(rescored(self.lists, self.shortlists, factors))
        arguments = shortlists, result_of(self.shortlists), self._weights(hyper)
        return [self._runner.task(_scores_at_one_scale, *arguments, home=0)]


def _scores_at_one_scale(shortlists: Shortlists, reference: Shortlists, weights: Doubles) -> Vector:
    """Return the users' scores, with the factors' term stretched to the spread that it has in
    `reference`. Otherwise a trial would be judged for upsetting the balance between the terms."""
    if weights[1:].any() and (spread := shortlists.spreads()[0]):
        weights = np.append(reference.spreads()[0] / spread, weights[1:])
    return shortlists.soft_ndcgs(weights)


def _tuned_weights(shortlists: Shortlists, weights: Doubles, free: list[int]) -> Doubles:
    """Tune the weights at the places `free`, one at a time. A term that gains less than its
    standard error, or too little to be worth serving, gets 0."""
    shortlists, weights = shortlists.of_users(shortlists.users_with_hits), weights.copy()
    spreads, places = shortlists.spreads(), np.arange(len(weights))
    for term in free + free[:-1]:
        weights[term] = 0
        if not spreads[term]:
            continue
        grid = _RELATIVE_WEIGHTS * (spreads[0] or 1) / spreads[term]
        trials = [shortlists.soft_ndcgs(np.where(places == term, w, weights)) for w in grid]
        comparison = Comparison.of(Moments.of(trials), NDCG)
        gain = comparison.gain(comparison.best, over=0)
        if gain.share > max(gain.standard_error, _LEAST_TERM_GAIN):
            weights[term] = np.interp(comparison.best_position(0), np.arange(len(grid)), grid)
    return weights
