"""Runs the method that the settings name."""

from graem_dask._model.algorithm import Algorithm
from graem_dask._model.bayes.sampler import Sampler
from graem_dask._model.outcome import Outcome
from graem_dask._model.problem import Problem
from graem_dask._model.training import Trainer
from graem_dask._model.warm import Warm
from graem_dask._settings import ModelSettings


def train(
    problem: Problem, settings: ModelSettings, trainer: Trainer, warm: Warm | None = None
) -> Outcome:
    method = Sampler if settings.method == "graem-bayes" else Algorithm
    return method(problem, settings, trainer, warm).run()
