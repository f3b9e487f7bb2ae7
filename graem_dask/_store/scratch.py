"""A run's temporary files, in storage that all its workers see."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from graem_dask._store.arrays import Array
from graem_dask._store.location import Location, StorageError
from graem_dask._store.versions import new_name


@contextmanager
def scratch_folder(out: Location, chosen: str | None) -> Iterator[Location]:
    """Give a new folder inside `chosen`, or else inside `out`, and leave nothing of it behind."""
    parent = Location.of(chosen) if chosen else out / "scratch"
    made = [folder for folder in (parent, out) if folder.is_local and not folder.exists()]
    folder = parent / new_name()
    try:
        yield folder
    finally:
        with suppress(StorageError):  # a failure here must not hide the run's own
            folder.remove()
        for empty in made:
            empty.remove_if_empty()


def save_arrays(file: Location, arrays: list[Array]) -> None:
    buffer = io.BytesIO()
    for values in arrays:
        np.save(buffer, values, allow_pickle=False)
    file.write(buffer.getbuffer(), durable=False)


def load_arrays(file: Location) -> list[Array]:
    buffer, arrays = io.BytesIO(data := file.read()), []
    while buffer.tell() < len(data):
        arrays.append(np.load(buffer, allow_pickle=False))
    return arrays
