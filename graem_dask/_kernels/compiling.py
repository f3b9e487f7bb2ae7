"""The one place that sets numba's options. It is imported when a kernel is first called."""

import functools
import importlib
import inspect
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
import numpy.ma  # or numba imports it in a kernel's first call, where no lock is held
from numba import types
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.extending import register_jitable

# Full fast-math would assume away the NaNs that a fit must notice.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, np.uint64: types.uint64}


def register_helper(function: Callable[..., Any]) -> None:
    """Make `function` callable from kernels, inlined and with no reference counting."""
    register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function)


def _numba_type(hint: Any) -> Any:
    """Return the numba type for an annotation: a NamedTuple, a scalar, or an array alias of
    `jit.py`.
    """
    if hasattr(hint, "_fields"):
        fields = [_numba_type(field) for field in hint.__annotations__.values()]
        return types.BaseTuple.from_types(fields, hint)
    if hint in _SCALARS:
        return _SCALARS[hint]
    dtype, dimensions, is_written = hint.__metadata__[0]
    # Arrays from the network are read-only; that type takes them and writable ones alike.
    return types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C", readonly=not is_written)


class _CompileListener(event.Listener):  # type: ignore[misc]
    """Calls the listeners whenever numba starts to compile."""

    def __init__(self, listeners: list[Callable[[], None]]) -> None:
        self._listeners = listeners

    def on_start(self, _: Any) -> None:
        # numba would miss its types, if a kernel first imported it in the middle of compiling.
        importlib.import_module("graem_dask._kernels.simd")
        for listener in self._listeners:
            listener()

    def on_end(self, _: Any) -> None:
        pass


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """numba's disk cache, less its first step: it loads the whole compiler, which takes a third of
    a second, though compiled code needs only the runtime."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # another numba may differ, and then takes its own way
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return super().load_overload(signature, context)


def compiled(function: Callable[..., Any], listeners: list[Callable[[], None]]) -> Any:
    """Return the numba dispatcher of `function`. `listeners` are called if it is not in the
    cache."""
    with event.install_listener("numba:compile", _CompileListener(listeners)):
        return _load_or_compile(function)


def _load_or_compile(function: Callable[..., Any]) -> Any:
    """Compile `function` for its annotated signature, or load it from numba's disk cache.

    A damaged cache entry is replaced. If no cache can be written, it is compiled without one.
    """
    hints = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    signature = tuple(map(_numba_type, hints))
    function.__qualname__ += f"_{_cache_key():08x}"
    try:
        dispatcher = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
        dispatcher._cache = _QuickCache(function)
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
    """Return a checksum of the CPU type and all kernel sources, for the names of cache files.

    numba watches only a kernel's own file, not those of the helpers that it inlines; and different
    CPUs would race for one entry on a shared disk.
    """
    sources = sorted(Path(__file__).parent.glob("*.py"))
    processor = repr(cpu_target.target_context.codegen().magic_tuple()).encode()
    return zlib.crc32(b"".join([processor, *(source.read_bytes() for source in sources)]))
