"""Temporary files, in storage that all workers see."""

import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from graem_dask._errors import DamagedStoreError
from graem_dask._store.arrays import Array
from graem_dask._store.location import Location, StorageError
from graem_dask._store.names import new_name
from graem_dask._store.npy import parse_npy
from graem_dask._store.swap import read_if_exists

_CRC_BYTES = 4


@contextmanager
def scratch_folder(out: Location, chosen: str | None) -> Iterator[Location]:
    """Yield a new temporary folder inside `chosen`, or else `out/scratch`, and remove it
    afterwards.
    """
    parent = Location.of(chosen) if chosen else out / "scratch"
    made = parent.missing_folders()
    folder = parent / new_name()
    try:
        yield folder
    finally:
        with suppress(StorageError):  # a failure here must not hide the run's error
            folder.remove()
        for empty in made:
            empty.remove_if_empty()


def save_arrays(file: Location, arrays: list[Array]) -> None:
    """Write a checkpoint: the arrays in .npy format, followed by a CRC-32. It is not synced to
    disk, since the checksum reveals any damage from a power cut.
    """
    buffer = io.BytesIO()
    for values in arrays:
        np.save(buffer, values, allow_pickle=False)
    buffer.write(zlib.crc32(buffer.getbuffer()).to_bytes(_CRC_BYTES))
    file.write(buffer.getbuffer(), durable=False)


def load_arrays(file: Location) -> list[Array]:
    """Return the arrays that `save_arrays` wrote. Raise DamagedStoreError if missing or damaged."""
    data = read_if_exists(file) or b""
    if zlib.crc32(memoryview(data)[:-_CRC_BYTES]).to_bytes(_CRC_BYTES) != data[-_CRC_BYTES:]:
        raise DamagedStoreError(f"the checkpoint {file} is missing or damaged; run the job again")
    arrays, offset = [], 0
    while offset < len(data) - _CRC_BYTES:
        values, offset = parse_npy(data, offset)
        arrays.append(values)
    return arrays
