"""The state in which an input file was listed. Whatever reads it later checks that it still is."""

import os
import socket
from collections.abc import Mapping
from typing import Any, NamedTuple

# What file systems call the things that change with a file's content, the most exact first.
_MARKS = (
    "generation",
    "etag",
    "content-md5",
    "last-modified",
    "lastmodified",
    "last_modified",
    "mtime",
)


class Pin(NamedTuple):
    size: int
    mark: str | None  # an ETag, a generation or a time; None if storage tells none
    # Another host's mount of the same disk may number its inodes otherwise.
    host: str | None = None
    inode: int | None = None

    @staticmethod
    def on_disk(status: os.stat_result) -> "Pin":
        return Pin(status.st_size, str(status.st_mtime_ns), socket.gethostname(), status.st_ino)

    def holds_on_disk(self, status: os.stat_result) -> bool:
        now = Pin.on_disk(status)
        return now == self if now.host == self.host else now[:2] == self[:2]

    def holds(self, info: Mapping[str, Any]) -> bool:
        """`info` is fsspec's, in which a web server may leave out the size."""
        return mark_in(info) == self.mark and info["size"] in (None, self.size)


def mark_in(info: Mapping[str, Any]) -> str | None:
    marks = {key.lower(): value for key, value in info.items()}
    return next((str(marks[name]) for name in _MARKS if marks.get(name)), None)
