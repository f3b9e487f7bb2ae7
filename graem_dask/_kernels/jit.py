"""The one place that sets numba's options, and the array types that kernels are declared with."""

import functools
import inspect
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.registry import cpu_target
from numba.extending import register_jitable
from numpy.typing import NDArray

_P = ParamSpec("_P")
_R = TypeVar("_R")

# Full fast-math would assume away the NaNs that a fit must notice.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, np.uint64: types.uint64}
_COMPILING = threading.Lock()


def _input(dtype: Any, dimensions: int = 1) -> Any:
    # Arrays from the network are read-only; this type takes them and writable ones alike.
    return types.Array(dtype, dimensions, "C", readonly=True)


Offsets = Annotated[NDArray[np.int64], _input(types.int64)]
Indices = Annotated[NDArray[np.int32], _input(types.int32)]
Keys = Annotated[NDArray[np.uint64], _input(types.uint64)]
Bytes = Annotated[NDArray[np.uint8], _input(types.uint8)]
Vector = Annotated[NDArray[np.float32], _input(types.float32)]
Matrix = Annotated[NDArray[np.float32], _input(types.float32, 2)]
IntMatrix = Annotated[NDArray[np.int32], _input(types.int32, 2)]
OutOffsets = Annotated[NDArray[np.int64], types.int64[::1]]
OutIndices = Annotated[NDArray[np.int32], types.int32[::1]]
OutIntMatrix = Annotated[NDArray[np.int32], types.int32[:, ::1]]
OutKeys = Annotated[NDArray[np.uint64], types.uint64[::1]]
OutVector = Annotated[NDArray[np.float32], types.float32[::1]]
OutMatrix = Annotated[NDArray[np.float32], types.float32[:, ::1]]

# A kernel has one signature, so an array that is left out is an empty one.
NO_VECTOR, NO_MATRIX = np.zeros(0, np.float32), np.zeros((0, 0), np.float32)


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile `function` on first use, for its annotated types alone. It releases the GIL.

    A parameter may be a NamedTuple whose fields have such types.
    """
    compiled = functools.cache(lambda: _compile(function))

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with _COMPILING:
            dispatcher = compiled()
        return dispatcher(*map(_as_declared, args), **kwargs)

    return call


def helper(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Let kernels call `function`. It may not allocate, and so counts no references to arrays."""
    inlined = register_jitable(forceinline=True, _nrt=False, **_OPTIONS)
    return cast(Callable[_P, _R], inlined(function))


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "_fields"):
        fields = [_numba_type(field) for field in hint.__annotations__.values()]
        return types.BaseTuple.from_types(fields, hint)
    return _SCALARS[hint] if hint in _SCALARS else hint.__metadata__[0]


def _as_declared(argument: Any) -> Any:
    """numba converts a bare argument to its declared type, but not the fields of a record."""
    if not hasattr(argument, "_fields"):
        return argument
    fields = []
    for value, hint in zip(argument, type(argument).__annotations__.values(), strict=True):
        if not isinstance(value, np.ndarray):
            fields.append(hint(value))
        elif value.flags.writeable and not hint.__metadata__[0].mutable:
            fields.append(read_only := value.view())
            read_only.flags.writeable = False
        else:
            fields.append(value)
    return argument._make(fields)


def _compile(function: Callable[..., Any]) -> Any:
    hints = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    signature = tuple(map(_numba_type, hints))
    function.__qualname__ += f"_{_cache_key():08x}"
    try:
        dispatcher = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
        try:
            dispatcher.compile(signature)
        except Exception:  # a cache file that a crash emptied or cut fails in many ways
            dispatcher.recompile()  # this forgets it
            dispatcher.compile(signature)
    except (RuntimeError, OSError):  # numba found nowhere to keep its cache
        return numba.njit(signature, nogil=True, **_OPTIONS)(function)
    dispatcher.disable_compile()
    return dispatcher


@functools.cache
def _cache_key() -> int:
    """Part of each cache file's name. numba watches a kernel's own file alone, not those of the
    helpers that it inlines; and unlike CPUs would race for one entry on a shared disk."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    processor = repr(cpu_target.target_context.codegen().magic_tuple()).encode()
    return zlib.crc32(b"".join([processor, *(source.read_bytes() for source in sources)]))
