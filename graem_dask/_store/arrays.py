"""Zarr arrays, chunked along their rows, whose every object is checked when it is read.

Zarr only encodes and decodes here, in memory. Left to reach storage itself, it would read a
missing chunk as zeros.
"""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from graem_dask._errors import DamagedStoreError
from graem_dask._store.location import Location, MissingError

Array = NDArray[Any]
Checksums = dict[str, str]  # an object's path below the root -> its CRC-32

METADATA = "zarr.json"
TEXT = np.dtypes.StringDType()
_CHUNK_VALUES, _CHUNK_TEXT_BYTES = 2**20, 2**25
_READ_BYTES = 2**24
_REMEDY = "restore it from a copy, use another version, or make it again"


def checksum(data: bytes) -> str:
    return f"{zlib.crc32(data):08x}"


def write_object(root: Location, key: str, data: bytes) -> Checksums:
    """Write `data` to `root / key`, and return its checksum under that key."""
    (root / key).write(data)
    return {key: checksum(data)}


def streamed_checksum(file: Location) -> str:
    """Return a file's CRC-32, reading it in blocks since it may not fit in memory."""
    total = 0
    with file.open() as stream:
        while block := stream.read(_READ_BYTES):
            total = zlib.crc32(block, total)
    return f"{total:08x}"


def read_object(root: Location, key: str, checksums: Mapping[str, str]) -> bytes:
    """Return the bytes of `root / key`. Raise DamagedStoreError if it is missing or fails its
    checksum.
    """
    with _missing_as_damage(root / key):
        data = (root / key).read()
    _check_checksum(root / key, checksum(data), checksums.get(key))
    return data


def verify_object(root: Location, key: str, checksums: Mapping[str, str]) -> None:
    """Raise DamagedStoreError if an object is missing or fails its checksum. Parquet files can be
    large, so they are streamed.
    """
    if not key.endswith(".parquet"):
        read_object(root, key, checksums)
        return
    with _missing_as_damage(root / key):
        _check_checksum(root / key, streamed_checksum(root / key), checksums.get(key))


@contextmanager
def _missing_as_damage(file: Location) -> Iterator[None]:
    try:
        yield
    except MissingError:
        raise DamagedStoreError(f"{file} is missing; {_REMEDY}") from None


def _check_checksum(file: Location, found: str, listed: str | None) -> None:
    if found != listed:
        raise DamagedStoreError(f"{file} is damaged: its checksum differs; {_REMEDY}")


def _chunk_key(index: int, dimensions: int) -> str:
    """Return Zarr's key for a chunk of an array that is chunked only along its first axis."""
    return f"c/{index}" + "/0" * (dimensions - 1)


