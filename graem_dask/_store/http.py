"""Reading from a web server that may not serve ranges of a file."""

import io
import os
import tempfile
from typing import IO, Any

from fsspec.asyn import sync

_PARTIAL_CONTENT = 206
_READ_BYTES = 2**20


def answers_ranges(filesystem: Any, url: str) -> bool:
    """By a trial, since servers seldom say. It must tell the size too."""

    async def ask() -> bool:
        session, headers = await filesystem.set_session(), {"Range": "bytes=0-0"}
        async with session.get(filesystem.encode_url(url), headers=headers) as reply:
            return reply.status == _PARTIAL_CONTENT

    return sync(filesystem.loop, ask) and filesystem.size(url) is not None


class Download(io.RawIOBase):
    """Makes a stream seekable, by keeping in a temporary file as much as has been asked for."""

    def __init__(self, stream: IO[bytes]) -> None:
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
