"""Tunes one hyperparameter by short trials on both sides of its value. Both objectives use it."""

from collections.abc import Callable, Container
from typing import NamedTuple

from graem_dask._cluster.refs import Ref
from graem_dask._kernels.jit import Vector
from graem_dask._model.descent.paired import compare
from graem_dask._model.descent.training import Fitted
from graem_dask._scores import Metric

_AT_THE_EDGE = 0.3  # steps. A peak so near the last trial may lie beyond it


class Trial(NamedTuple):
    """A short fit, and each user's term of its held-out score, in blocks."""

    fitted: Fitted
    by_user: list[Ref[Vector]]


class Peak(NamedTuple):
    position: float  # in steps from the start
    fitted: Fitted  # the best trial, which lies within about half a step of it
    gain: float  # that trial's lead over the one at the start, as a share of the users' total


def line_search(trial_at: Callable[[int], Trial], steps: Container[int], metric: Metric) -> Peak:
    """Find the best position on a line of hyperparameters.

    It tries step 0 and its neighbours among `steps`, and further ones for as long as the peak lies
    at the edge. All trials must have the same sweeps from the same factors, or one could win by
    being later.
    """
    by_user: dict[int, list[Ref[Vector]]] = {}
    waiting = [step for step in (0, 1, -1) if step in steps]
    while waiting:
        step = waiting.pop(0)
        fitted, by_user[step] = trial_at(step)
        first, last = min(by_user), max(by_user)
        trials = [by_user[at] for at in range(first, last + 1)]
        comparison = compare(fitted.factors.problem.runner, trials, metric)
        if first + comparison.best == step or not step:
            leader = fitted
        del fitted  # the workers need its memory for the next trial
        if waiting:
            continue
        position = first + comparison.best_position(start=-first)
        for edge, beyond in ((first, first - 1), (last, last + 1)):
            if beyond in steps and abs(position - edge) < _AT_THE_EDGE:
                waiting.append(beyond)
    return Peak(position, leader, comparison.gain(comparison.best, over=-first).share)
