"""Lets a fit go on after a crash, with no code of its own in any method.

The client's decisions depend only on the small results that it fetches, and those are written down
at each checkpoint. A new client is handed them in order, so it makes the same decisions and
describes the same tasks, of which none runs. Where the journal ends, its tasks descend from the
checkpoints, and the work goes on.
"""

import json
import sys
from collections import deque
from typing import Any

import numpy as np

from graem_dask._errors import DamagedStoreError
from graem_dask._store.arrays import Array
from graem_dask._store.location import Location
from graem_dask._store.scratch import load_arrays, save_arrays

_Entry = list[list[Any]]  # one fetch: the names of its tasks, and their results


class Journal:
    """A log of the results that the client fetched, stored in `folder` as one page (file) for each
    checkpoint.
    """

    def __init__(self, folder: Location) -> None:
        self._folder = folder
        self._pages, self._pages_read = sum(map(str.isdigit, folder.children())), 0
        self._to_replay: deque[_Entry] = deque()
        self._unwritten: list[Any] = []  # entries, encoded
        self._unwritten_arrays: list[Array] = []

    @property
    def is_replaying(self) -> bool:
        return bool(self._to_replay) or self._pages_read < self._pages

    def replay(self, tasks: list[str]) -> list[Any]:
        """Return the results of the next recorded fetch, which must be of the same `tasks`."""
        if not self._to_replay:
            text, *arrays = load_arrays(self._folder / str(self._pages_read))
            self._to_replay += _decode(json.loads(text.tobytes()), arrays)
            self._pages_read += 1
        recorded, results = self._to_replay.popleft()
        if recorded != tasks:
            raise DamagedStoreError(f"the journal in {self._folder} is of other work")
        return results

    def record(self, tasks: list[str], results: list[Any]) -> None:
        """Buffer one fetch's results until the next `commit`. They are encoded at once, so that one
        which could not be replayed is refused here and not after a crash.
        """
        self._unwritten.append(_encode([tasks, results], self._unwritten_arrays))

    def commit(self) -> None:
        """Write the fetches recorded since the last commit as a new page."""
        if self._unwritten:
            text = np.frombuffer(json.dumps(self._unwritten).encode(), np.uint8)
            save_arrays(self._folder / str(self._pages), [text, *self._unwritten_arrays])
            self._pages = self._pages_read = self._pages + 1
            self._unwritten, self._unwritten_arrays = [], []


def _encode(value: Any, arrays: list[Array]) -> Any:
    """Return `value` in a form that JSON can hold, moving its NumPy data to `arrays`.

    Pickle is avoided, since whoever can write to scratch must not be able to run code.
    """
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    kind = type(value)
    if _tuple_type(kind.__module__, kind.__name__) is kind:
        return {"tuple": [kind.__module__, kind.__name__], "of": _encode(list(value), arrays)}
    if isinstance(value, list):
        return [_encode(part, arrays) for part in value]
    if value is None or kind in (bool, int, float, str):
        return value
    raise TypeError(
        f"a journal cannot replay a {kind.__name__}; a fit may fetch only numbers, text, "
        "numeric arrays, and lists, tuples or module-level NamedTuples of them"
    )


def _decode(value: Any, arrays: list[Array]) -> Any:
    """Rebuild a value from the output of `_encode` and its `arrays`."""
    if isinstance(value, list):
        return [_decode(part, arrays) for part in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]][()]
    module, name = value["tuple"]
    if (kind := _tuple_type(module, name)) is None:
        raise DamagedStoreError(f"a journal holds a {name}, which this release does not know")
    return tuple.__new__(kind, _decode(value["of"], arrays))


def _tuple_type(module: str, name: str) -> type[tuple[Any, ...]] | None:
    """Return the tuple class of this name in an already imported module, or None."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind if isinstance(kind, type) and issubclass(kind, tuple) else None
