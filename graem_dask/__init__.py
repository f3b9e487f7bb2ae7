"""Matrix factorisation with side graphs that prunes contested edges, on Dask.

`GRAEM`, `run_job` and the `graem` command are the public interface. Names that start with `_`
are private.
"""

import importlib as _importlib
import typing as _typing

from graem_dask._version import __version__

if _typing.TYPE_CHECKING:
    from graem_dask._estimator.estimator import GRAEM
    from graem_dask._refit.night import run_job

__all__ = ["GRAEM", "__version__", "run_job"]

# Imported late, so that the command starts quickly.
_MODULES = {"GRAEM": "_estimator.estimator", "run_job": "_refit.night"}


def __getattr__(name: str) -> _typing.Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_importlib.import_module(f"graem_dask.{_MODULES[name]}"), name)
