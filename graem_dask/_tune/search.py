"""Runs the rounds of trials: side by side if one fits in a worker, and else in turn."""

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
from graem_dask._model.data.memory import fits_each_thread
from graem_dask._model.data.sizing import rank_for
from graem_dask._progress import Reporter
from graem_dask._scores import METRICS, Metric, Score
from graem_dask._settings.cluster import LayoutSettings
from graem_dask._settings.model import ModelSettings
from graem_dask._store.dataset import Dataset
from graem_dask._store.location import Location
from graem_dask._store.scratch import scratch_folder
from graem_dask._tune.result import as_toml
from graem_dask._tune.space import Choice, rounds, space_for
from graem_dask._tune.trial import Bench, Trial

_LEAST_RATINGS = 200
_JUDGED_RATINGS, _MOST_FOLDS = 6000, 3  # small data gets more folds, until this many are judged
_MOST_RATINGS_IN_A_TASK = 5_000_000
_SAMPLER_SWEEPS = 120  # enough to tell settings apart
_LEAST_GAIN = 5e-4  # below it, the choice that came first, and so is plainer, stands


def tune(
    runner: Runner,
    data: TrainingData,
    settings: ModelSettings,
    layout: LayoutSettings,
    folds: int | None,
    temporary: Location,
    reporter: Reporter,
) -> dict[str, Any]:
    check_apart(data, temporary, layout)
    with scratch_folder(temporary, layout.scratch) as scratch:
        check_shared(runner, data, scratch)
        if isinstance(data, Inputs):
            data = Ingest(runner, scratch / "dataset", scratch, layout.blocks, reporter).run(data)
        if (count := data.statistics.count) < _LEAST_RATINGS:
            raise InputError(f"{count} ratings are too few to tune on; `graem fit` needs no tuning")
        fixed = settings.model_dump(include=settings.model_fields_set)
        folds = folds or min(_MOST_FOLDS, math.ceil(_JUDGED_RATINGS * FOLDS / count))
        objective = settings.objective or "rating"
        space = space_for(objective, rank_for(data))
        largest = ModelSettings(method="graem-bayes").model_copy(update=fixed)
        has_room = fits_each_thread(runner, data, largest, settings.rank or max(space.ranks))
        in_tasks = count <= _MOST_RATINGS_IN_A_TASK and has_room
        bench = Bench(
            data,
            objective,
            scratch,
            None if in_tasks else runner,
            None if in_tasks else layout.blocks,
        )
        search = _Trials(runner, bench, folds, METRICS[objective], reporter)
        with reporter.phase("tune"):
            for choices in rounds(fixed, _graphs(data), search.best, space):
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


def _graphs(dataset: Dataset) -> set[Any]:
    return {side for side, edges in dataset.edges.items() if edges.count}


@dataclass
class _Trials:
    runner: Runner
    bench: Bench
    folds: int
    metric: Metric
    reporter: Reporter
    trials: list[dict[str, Any]] = field(default_factory=list)

    def best(self, among: Callable[[Choice], bool]) -> Choice | None:
        best: Choice | None = None
        goal: Score | None = None
        for trial in self.trials:
            score = self.metric.score(trial[self.metric.key])
            if score and among(trial["settings"]) and (goal is None or score.beats(goal)):
                best, goal = trial["settings"], score.improved_by(_LEAST_GAIN)
        return best

    def run(self, choices: list[Choice]) -> None:
        if self.bench.runner is None and len(choices) > 1:
            with suppress(KilledWorkerError):  # then one by one, to find the trial at fault
                return self._run_together(choices)
        for choice in choices:
            try:
                self._run_together([choice])
            except KilledWorkerError:
                self._record(
                    choice, math.nan, 0, "killed its worker, most often for lack of memory"
                )

    def _record(self, choice: Choice, score: float, seconds: float, failure: str) -> None:
        value = abs(float(score)) if math.isfinite(score) else None
        self.trials.append(
            {"settings": choice, self.metric.key: value, "seconds": round(float(seconds), 2)}
        )
        if value is None:
            self.reporter.warn(f"the trial of {choice} {failure}")

    def _run_together(self, choices: list[Choice]) -> None:
        self.reporter.progress(f"trying {len(choices)} more after {len(self.trials)} trials")
        numbers = np.arange(FOLDS)
        shortened = [
            ({"sweeps": _SAMPLER_SWEEPS} if choice["method"] == "graem-bayes" else {}) | choice
            for choice in choices
        ]
        search = GridSearchCV(
            Trial(self.bench),
            {"settings": shortened},
            cv=PredefinedSplit(np.where(numbers < self.folds, numbers, -1)),
            error_score=math.nan,
            iid=False,
            refit=False,
        )
        # A distributed trial is driven from here. Warnings would be of failures, named below.
        scheduler = "sync" if self.bench.runner else self.runner.lent()
        with warnings.catch_warnings(action="ignore"):
            results = search.set_params(scheduler=scheduler).fit(numbers[:, None]).cv_results_
        scores, times = results["mean_test_score"], results["mean_fit_time"]
        for choice, score, seconds in zip(choices, scores, times, strict=True):
            self._record(choice, score, seconds, "failed; `graem fit` with it says why")
