"""Pickles a task's functions and arguments on the client, so that the scheduler only passes bytes.

Otherwise it would import every library that they name, and pickle them anew for each task. An
argument that many tasks share is still sent to it once.
"""

import pickle
from collections.abc import Callable
from functools import cache
from typing import Any

from distributed.protocol.pickle import dumps

from graem_dask._cluster.blas import single_threaded_blas
from graem_dask._cluster.calls import Input, Inputs, Record, Results, Work, run
from graem_dask._kernels.jit import IMPORTING

_PLAIN = Input, Inputs, int, float, bool, str, range, type(None)


class Packer:
    """Pickles the functions and arguments of one graph's tasks, each distinct object only once."""

    def __init__(self) -> None:
        self._pickles: dict[int, tuple[Any, bytes]] = {}  # by id, which the object must outlive

    def __call__(self, work: Work) -> Work:
        return _converted(work, self._pickled)

    def _pickled(self, value: Any) -> bytes:
        if id(value) not in self._pickles:
            self._pickles[id(value)] = value, dumps(value)
        return self._pickles[id(value)][1]


def run_packed(work: Work, *given: Results) -> Results:
    """Runs on a worker. Unpickle the calls of `work` and make them, with BLAS on one thread."""
    with IMPORTING:  # unpickling imports modules
        work = _converted(work, cache(pickle.loads))
    with single_threaded_blas():
        return run(work, *given)


def _converted(work: Work, convert: Callable[[Any], Any]) -> Work:
    """Return `work` with `convert` applied to every function, and to every argument that is neither
    a plain value nor a placeholder for a result.
    """

    def argument(value: Any) -> Any:
        if type(value) is Record:
            return Record(convert(value.kind), tuple(map(argument, value.fields)))
        return value if type(value) in _PLAIN else convert(value)

    steps = [
        step._replace(function=convert(step.function), args=tuple(map(argument, step.args)))
        for step in work.steps
    ]
    return Work(steps, work.outputs)
