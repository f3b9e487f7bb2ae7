"""Spares a command's own process the work that is no arithmetic."""

import gc
import sys

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000  # Python's 700 make imports a tenth slower


def collect_less_often() -> None:
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)


def keep_pandas_out_of_arrow() -> None:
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
