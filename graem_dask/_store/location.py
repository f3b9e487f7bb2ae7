"""The one way to reach storage: a local path or an fsspec URL."""

import errno
import io
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import fsspec

from graem_dask._errors import GraemError, InputError
from graem_dask._store.http import answers_ranges, true_cause, web_options
from graem_dask._store.pins import Pin, mark_in
from graem_dask._store.s3 import bound_retries
from graem_dask._store.streams import Download, Guarded

_S3 = ("s3://", "s3a://")
_LISTED = (*_S3, "gs://", "gcs://", "abfs://", "abfss://", "az://")
_CHECKED_READ_BYTES = 2**23  # a pin is checked after each read, and that takes a request


class StorageError(GraemError):
    """Storage refused or failed."""


class MissingError(StorageError):
    """There is no such object."""


class RefusedError(StorageError):
    """The request itself is at fault, or the credentials. Trying again would not help."""


class ChangedError(StorageError):
    """An input was replaced, rewritten or removed after it was listed."""


@contextmanager
def reading_input() -> Iterator[None]:
    """A wrong path is bad input. An outage is not, and a scheduler should try again."""
    try:
        yield
    except (MissingError, RefusedError) as error:
        raise InputError(f"{error}; check the path and your access to it") from None


@dataclass(frozen=True)
class Location:
    """A file, an object or a folder. It is absolute, so it means the same on every worker."""

    url: str
    pin: Pin | None = field(default=None, compare=False, kw_only=True)  # the state to be read

    @staticmethod
    def of(path: str | os.PathLike[str]) -> "Location":
        text = os.fspath(path).removeprefix("file://")
        if not text:
            raise InputError("a path is empty; name a file, a folder or a URL")
        if "://" not in text:
            return Location(os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/"))
        location = Location(text.rstrip("/"))
        try:
            location._open_filesystem()
        except (ValueError, ImportError) as error:
            raise InputError(f"{location}: this kind of URL cannot be opened: {error}") from None
        return location

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return without_secrets(self.url)

    @property
    def name(self) -> str:
        return (self.url.partition("?")[0] if self.is_http else str(self)).rsplit("/", 1)[-1]

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_s3(self) -> bool:
        return self.url.startswith(_S3)

    @property
    def is_http(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    def parents(self) -> list["Location"]:
        """The folders above this, the nearest first, up to a bucket or the root."""
        scheme, mark, path = self.url.rpartition("://")
        above = (str(folder) for folder in PurePosixPath(path).parents)
        return [Location(scheme + mark + folder) for folder in above if folder != "."]

    def _open_filesystem(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        # A cached listing never expires, and would hide what other workers wrote.
        options: dict[str, Any] = (
            {"use_listings_cache": False} if self.url.startswith(_LISTED) else {}
        )
        if self.is_http:
            options = web_options()
        if self.is_s3:  # Cloudflare R2 refuses an upload whose parts differ in size
            options["fixed_upload_size"] = True
        return fsspec.url_to_fs(self.url, **options)

    @contextmanager
    def access(self, verb: str) -> Iterator[tuple[Any, str]]:
        """Give the file system and the path in it, and put its failures into words."""
        with self._failures_in_words(verb):
            filesystem, path = self._open_filesystem()
            if self.is_s3:
                bound_retries(filesystem)
            yield filesystem, path

    @contextmanager
    def _failures_in_words(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (GraemError, MemoryError):
            raise
        except Exception as error:  # every file system has exceptions of its own
            raise self._failure(verb, true_cause(error) if self.is_http else error) from None

    def _failure(self, verb: str, error: Exception) -> GraemError:
        is_gone = type(error).__name__ in (
            "FileNotFoundError",
            "FileExpired",
        )  # the second is s3fs's
        if self.pin and verb == "read" and is_gone:
            return self._changed()
        if isinstance(error, FileNotFoundError | NotADirectoryError):
            cause = error.strerror or "no such bucket, folder or file"
            return MissingError(f"cannot {verb} {self}: {cause}")
        if isinstance(error, FileExistsError):
            return InputError(f"cannot {verb} {self}: {error.filename} is a file, not a folder")
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            cause = f"the disk is full ({cause}); free some space, and run the command again"
        is_refusal = isinstance(error, PermissionError | IsADirectoryError) or re.search(
            "Credential|Validation", type(error).__name__
        )
        return (RefusedError if is_refusal else StorageError)(
            f"cannot {verb} {self}: {without_secrets(cause)}"
        )

    def _changed(self) -> ChangedError:
        return ChangedError(
            f"{self} changed after this command had listed it, so it cannot be read whole; run the "
            "command again, once the file is complete"
        )

    def pinned(self) -> "Location":
        """The same file, which can then be read only as it is now."""
        with self.access("read") as (filesystem, path):
            if self.is_local:
                return Location(self.url, pin=Pin.on_disk(os.stat(path)))
            info = filesystem.info(path)
        size = self.size() if info["size"] is None else info["size"]
        return Location(self.url, pin=Pin(size, mark_in(info)))

    def _check_pin(self, stream: Any = None) -> None:
        """On disk and on S3, an open stream knows which state it reads."""
        if self.pin is None:
            return
        if self.is_local:
            holds = self.pin.holds_on_disk(
                os.fstat(stream.fileno()) if stream else os.stat(self.url)
            )
        elif self.is_s3 and stream:  # s3fs sends this ETag with every request
            holds = self.pin.holds(stream.details)
        else:
            filesystem, path = self._open_filesystem()
            holds = self.pin.holds(filesystem.info(path))
        if not holds:
            raise self._changed()

    @contextmanager
    def _reading(self, stream: Any = None) -> Iterator[None]:
        """The pin is checked before any bytes are handed on, and a change explains any failure."""
        with self._failures_in_words("read"):
            try:
                yield
            except Exception:
                if not self.is_s3:
                    self._check_pin(stream)
                raise
            self._check_pin(stream)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        # s3fs would first ask for the size, and would not retry the parts of a big object.
        options = {"max_concurrency": 1} if self.is_s3 else {}
        with self.access("read") as (filesystem, path), self._reading():
            return filesystem.cat_file(path, start=start, end=stop, **options)

    def open(self) -> IO[bytes]:
        with self.access("read") as (filesystem, path):
            has_ranges = self.serves_ranges()
            stream = filesystem.open(path, "rb", **({} if has_ranges else {"block_size": 0}))
            if not has_ranges:  # one reply is of one state
                self._check_pin()
                guard = partial(self._failures_in_words, "read")
                return io.BufferedReader(Download(Guarded(stream, guard)))
        guarded: Any = Guarded(stream, partial(self._reading, stream))
        is_check_free = self.pin is None or self.is_local or self.is_s3
        return guarded if is_check_free else io.BufferedReader(guarded, _CHECKED_READ_BYTES)

    def serves_ranges(self) -> bool:
        """Whether a part can be read without all that lies before it."""
        if not self.is_http:
            return True
        with self.access("read") as (filesystem, path):
            return answers_ranges(filesystem, path)

    def write(self, data: bytes | memoryview, durable: bool = True) -> None:
        """Replace the object at once: a reader sees the old bytes or the new."""
        with self.access("write") as (filesystem, path):
            if self.is_local:
                with _replacing(Path(path), durable) as file:
                    file.write(data)
            else:
                _make_parent(filesystem, path)
                filesystem.pipe_file(path, bytes(data))

    @contextmanager
    def writing(self, durable: bool = False) -> Iterator[IO[bytes]]:
        """Stream into the object. It is replaced only if the block ends without an error."""
        with self.access("write") as (filesystem, path):
            _make_parent(filesystem, path)
        if self.is_local:
            opened = _replacing(Path(path), durable)
        else:
            opened = (_uploading if self.is_s3 else _spooling)(filesystem, path)
        with ExitStack() as stack:
            with self._failures_in_words("write"):
                file = stack.enter_context(opened)
            try:
                yield file
            except OSError as error:
                raise self._failure("write", error) from None
            with self._failures_in_words("write"):
                stack.close()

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
        with suppress(MissingError), self.access("reach") as (filesystem, path):
            return filesystem.info(path)["type"]
        return None

    def size(self) -> int:
        if self.pin:
            return self.pin.size
        with self.access("read") as (filesystem, path):
            if (size := filesystem.size(path)) is not None:
                return size
        with self.open() as stream:  # a web server need not tell
            return stream.seek(0, os.SEEK_END)

    def stamp(self) -> str:
        """Text that changes when this file does. Where storage cannot tell, it always changes."""
        pin = self.pin or self.pinned().pin
        assert pin is not None
        return f"{self} {pin.size} {pin.inode} {pin.mark or uuid.uuid4()}"

    def children(self) -> list[str]:
        """The names in this folder, sorted. A folder that does not exist has none."""
        with suppress(MissingError), self.access("list") as (filesystem, path):
            names = (entry.rstrip("/") for entry in filesystem.ls(path, detail=False))
            return sorted(name.rsplit("/", 1)[-1] for name in names if name != path.rstrip("/"))
        return []

    def files(self) -> list["Location"]:
        """The files below this folder, at any depth."""
        if self.is_local:  # fsspec would take a link to a folder for a file
            walk = os.walk(self.url, followlinks=True)
            return [Location.of(folder) / name for folder, _, names in walk for name in names]
        with self.access("list") as (filesystem, path):
            return [self / name[len(path) :].lstrip("/") for name in filesystem.find(path)]

    def glob(self) -> list["Location"]:
        """The files and folders that match, taking this as a pattern."""
        with self.access("list") as (filesystem, path):
            prefix = self.url.removesuffix(path.lstrip("/"))
            return [Location(prefix + name.lstrip("/")) for name in filesystem.glob(path)]

    def remove(self) -> None:
        """Remove this file or folder, if it exists."""
        with suppress(MissingError), self.access("remove") as (filesystem, path):
            if self.is_local:
                shutil.rmtree(path) if os.path.isdir(path) else os.remove(path)
            else:
                filesystem.rm(path, recursive=True)

    def erase(self) -> None:
        """Remove it, and see that it is gone: s3fs drops the refusals of single keys."""
        self.remove()
        if self.exists():
            raise RefusedError(f"cannot remove all of {self}; check the right to delete there")

    def missing_folders(self) -> list["Location"]:
        """This and the folders above it that a write would make, the deepest first."""
        paths = [Path(self.url), *Path(self.url).parents] if self.is_local else []
        return [Location(str(path)) for path in paths if not os.path.exists(path)]

    def remove_if_empty(self) -> None:
        if self.is_local:
            with suppress(OSError):
                os.rmdir(self.url)


def without_secrets(text: str) -> str:
    """Mask the password and the signed query of every URL in `text`."""
    text = re.sub(r"://[^/@\s:]*:(?![0-9]+/)[^@\s]*@", "://***@", text)
    return re.sub(r"(https?://[^\s?]*)\?[^\s'\"]+", r"\1?***", text)


def _make_parent(filesystem: Any, path: str) -> None:
    # SFTP and HDFS need folders. On object stores, all asynchronous, this would create a bucket.
    if not filesystem.async_impl:
        filesystem.makedirs(path.rsplit("/", 1)[0], exist_ok=True)


@contextmanager
def _replacing(path: Path, durable: bool) -> Iterator[IO[bytes]]:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _uploading(filesystem: Any, path: str) -> Iterator[IO[bytes]]:
    remote = filesystem.open(path, "wb", autocommit=False)
    try:
        yield remote
    except BaseException:
        with suppress(Exception):  # a failure here must not hide the first
            remote.close()
            remote.discard()
        raise
    remote.close()
    remote.commit()


@contextmanager
def _spooling(filesystem: Any, path: str) -> Iterator[IO[bytes]]:
    """Some file systems, such as Azure's, commit whatever was written once the file is closed."""
    with tempfile.TemporaryDirectory() as folder:
        with open(whole := os.path.join(folder, "whole"), "wb") as file:
            yield file
        filesystem.put_file(whole, path)
