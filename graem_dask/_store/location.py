"""The one way to reach storage: a local path or an fsspec URL."""

import errno
import io
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import fsspec

from graem_dask._errors import GraemError, InputError
from graem_dask._store.atomic import atomic_local_write, atomic_upload, upload_via_temporary_file
from graem_dask._store.http import supports_range_requests, underlying_http_error, web_options
from graem_dask._store.pins import Pin, version_tag_in
from graem_dask._store.s3 import bound_retries
from graem_dask._store.streams import Guarded, SeekableDownload

CATALOGUE = "iceberg://"  # a table's name, which only `pyiceberg` can look up
_S3 = ("s3://", "s3a://")
_OBJECT_STORES = (*_S3, "gs://", "gcs://", "abfs://", "abfss://", "az://")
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
    """Turn a missing file or a refused read into InputError. Outages pass through, so that a job
    scheduler can retry them.
    """
    try:
        yield
    except (MissingError, RefusedError) as error:
        raise InputError(f"{error}; check the path and your access to it") from None


@dataclass(frozen=True)
class Location:
    """A file, an object or a folder. It is absolute, so it means the same on every worker."""

    url: str
    pin: Pin | None = field(default=None, compare=False, kw_only=True)  # the state a read expects

    @staticmethod
    def of(path: str | os.PathLike[str]) -> "Location":
        """Parse a user's path or URL, making a local path absolute. Raise InputError if it is empty
        or its scheme cannot be opened.
        """
        text = os.fspath(path).removeprefix("file://")
        if not text:
            raise InputError("a path is empty; name a file, a folder or a URL")
        if "://" not in text:
            return Location(os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/"))
        if (location := Location(text.rstrip("/"))).is_in_catalogue:
            return location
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

    @property
    def is_in_catalogue(self) -> bool:
        return self.url.startswith(CATALOGUE)

    def parents(self) -> list["Location"]:
        """The folders above this, the nearest first, up to a bucket or the root."""
        scheme, mark, path = self.url.rpartition("://")
        above = (str(folder) for folder in PurePosixPath(path).parents)
        return [Location(scheme + mark + folder) for folder in above if folder != "."]

    def _open_filesystem(self) -> tuple[Any, str]:
        """Return the fsspec file system, configured for this kind of storage, and the path in
        it.
        """
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        # A cached listing never expires, and would hide what other workers wrote.
        is_object_store = self.url.startswith(_OBJECT_STORES)
        options: dict[str, Any] = {"use_listings_cache": False} if is_object_store else {}
        if self.is_http:
            options = web_options()
        if self.is_s3:  # Cloudflare R2 refuses an upload whose parts differ in size
            options["fixed_upload_size"] = True
        return fsspec.url_to_fs(self.url, **options)

    @contextmanager
    def access(self, verb: str) -> Iterator[tuple[Any, str]]:
        """Yield the fsspec file system and the path in it. Errors become ours, worded "cannot
        `verb` ...".
        """
        with self._translating_errors(verb):
            filesystem, path = self._open_filesystem()
            if self.is_s3:
                bound_retries(filesystem)
            yield filesystem, path

    @contextmanager
    def _translating_errors(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (GraemError, MemoryError):
            raise
        except Exception as error:  # every file system has exceptions of its own
            raise self._translate_error(
                verb, underlying_http_error(error) if self.is_http else error
            ) from None

    def _translate_error(self, verb: str, error: Exception) -> GraemError:
        """Return the error of ours that describes a file system's `error`, with secrets masked."""
        # s3fs raises FileExpired when an object's ETag changes during a read.
        is_gone = type(error).__name__ in ("FileNotFoundError", "FileExpired")
        if self.pin and verb == "read" and is_gone:
            return self._changed_error()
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
        error_type = RefusedError if is_refusal else StorageError
        return error_type(f"cannot {verb} {self}: {without_secrets(cause)}")

    def _changed_error(self) -> ChangedError:
        return ChangedError(
            f"{self} changed after this command had listed it, so it cannot be read whole; run the "
            "command again, once the file is complete"
        )

    def pinned(self) -> "Location":
        """Return this location with the file's current size and version recorded, so that later
        reads raise ChangedError if it changes.
        """
        with self.access("read") as (filesystem, path):
            if self.is_local:
                return Location(self.url, pin=Pin.on_disk(os.stat(path)))
            info = filesystem.info(path)
        size = self.size() if info["size"] is None else info["size"]
        return Location(self.url, pin=Pin(size, version_tag_in(info)))

    def _check_pin(self, stream: Any = None) -> None:
        """Raise ChangedError if the file differs from its pin. On disk and on S3 an open `stream`
        knows which version it reads, so that is what is compared.
        """
        if self.pin is None:
            return
        if self.is_local:
            status = os.fstat(stream.fileno()) if stream else os.stat(self.url)
            is_unchanged = self.pin.matches_on_disk(status)
        elif self.is_s3 and stream:  # s3fs sends this ETag with every request
            is_unchanged = self.pin.matches(stream.details)
        else:
            filesystem, path = self._open_filesystem()
            is_unchanged = self.pin.matches(filesystem.info(path))
        if not is_unchanged:
            raise self._changed_error()

    @contextmanager
    def _reading(self, stream: Any = None) -> Iterator[None]:
        """Wrap a read, and check the pin before any bytes are handed on. If the read fails and the
        file has changed, the change is reported as the cause.
        """
        with self._translating_errors("read"):
            try:
                yield
            except Exception:
                if not self.is_s3:
                    self._check_pin(stream)
                raise
            self._check_pin(stream)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """Return bytes [start, stop) of the file, by default all of it."""
        # s3fs would first ask for the size, and would not retry the parts of a big object.
        options = {"max_concurrency": 1} if self.is_s3 else {}
        with self.access("read") as (filesystem, path), self._reading():
            return filesystem.cat_file(path, start=start, end=stop, **options)

    def open(self) -> IO[bytes]:
        """Open the file as a seekable binary stream, whose reads check the pin and raise our
        errors.
        """
        with self.access("read") as (filesystem, path):
            has_ranges = self.serves_ranges()
            stream = filesystem.open(path, "rb", **({} if has_ranges else {"block_size": 0}))
            if not has_ranges:  # the file comes in one response, so one check is enough
                self._check_pin()
                guard = partial(self._translating_errors, "read")
                return io.BufferedReader(SeekableDownload(Guarded(stream, guard)))
        guarded: Any = Guarded(stream, partial(self._reading, stream))
        is_check_free = self.pin is None or self.is_local or self.is_s3
        return guarded if is_check_free else io.BufferedReader(guarded, _CHECKED_READ_BYTES)

    def serves_ranges(self) -> bool:
        """Return whether byte ranges can be read, which only a web server may not allow."""
        if not self.is_http:
            return True
        with self.access("read") as (filesystem, path):
            return supports_range_requests(filesystem, path)

    def write(self, data: bytes | memoryview, durable: bool = True) -> None:
        """Replace the file atomically with `data`. With `durable`, a local file is synced to
        disk.
        """
        with self.access("write") as (filesystem, path):
            if self.is_local:
                with atomic_local_write(Path(path), durable) as file:
                    file.write(data)
            else:
                _make_parent(filesystem, path)
                filesystem.pipe_file(path, bytes(data))

    @contextmanager
    def writing(self, durable: bool = False) -> Iterator[IO[bytes]]:
        """Yield a stream to write to. The file is replaced only if the block ends without an
        error.
        """
        with self.access("write") as (filesystem, path):
            _make_parent(filesystem, path)
        if self.is_local:
            opened = atomic_local_write(Path(path), durable)
        else:
            upload = atomic_upload if self.is_s3 else upload_via_temporary_file
            opened = upload(filesystem, path)
        with ExitStack() as stack:
            with self._translating_errors("write"):
                file = stack.enter_context(opened)
            try:
                yield file
            except OSError as error:
                raise self._translate_error("write", error) from None
            with self._translating_errors("write"):
                stack.close()

    def is_file(self) -> bool:
        return self._kind() == "file"

    def is_stream(self) -> bool:
        """Return whether this is a local pipe, device or other special file."""
        path = Path(self.url)
        return self.is_local and path.exists() and not (path.is_file() or path.is_dir())

    def exists(self) -> bool:
        return self._kind() is not None

    def _kind(self) -> str | None:
        """Return "file" or "directory", or None if nothing is here."""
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
        """Return a fingerprint that changes when this file does. If storage gives no version tag,
        it differs on every call.
        """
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
        """Remove this file or folder, and raise RefusedError if any of it is left: s3fs ignores
        refusals to delete single keys.
        """
        self.remove()
        if self.exists():
            raise RefusedError(f"cannot remove all of {self}; check the right to delete there")

    def missing_folders(self) -> list["Location"]:
        """Return those of this local folder and its parents that do not exist yet, the deepest
        first.
        """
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
