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


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile `function` on first use, for its annotated types alone. It releases the GIL."""
    compiled = functools.cache(lambda: _compile(function))

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with _COMPILING:
            dispatcher = compiled()
        return dispatcher(*args, **kwargs)

    return call


def helper(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Let kernels call `function`."""
    return cast(Callable[_P, _R], register_jitable(forceinline=True, **_OPTIONS)(function))


def _compile(function: Callable[..., Any]) -> Any:
    hints = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    signature = tuple(
        _SCALARS[hint] if hint in _SCALARS else hint.__metadata__[0] for hint in hints
    )
    # numba's cache watches a kernel's own file alone, not those of the helpers that it inlines.
    function.__qualname__ += f"_{_sources_checksum():08x}"
    try:
        return numba.njit(signature, nogil=True, cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # numba found nowhere to keep its cache
        return numba.njit(signature, nogil=True, **_OPTIONS)(function)


@functools.cache
def _sources_checksum() -> int:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return zlib.crc32(b"".join(source.read_bytes() for source in sources))
