"""Runs the rounds of trials: in parallel if a trial fits in one worker, and else in turn."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dask_ml.model_selection import GridSearchCV
from sklearn.model_selection import PredefinedSplit

from graem_dask._cluster.runner import Runner
from graem_dask._errors import GraemError, InputError, KilledWorkerError
from graem_dask._holdout import FOLDS
from graem_dask._ingest.inputs import Inputs
from graem_dask._ingest.pipeline import Ingest
from graem_dask._jobs.data import TrainingData, check_apart, check_shared
from graem_dask._model.data.by_time import choose_holdout
from graem_dask._model.layout.memory import fits_each_thread
from graem_dask._model.layout.sizing import rank_for
from graem_dask._progress import Reporter
from graem_dask._scores import METRICS, Metric, Score
from graem_dask._settings.cluster import LayoutSettings
from graem_dask._settings.model import ModelSettings
from graem_dask._store.location import Location
from graem_dask._store.scratch import scratch_folder
from graem_dask._tune.result import as_toml
from graem_dask._tune.space import Choice, rounds, space_for
from graem_dask._tune.trial import Trial, TrialContext

_LEAST_RATINGS = 200
_VALIDATION_RATINGS, _MOST_FOLDS = 6000, 3  # small data gets more folds, to score this many
_MOST_RATINGS_IN_A_TASK = 5_000_000
_SAMPLER_SWEEPS = 120  # enough to tell settings apart
_LEAST_GAIN = 5e-4  # a later trial must win by this share, since earlier ones are simpler


def tune(
    runner: Runner,
    data: TrainingData,
    settings: ModelSettings,
    layout: LayoutSettings,
    folds: int | None,
    temporary: Location,
    reporter: Reporter,
) -> dict[str, Any]:
    """Search methods and hyperparameters by cross-validation, and return all trials and the best.

    Settings that the user gave stay fixed. Small data runs each trial inside one Dask task, and big
    data runs one distributed trial at a time.
    """
    check_apart(data, temporary, layout)
    with scratch_folder(temporary, layout.scratch) as scratch:
        check_shared(runner, data, scratch)
        if isinstance(data, Inputs):
            data = Ingest(runner, scratch / "dataset", scratch, layout.blocks, reporter).run(data)
        if (count := data.statistics.count) < _LEAST_RATINGS:
            raise InputError(f"{count} ratings are too few to tune on; `graem fit` needs no tuning")
        fixed = settings.model_dump(include=settings.model_fields_set)
        objective = settings.objective or "rating"
        if choose_holdout(data, settings).by == "time":
            if folds and folds > 1:
                reporter.warn("--folds has no effect, since trials are judged on the latest rows")
            folds = 1
        folds = folds or min(_MOST_FOLDS, math.ceil(_VALIDATION_RATINGS * FOLDS / count))
        space = space_for(objective, rank_for(data))
        largest = ModelSettings(method="graem-bayes").model_copy(update=fixed)
        has_room = fits_each_thread(runner, data, largest, settings.rank or max(space.ranks))
        in_tasks = count <= _MOST_RATINGS_IN_A_TASK and has_room
        if in_tasks:
            context = TrialContext(data, objective, scratch)
        else:
            context = TrialContext(data, objective, scratch, runner, layout.blocks)
        search = _Trials(runner, context, folds, METRICS[objective], reporter)
        graphs = {side for side, edges in data.edges.items() if edges.count}
        with reporter.phase("tune"):
            for choices in rounds(fixed, graphs, search.best, space):
                search.run(choices)
    if (best := search.best(lambda choice: True)) is None:
        raise GraemError("every trial failed; `graem fit` with the same flags says why")
    key = search.metric.key
    return {
        "objective": objective,
        "trials": search.trials,
        "best": best,
        key: next(trial[key] for trial in search.trials if trial["settings"] == best),
        "model": as_toml(best),
        "folds": folds,
        "side_by_side": in_tasks,
    }


@dataclass
class _Trials:
    """Runs trials, and keeps each one's settings, validation score and time."""

    runner: Runner
    context: TrialContext
    folds: int
    metric: Metric
    reporter: Reporter
    trials: list[dict[str, Any]] = field(default_factory=list)

    def best(self, among: Callable[[Choice], bool]) -> Choice | None:
        """Return the best settings that satisfy `among`, or None. The earlier wins a near tie."""
        best: Choice | None = None
        goal: Score | None = None
        for trial in self.trials:
            score = self.metric.score(trial[self.metric.key])
            if score and among(trial["settings"]) and (goal is None or score.beats(goal)):
                best, goal = trial["settings"], score.improved_by(_LEAST_GAIN)
        return best

    def run(self, choices: list[Choice]) -> None:
        """Run and record a trial of each choice. One that kills its worker counts as failed."""
        if self.context.runner is None and len(choices) > 1:
            with suppress(KilledWorkerError):  # then one by one, to find the trial at fault
                return self._cross_validate(choices)
        for choice in choices:
            try:
                self._cross_validate([choice])
            except KilledWorkerError:
                failure = "killed its worker, most often for lack of memory"
                self._record(choice, math.nan, 0, failure)

    def _record(self, choice: Choice, score: float, seconds: float, failure: str) -> None:
        """Add a trial's result. If its score is not finite, store None and warn with `failure`."""
        value = abs(float(score)) if math.isfinite(score) else None
        self.trials.append(
            {"settings": choice, self.metric.key: value, "seconds": round(float(seconds), 2)}
        )
        if value is None:
            self.reporter.warn(f"the trial of {choice} {failure}")

    def _cross_validate(self, choices: list[Choice]) -> None:
        """Score the choices with dask-ml's grid search, and record each one's mean over the folds.

        Gibbs sampling trials run fewer sweeps than a real fit, unless the user has set the number.
        """
        self.reporter.progress(f"trying {len(choices)} more after {len(self.trials)} trials")
        numbers = np.arange(FOLDS)
        shortened = [
            ({"sweeps": _SAMPLER_SWEEPS} if choice["method"] == "graem-bayes" else {}) | choice
            for choice in choices
        ]
        search = GridSearchCV(
            Trial(self.context),
            {"settings": shortened},
            cv=PredefinedSplit(np.where(numbers < self.folds, numbers, -1)),
            error_score=math.nan,
            iid=False,
            refit=False,
        )
        # A distributed trial is driven from here. Warnings would be of failures, named below.
        scheduler = "sync" if self.context.runner else self.runner.dask_scheduler()
        with warnings.catch_warnings(action="ignore"):
            results = search.set_params(scheduler=scheduler).fit(numbers[:, None]).cv_results_
        scores, times = results["mean_test_score"], results["mean_fit_time"]
        for choice, score, seconds in zip(choices, scores, times, strict=True):
            self._record(choice, score, seconds, "failed; `graem fit` with it says why")
