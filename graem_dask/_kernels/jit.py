"""Declares kernels and the types of their arrays. numba takes most of a second to start, so a
command that calls no kernel never imports it."""

import functools
import importlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

_P = ParamSpec("_P")
_R = TypeVar("_R")

# Held by a thread that may import libraries: of two that import at once, one can find a package
# half made. Compiling imports numba and parts of SciPy.
IMPORTING = threading.RLock()
_listeners: list[Callable[[], None]] = []
_new_helpers: list[Callable[..., Any]] = []  # that numba has yet to be told of


class _ArraySpec(NamedTuple):
    """The annotation from which an array parameter's numba type is made."""

    dtype: type
    dimensions: int = 1
    is_written: bool = False


Offsets = Annotated[NDArray[np.int64], _ArraySpec(np.int64)]
Indices = Annotated[NDArray[np.int32], _ArraySpec(np.int32)]
Keys = Annotated[NDArray[np.uint64], _ArraySpec(np.uint64)]
Bytes = Annotated[NDArray[np.uint8], _ArraySpec(np.uint8)]
Vector = Annotated[NDArray[np.float32], _ArraySpec(np.float32)]
Matrix = Annotated[NDArray[np.float32], _ArraySpec(np.float32, 2)]
IntMatrix = Annotated[NDArray[np.int32], _ArraySpec(np.int32, 2)]
OutOffsets = Annotated[NDArray[np.int64], _ArraySpec(np.int64, 1, True)]
OutIndices = Annotated[NDArray[np.int32], _ArraySpec(np.int32, 1, True)]
OutIntMatrix = Annotated[NDArray[np.int32], _ArraySpec(np.int32, 2, True)]
OutKeys = Annotated[NDArray[np.uint64], _ArraySpec(np.uint64, 1, True)]
OutVector = Annotated[NDArray[np.float32], _ArraySpec(np.float32, 1, True)]
OutMatrix = Annotated[NDArray[np.float32], _ArraySpec(np.float32, 2, True)]

# A kernel has one signature, so an array that is left out is an empty one.
NO_VECTOR, NO_MATRIX = np.zeros(0, np.float32), np.zeros((0, 0), np.float32)


class _LazySimd(ModuleType):
    """A lazy proxy for `simd.py`, which is imported when numba first reads an attribute."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(self.__name__), name)


if TYPE_CHECKING:
    from graem_dask._kernels import simd as simd
else:
    simd = _LazySimd("graem_dask._kernels.simd")


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile `function` on first use, for its annotated types alone. It releases the GIL.

    A parameter may be a NamedTuple whose fields have such types.
    """
    compiled = functools.cache(lambda: _compile(function))

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with IMPORTING:
            dispatcher = compiled()
        return dispatcher(*map(_as_declared, args), **kwargs)

    return call


def helper(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Let kernels call `function`. It may not allocate, and so counts no references to arrays."""
    _new_helpers.append(function)
    return function


@contextmanager
def announcing(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` when this process first compiles a kernel that is not in the cache."""
    _listeners.append(listener := functools.cache(tell))
    try:
        yield
    finally:
        _listeners.remove(listener)


def _compile(function: Callable[..., Any]) -> Any:
    """Import numba, register any new helpers with it, and return the compiled `function`."""
    from graem_dask._kernels import compiling

    while _new_helpers:
        compiling.register_helper(_new_helpers.pop())
    return compiling.compiled(function, _listeners)


def _as_declared(argument: Any) -> Any:
    """Cast a NamedTuple's fields to their annotated types: scalars are converted, and input arrays
    become read-only views.

    numba does this for a bare argument, which is returned unchanged, but not for fields.
    """
    if not hasattr(argument, "_fields"):
        return argument
    fields = []
    for value, hint in zip(argument, type(argument).__annotations__.values(), strict=True):
        if not isinstance(value, np.ndarray):
            fields.append(hint(value))
        elif value.flags.writeable and not hint.__metadata__[0].is_written:
            fields.append(read_only := value.view())
            read_only.flags.writeable = False
        else:
            fields.append(value)
    return argument._make(fields)
