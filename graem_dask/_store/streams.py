"""Streams over stored files."""

import io
import os
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

_READ_BYTES = 2**20


class _SeekableReader(io.RawIOBase):
    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


class Guarded(_SeekableReader):
    """A stream whose reads run inside the context `guard()`, which translates storage errors so
    that a parser cannot mistake them for a malformed file.
    """

    def __init__(self, stream: Any, guard: Callable[[], AbstractContextManager[None]]) -> None:
        self._stream, self._guard = stream, guard

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self._guard() if whence == os.SEEK_END else nullcontext():  # that reads the size
            return self._stream.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        with self._guard():
            return self._stream.read(size)

    def readinto(self, buffer: Any) -> int:
        with self._guard():
            return self._stream.readinto(buffer)

    def close(self) -> None:
        self._stream.close()
        super().close()


class SeekableDownload(_SeekableReader):
    """Makes a forward-only stream seekable, by caching what has been read in a temporary file."""

    def __init__(self, stream: io.RawIOBase) -> None:
        self._stream, self._position, self._size = stream, 0, 0
        self._cache = tempfile.TemporaryFile()  # noqa: SIM115

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            self._download_up_to(float("inf"))
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._download_up_to(self._position + len(buffer))
        self._cache.seek(self._position)
        self._position += (count := self._cache.readinto(buffer))
        return count

    def close(self) -> None:
        self._stream.close()
        self._cache.close()
        super().close()

    def _download_up_to(self, stop: float) -> None:
        self._cache.seek(self._size)
        while self._size < stop and (chunk := self._stream.read(_READ_BYTES)):
            self._size += self._cache.write(chunk)
