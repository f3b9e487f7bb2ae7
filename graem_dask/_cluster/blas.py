"""Holds BLAS to one thread while our tasks run. Dask supplies the threads, and BLAS starting its
own would oversubscribe the cores. Other jobs on the worker find it as it was."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _BlasLimit:
    """A context manager that holds BLAS to one thread, counting the tasks inside it. The limit
    applies to the whole process, so the last task to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._limits = threading.Lock(), ExitStack()
        self._tasks, self._limited = 0, None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._tasks += 1
            if (libraries := _libraries(len(sys.modules))) is not self._limited:
                self._limits.enter_context(libraries.limit(limits=1))
                self._limited = libraries
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._limits.close()
                    self._limited = None


single_threaded_blas = _BlasLimit()


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """Return a controller of the loaded BLAS libraries.

    The search takes milliseconds and only an import can add a library, so the result is cached by
    the number of imported `modules`.
    """
    return ThreadpoolController().select(user_api="blas")
