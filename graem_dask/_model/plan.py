"""The model's entry point: picks the objective, phases and edge rule, and runs the fit."""

from graem_dask._model.algorithm import fit_by_em
from graem_dask._model.bayes.sampler import GibbsSampler
from graem_dask._model.data.problem import Problem
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.phases import ColdPhases, WarmPhases
from graem_dask._model.descent.training import Trainer
from graem_dask._model.output.outcome import Outcome
from graem_dask._model.pruning.rules import (
    EdgeRule,
    EvidenceRule,
    GivenGraphRule,
    IgnoreRule,
    KeepRule,
    MixtureRule,
    SignRule,
)
from graem_dask._model.ranking.objective import RankingObjective
from graem_dask._model.rating.objective import RatingObjective
from graem_dask._model.time.finish import with_time_terms
from graem_dask._model.warm.start import WarmStart
from graem_dask._settings.base import flag_name

_OBJECTIVES: dict[str, type[Objective]] = {"rating": RatingObjective, "ranking": RankingObjective}
_RULES: dict[str, type[EdgeRule]] = {
    "ignore": IgnoreRule,
    "given": GivenGraphRule,
    "keep": KeepRule,
    "sign": SignRule,
    "mixture": MixtureRule,
    "evidence": EvidenceRule,
}


def train(
    problem: Problem, trainer: Trainer, warm: WarmStart | None = None, measures_gain: bool = True
) -> Outcome:
    """Fit the model by Gibbs sampling or by EM with ALS, as the settings say, starting from `warm`
    if it is given. Warns about any setting that was given but that the method ignores."""
    given = problem.settings.model_dump(exclude_defaults=True)
    for name in problem.method.unread_settings():
        if name in given:
            trainer.reporter.warn(f"{flag_name(name)} has no effect with this method and pruning")
    uses_times = problem.holdout.by == "time" and problem.settings.objective == "ranking"
    if uses_times and problem.settings.co_occurrence_weight:
        trainer.reporter.warn(
            "--co-occurrence-weight has no effect when times are used; to use it, give "
            "--holdout random"
        )
    if problem.method.samples:
        return GibbsSampler(problem, trainer, warm).run()
    objective = objective_of(problem)
    phases = WarmPhases(objective, trainer, warm) if warm else ColdPhases(objective, trainer)
    outcome = fit_by_em(phases, _RULES[problem.method.rule](phases), measures_gain)
    if uses_times:
        with trainer.reporter.phase("blend"):
            return with_time_terms(outcome, phases.graphs, warm.model if warm else None)
    return outcome


def objective_of(problem: Problem) -> Objective:
    return _OBJECTIVES[problem.settings.objective or "rating"](problem)
