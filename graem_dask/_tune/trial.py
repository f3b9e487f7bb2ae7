"""One trial, as an estimator that dask-ml can search over.

Its samples are not ratings but the ten folds that they hash into. So a split is a few numbers,
and every trial reads the one ingested data set.
"""

import math
import uuid
from dataclasses import dataclass, field
from typing import Any, Self

from sklearn.base import BaseEstimator

from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._cluster.inline import InlineRunner
from graem_dask._cluster.runner import Runner
from graem_dask._errors import DivergedError
from graem_dask._holdout import FOLDS
from graem_dask._model.data.by_time import choose_holdout
from graem_dask._model.data.loading import load_problem
from graem_dask._model.descent.training import Trainer
from graem_dask._model.layout.memory import check_memory
from graem_dask._model.layout.sizing import plan_layout
from graem_dask._model.plan import train
from graem_dask._model.ranking.held_out import has_few_returning_users
from graem_dask._progress import Reporter
from graem_dask._scores import METRICS
from graem_dask._settings.model import ModelSettings, ObjectiveName
from graem_dask._store.dataset import Dataset
from graem_dask._store.location import Location
from graem_dask._tune.validation import Validation


@dataclass(frozen=True)
class TrialContext:
    """The data set and cluster that all trials share.

    dask-ml deep-copies and hashes an estimator's arguments, so this makes both steps trivial.
    """

    dataset: Dataset
    objective: ObjectiveName
    scratch: Location
    runner: Runner | None = None  # None: each trial runs inside a task of its own
    blocks: int | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __dask_tokenize__(self) -> str:
        return self.token


class Trial(BaseEstimator):  # type: ignore[misc]
    """A scikit-learn estimator that fits one choice of settings. Its samples are fold numbers."""

    def __init__(self, context: TrialContext, settings: dict[str, Any] | None = None) -> None:
        self.context, self.settings = context, settings

    def fit(self, folds: Any, y: None = None) -> Self:
        """Train on `folds`, and keep the score on the missing fold; None if the fit diverges.

        By time there are no folds: the score is that of the fit's own holdout, the latest rows.
        """
        context, reporter, objective = self.context, Reporter(), self.context.objective
        settings = ModelSettings(**self.settings or {}).resolved(objective)
        runner, folder = context.runner or InlineRunner(), context.scratch / uuid.uuid4().hex
        layout = plan_layout(runner, context.dataset, settings, context.blocks, reporter)
        check_memory(runner, context.dataset, layout, settings, reporter)
        holdout = choose_holdout(context.dataset, settings)
        problem = load_problem(runner, context.dataset, settings, layout, holdout)
        if has_few_returning_users(problem):
            del problem  # or the workers would hold the ratings twice
            problem = load_problem(runner, context.dataset, settings, layout)
        trainer = Trainer(Checkpoints(runner, folder), reporter, METRICS[objective])
        try:
            if problem.holdout.by == "time":
                self.score_ = train(problem, trainer, measures_gain=False).score
            else:
                (fold,) = {*range(FOLDS)} - {*folds.ravel().tolist()}
                validation = Validation.of(problem, fold)
                outcome = train(validation.training, trainer, measures_gain=False)
                self.score_ = validation.score(outcome)
        except DivergedError:
            self.score_ = None
        folder.remove()
        return self

    def score(self, folds: Any, y: None = None) -> float:
        """Return the validation score that `fit` found, signed so that higher is better, or NaN."""
        return math.nan if self.score_ is None else -self.score_.cost
