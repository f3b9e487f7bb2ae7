"""Runs the method that the settings name."""

from graem_dask._model.algorithm import Algorithm
from graem_dask._model.bayes.sampler import GibbsSampler
from graem_dask._model.data.problem import Problem
from graem_dask._model.descent.training import Trainer
from graem_dask._model.output.outcome import Outcome
from graem_dask._model.warm.start import Warm
from graem_dask._settings import ModelSettings, flag_name


def train(
    problem: Problem, settings: ModelSettings, trainer: Trainer, warm: Warm | None = None
) -> Outcome:
    for name in _unused(settings):
        trainer.reporter.warn(f"{flag_name(name)} has no effect with this method and pruning")
    method = GibbsSampler if settings.method == "graem-bayes" else Algorithm
    return method(problem, settings, trainer, warm).run()


def _unused(settings: ModelSettings) -> list[str]:
    """The settings that differ from their defaults, though this fit never reads them."""
    is_graem = settings.method == "graem"
    by_sign = settings.prune == "sign" or (is_graem and settings.prune is None)
    is_read = {
        "tau": by_sign,
        "covariance": by_sign or (is_graem and settings.prune == "none"),
        "em_rounds": is_graem,
    }
    given = settings.model_dump(exclude_defaults=True)
    return [name for name, read in is_read.items() if name in given and not read]
