"""Cuts a command's start-up time, by deferring imports and collecting garbage less often."""

import gc
import importlib.util
import sys

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000  # Python's 700 make imports a tenth slower
_MANY_MODULES = 30  # new since the last collection, for most new objects to be theirs


def collect_less_often() -> None:
    """Make collections rare, and spare them the objects that imports make, which never die."""
    modules = len(sys.modules)

    def freeze_after_imports(phase: str, _: object) -> None:
        nonlocal modules
        if phase == "start":
            if len(sys.modules) > modules + _MANY_MODULES:
                gc.freeze()
            modules = len(sys.modules)

    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    gc.callbacks.append(freeze_after_imports)


def put_off_imports() -> None:
    """Keep SciPy and Arrow from importing slow modules that a command seldom needs."""
    _put_off_numpys_tools()
    _keep_pandas_out_of_arrow()


def _put_off_numpys_tools() -> None:
    """Make NumPy's slow submodules load lazily, since SciPy copies all of NumPy's names."""
    import numpy

    for name in {"f2py", "testing", "polynomial"} - vars(numpy).keys():
        if (spec := importlib.util.find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            loader.exec_module(module)
            setattr(numpy, name, module)


def _keep_pandas_out_of_arrow() -> None:
    """Make Arrow believe that pandas is not installed, so that it never imports it.

    Arrow imports pandas for its first array, only to ask whether that is a Series. If the import
    fails, it never asks again.
    """
    if "pandas" not in sys.modules:
        import pyarrow

        sys.meta_path.insert(0, finder := _NoPandas())
        try:
            pyarrow.array([])
        finally:
            sys.meta_path.remove(finder)


class _NoPandas:
    """An import hook that makes `import pandas` fail."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)