@dataclass(frozen=True)
class NewArray:
    """An array to be written. Different chunks may be written at the same time."""

    root: Location
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    value_bytes: int = 0  # the mean size of a text value; long text gets shorter chunks

    @property
    def chunk_rows(self) -> int:
        """The number of rows in a chunk, limited by both a count of values and the bytes of
        text.
        """
        values = min(_CHUNK_VALUES, _CHUNK_TEXT_BYTES // max(1, self.value_bytes))
        return max(1, min(self.shape[0], values // prod(self.shape[1:])))

    def chunk_range(self, index: int) -> tuple[int, int]:
        """Return the rows [start, stop) that chunk `index` holds."""
        return index * self.chunk_rows, min((index + 1) * self.chunk_rows, self.shape[0])

    def chunks_over(self, start: int, stop: int) -> range:
        """Return the indices of the chunks that overlap rows [start, stop)."""
        return range(start // self.chunk_rows, -(-stop // self.chunk_rows) if stop > start else 0)

    def write_metadata(self) -> Checksums:
        objects: dict[str, Any] = {}
        self._in_memory(objects)
        return write_object(self.root, f"{self.name}/{METADATA}", objects[METADATA].to_bytes())

    def write_chunk(self, index: int, values: Array) -> Checksums:
        """Encode one chunk's rows with Zarr, write them to storage, and return the checksum."""
        objects: dict[str, Any] = {}
        self._in_memory(objects)[slice(*self.chunk_range(index))] = values
        key = _chunk_key(index, len(self.shape))
        return write_object(self.root, f"{self.name}/{key}", objects[key].to_bytes())

    def _in_memory(self, objects: dict[str, Any]) -> Any:
        """Create an empty Zarr array whose encoded metadata and chunks go into the dict
        `objects`.
        """
        return zarr.create_array(
            MemoryStore(objects),
            shape=self.shape,
            dtype=str if self.dtype == TEXT else self.dtype,
            chunks=(self.chunk_rows, *self.shape[1:]),
            compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()],
            config={"write_empty_chunks": True},
        )


def write_array(root: Location, name: str, values: Array) -> Checksums:
    """Write a whole in-memory array as a Zarr array, and return the checksums of its objects."""
    array = NewArray(root, name, values.shape, values.dtype)
    checksums = array.write_metadata()
    for index in array.chunks_over(0, len(values)):
        checksums |= array.write_chunk(index, values[slice(*array.chunk_range(index))])
    return checksums


@dataclass(frozen=True)
class StoredArray:
    """A handle on a written array, small enough to pass to a task."""

    root: Location
    name: str
    checksums: Checksums

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        """Return rows [start, stop) as a new, writable array."""
        chunks = self.open()
        stop = chunks.rows if stop is None else stop
        result = chunks.empty(stop - start)
        for index, low, high in _chunk_spans(start, stop, chunks.step):
            result[low - start : high - start] = chunks.read(index, low, high)
        return result

    def take(self, rows: Array | range) -> Array:
        """Return these rows. Only their chunks are read, one at a time."""
        if isinstance(rows, range):
            return self.read(rows.start, rows.stop)
        chunks, order = self.open(), np.argsort(rows, kind="stable")
        result, wanted, first = chunks.empty(len(rows)), rows[order].astype(np.int64), 0
        while first < len(wanted):
            index, low = int(wanted[first]) // chunks.step, int(wanted[first])
            stop = int(wanted.searchsorted((index + 1) * chunks.step))
            part = chunks.read(index, low, int(wanted[stop - 1]) + 1)
            result[order[first:stop]], first = part[wanted[first:stop] - low], stop
        return result

    def open(self) -> "Chunks":
        """Read the array's metadata, and return a reader of its chunks."""
        objects = {METADATA: self.fetch(METADATA)}
        return Chunks(self, objects, zarr.open_array(MemoryStore(objects), mode="r", zarr_format=3))

    def copy_to(self, root: Location, name: str, keys: list[str]) -> Checksums:
        """Copy some of the array's objects, as they are, into an array elsewhere."""
        checksums: Checksums = {}
        for key in keys:
            data = read_object(self.root, key, self.checksums)
            checksums |= write_object(root, name + key.removeprefix(self.name), data)
        return checksums

    def fetch(self, key: str) -> Any:
        """Read and verify one of the array's objects, and return it as a Zarr buffer."""
        data = read_object(self.root, f"{self.name}/{key}", self.checksums)
        return default_buffer_prototype().buffer.from_bytes(data)


@dataclass(frozen=True)
class Chunks:
    """A reader of a stored array's chunks. Iterating yields each chunk, decoded, in order."""

    stored: StoredArray
    _objects: dict[str, Any]
    _array: Any

    @property
    def rows(self) -> int:
        return self._array.shape[0]

    @property
    def step(self) -> int:
        """The number of rows in each chunk but the last."""
        return self._array.chunks[0]

    def __len__(self) -> int:
        return -(-self.rows // self.step)

    def __iter__(self) -> Iterator[Array]:
        return map(self.whole, range(len(self)))

    def empty(self, rows: int) -> Array:
        """Return an uninitialised array of `rows` rows, with this array's dtype and row shape."""
        return np.empty((rows, *self._array.shape[1:]), self._array.dtype)

    def whole(self, index: int) -> Array:
        """Return all the rows of chunk `index`."""
        return self.read(index, index * self.step, min(self.rows, (index + 1) * self.step))

    def read(self, index: int, low: int, high: int) -> Array:
        """Fetch and decode chunk `index`, and return the array's rows [low, high), which must lie
        in it.
        """
        key = _chunk_key(index, self._array.ndim)
        self._objects[key] = self.stored.fetch(key)
        try:
            return self._array[low:high]
        finally:
            del self._objects[key]


def _chunk_spans(start: int, stop: int, step: int) -> Iterator[tuple[int, int, int]]:
    """Split rows [start, stop) at chunk boundaries, yielding (chunk index, first row, end row)."""
    while start < stop:
        index = start // step
        yield index, start, (start := min(stop, (index + 1) * step))
