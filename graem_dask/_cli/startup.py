"""Spares a command's own process the work that is no arithmetic."""

import gc
import importlib.util
import sys

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000  # Python's 700 make imports a tenth slower


def collect_less_often() -> None:
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)


def put_off_imports() -> None:
    _put_off_numpys_tools()
    _keep_pandas_out_of_arrow()


def _put_off_numpys_tools() -> None:
    """SciPy copies all of NumPy's names, and so would import these. They now load on first use."""
    import numpy

    for name in {"f2py", "testing", "polynomial"} - vars(numpy).keys():
        if (spec := importlib.util.find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            loader.exec_module(module)
            setattr(numpy, name, module)


def _keep_pandas_out_of_arrow() -> None:
    """Arrow imports pandas for its first array, only to ask whether that is a Series. If it finds
    none, it never asks again."""
    if "pandas" not in sys.modules:
        import pyarrow

        sys.meta_path.insert(0, finder := _NoPandas())
        try:
            pyarrow.array([])
        finally:
            sys.meta_path.remove(finder)


class _NoPandas:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)
