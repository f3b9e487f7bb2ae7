"""The one way to reach storage: a local path or an fsspec URL."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fsspec

from graem_dask._errors import GraemError, InputError


class StorageError(GraemError):
    """Storage refused or failed."""


class MissingError(StorageError):
    """There is no such object."""


@dataclass(frozen=True)
class Location:
    """A file, an object or a folder. It is absolute, so it means the same on every worker."""

    url: str

    @staticmethod
    def of(path: str | os.PathLike[str]) -> "Location":
        text = os.fspath(path).removeprefix("file://")
        if not text:
            raise InputError("a path is empty; name a file, a folder or a URL")
        if "://" not in text:
            return Location(os.path.abspath(os.path.expanduser(text)))
        location = Location(text.rstrip("/"))
        try:
            location._open_filesystem()
        except (ValueError, ImportError) as error:
            raise InputError(f"{location}: this kind of URL cannot be opened: {error}") from None
        return location

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return re.sub(r"://[^/@]*:[^/@]*@", "://***@", self.url)

    @property
    def name(self) -> str:
        return self.url.rsplit("/", 1)[-1]

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def _open_filesystem(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        # A cached listing never expires, and would hide what other workers wrote.
        listed = self.url.startswith(("s3://", "s3a://", "gs://", "gcs://", "abfs://", "az://"))
        return fsspec.url_to_fs(self.url, **({"use_listings_cache": False} if listed else {}))

    @contextmanager
    def _access(self, verb: str) -> Iterator[tuple[Any, str]]:
        try:
            yield self._open_filesystem()
        except GraemError:
            raise
        except (FileNotFoundError, NotADirectoryError) as error:
            cause = error.strerror or "no such bucket, folder or file"
            raise MissingError(f"cannot {verb} {self}: {cause}") from None
        except FileExistsError as error:
            raise InputError(
                f"cannot {verb} {self}: {error.filename} is a file, not a folder"
            ) from None
        except Exception as error:  # every file system has exceptions of its own
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise StorageError(f"cannot {verb} {self}: {cause}") from None

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        with self._access("read") as (filesystem, path):
            return filesystem.cat_file(path, start=start, end=stop)

    def open(self) -> IO[bytes]:
        with self._access("read") as (filesystem, path):
            return filesystem.open(path, "rb")

    def write(self, data: bytes | memoryview, durable: bool = True) -> None:
        """Replace the object at once: a reader sees the old bytes or the new."""
        with self._access("write") as (filesystem, path):
            if self.is_local:
                with _replacing(Path(path), durable) as file:
                    file.write(data)
            else:
                _make_parent(filesystem, path)
                filesystem.pipe_file(path, bytes(data))

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        """Stream into the object. It is replaced only if the block ends without an error."""
        if self.is_local:
            with self._access("write"):
                os.makedirs(os.path.dirname(self.url), exist_ok=True)
            with _replacing(Path(self.url), durable=False) as file:
                yield file
            return
        with self._access("write") as (filesystem, path):
            _make_parent(filesystem, path)
            remote = filesystem.open(path, "wb", autocommit=False)
        try:
            yield remote
        except BaseException:
            remote.close()
            remote.discard()
            raise
        with self._access("write"):
            remote.close()
            remote.commit()

    def is_file(self) -> bool:
        return self._kind() == "file"

    def is_stream(self) -> bool:
        path = Path(self.url)
        return self.is_local and path.exists() and not (path.is_file() or path.is_dir())

    def exists(self) -> bool:
        return self._kind() is not None

    def _kind(self) -> str | None:
        # fsspec's own isfile and exists take a refusal or an outage for absence.
        if self.is_local and os.path.exists(self.url):
            return "directory" if os.path.isdir(self.url) else "file"
        with suppress(MissingError), self._access("reach") as (filesystem, path):
            return filesystem.info(path)["type"]
        return None

    def size(self) -> int:
        with self._access("read") as (filesystem, path):
            return filesystem.size(path)

    def children(self) -> list[str]:
        """The names in this folder, sorted. A folder that does not exist has none."""
        with suppress(MissingError), self._access("list") as (filesystem, path):
            names = (entry.rstrip("/") for entry in filesystem.ls(path, detail=False))
            return sorted(name.rsplit("/", 1)[-1] for name in names if name != path.rstrip("/"))
        return []

    def files(self) -> list["Location"]:
        """The files below this folder, at any depth."""
        if self.is_local:  # fsspec would take a link to a folder for a file
            walk = os.walk(self.url, followlinks=True)
            return [Location(folder) / name for folder, _, names in walk for name in names]
        with self._access("list") as (filesystem, path):
            return [self / name[len(path) :].lstrip("/") for name in filesystem.find(path)]

    def glob(self) -> list["Location"]:
        """The files and folders that match, taking this as a pattern."""
        with self._access("list") as (filesystem, path):
            prefix = self.url.removesuffix(path.lstrip("/"))
            return [Location(prefix + name.lstrip("/")) for name in filesystem.glob(path)]

    def remove(self) -> None:
        """Remove this file or folder, if it exists."""
        with suppress(MissingError), self._access("remove") as (filesystem, path):
            if self.is_local:
                shutil.rmtree(path) if os.path.isdir(path) else os.remove(path)
            else:
                filesystem.rm(path, recursive=True)

    def remove_if_empty(self) -> None:
        if self.is_local:
            with suppress(OSError):
                os.rmdir(self.url)


def _make_parent(filesystem: Any, path: str) -> None:
    # SFTP and HDFS need folders. On object stores, all asynchronous, this would create a bucket.
    if not filesystem.async_impl:
        filesystem.makedirs(path.rsplit("/", 1)[0], exist_ok=True)


@contextmanager
def _replacing(path: Path, durable: bool) -> Iterator[IO[bytes]]:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
