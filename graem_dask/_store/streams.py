"""Streams over stored files."""

import io
import os
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

_READ_BYTES = 2**20


class Guarded(io.RawIOBase):
    """Reads inside `guard`, so that a parser cannot take storage's failure for a broken file."""

    def __init__(self, stream: Any, guard: Callable[[], AbstractContextManager[None]]) -> None:
        self._stream, self._guard = stream, guard

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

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


class Download(io.RawIOBase):
    """Makes a stream seekable, by keeping in a temporary file as much as has been asked for."""

    def __init__(self, stream: io.RawIOBase) -> None:
        self._stream, self._at, self._size = stream, 0, 0
        self._kept = tempfile.TemporaryFile()  # noqa: SIM115

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            self._fetch(float("inf"))
        self._at = max(0, offset + (0, self._at, self._size)[whence])
        return self._at

    def readinto(self, buffer: Any) -> int:
        self._fetch(self._at + len(buffer))
        self._kept.seek(self._at)
        self._at += (count := self._kept.readinto(buffer))
        return count

    def close(self) -> None:
        self._stream.close()
        self._kept.close()
        super().close()

    def _fetch(self, stop: float) -> None:
        self._kept.seek(self._size)
        while self._size < stop and (chunk := self._stream.read(_READ_BYTES)):
            self._size += self._kept.write(chunk)
