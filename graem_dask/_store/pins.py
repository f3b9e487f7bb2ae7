"""Records an input file's state when it is listed, so that later reads can detect a change."""

import os
import socket
from collections.abc import Mapping
from typing import Any, NamedTuple

# What file systems call the things that change with a file's content, the most exact first.
_VERSION_TAG_KEYS = (
    "generation",
    "etag",
    "content-md5",
    "last-modified",
    "lastmodified",
    "last_modified",
    "mtime",
)


class Pin(NamedTuple):
    """A file's size and version at one moment."""

    size: int
    mark: str | None  # an ETag, a generation or a time; None if storage gives none
    # Another host's mount of the same disk may number its inodes differently.
    host: str | None = None
    inode: int | None = None

    @staticmethod
    def on_disk(status: os.stat_result) -> "Pin":
        return Pin(status.st_size, str(status.st_mtime_ns), socket.gethostname(), status.st_ino)

    def matches_on_disk(self, status: os.stat_result) -> bool:
        """Return whether a local file is unchanged. Inodes are compared only on the same host."""
        current = Pin.on_disk(status)
        return current == self if current.host == self.host else current[:2] == self[:2]

    def matches(self, info: Mapping[str, Any]) -> bool:
        """Return whether a remote file is unchanged, by fsspec's `info`. A web server may omit the
        size.
        """
        return version_tag_in(info) == self.mark and info["size"] in (None, self.size)


def version_tag_in(info: Mapping[str, Any]) -> str | None:
    """Return the most exact version tag in fsspec's `info`: a generation, ETag, MD5 or time."""
    fields = {key.lower(): value for key, value in info.items()}
    return next((str(fields[name]) for name in _VERSION_TAG_KEYS if fields.get(name)), None)
