"""Matrix factorisation with side graphs that prunes contested edges, on Dask.

`GRAEM` and the `graem` command are the public interface. Names that start with `_` are private.
"""

import importlib as _importlib
import typing as _typing

from graem_dask._version import __version__

if _typing.TYPE_CHECKING:
    from graem_dask._estimator.estimator import GRAEM

__all__ = ["GRAEM", "__version__"]


def __getattr__(name: str) -> _typing.Any:
    if name != "GRAEM":  # imported late, so that the command starts quickly
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _importlib.import_module("graem_dask._estimator.estimator").GRAEM
