"""Compare-and-swap on a small object, so that two writers cannot undo each other.

Nothing is left for a person to clear: S3 checks the condition itself, and a file's lock ends with
the process that holds it.
"""

import os
import sys
import uuid
from contextlib import suppress
from typing import IO, Any

from graem_dask._store.location import Location, MissingError

_LOST_THE_RACE = {"PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"}


def read_if_there(file: Location) -> bytes | None:
    try:
        return file.read()
    except MissingError:
        return None


def swap(file: Location, expected: bytes | None, new: bytes) -> bool:
    """Write `new` only if the file holds `expected`, where None means that it does not exist.

    A file must never return to an earlier content.
    """
    if file.is_s3:
        # A write that was retried can collide with its own success.
        return _swap_object(file, expected, new) or read_if_there(file) == new
    if file.is_local:
        return _create_file(file, new) if expected is None else _swap_file(file, expected, new)
    return _compare_then_write(file, expected, new)


def _compare_then_write(file: Location, expected: bytes | None, new: bytes) -> bool:
    """Not atomic: a second writer can slip in between the two steps."""
    if is_unchanged := read_if_there(file) == expected:
        file.write(new)
    return is_unchanged


def _swap_object(file: Location, expected: bytes | None, new: bytes) -> bool:
    with file.access("write") as (filesystem, path):
        try:
            # The tag is taken first, so that a change after the comparison also fails the write.
            condition = (
                {"IfNoneMatch": "*"} if expected is None else {"IfMatch": _tag(filesystem, path)}
            )
            if expected is not None and read_if_there(file) != expected:
                return False
            filesystem.pipe_file(path, new, **condition)
        except OSError as error:
            code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
            if code == "NotImplemented":
                return _compare_then_write(file, expected, new)
            if code in _LOST_THE_RACE or (expected and isinstance(error, FileNotFoundError)):
                return False
            raise
    return True


def _tag(filesystem: Any, path: str) -> str:
    return filesystem.info(path, refresh=True)["ETag"]


def _create_file(file: Location, new: bytes) -> bool:
    whole = Location(os.path.dirname(file.url)) / f".{uuid.uuid4().hex}.partial"
    whole.write(new)
    try:
        os.link(whole.url, file.url)
    except FileExistsError:
        return False
    except OSError:  # a file system with no hard links
        return _compare_then_write(file, None, new)
    finally:
        whole.remove()
    return True


def _swap_file(file: Location, expected: bytes, new: bytes) -> bool:
    with suppress(MissingError), file.access("write"), _open_to_lock(file.url) as held:
        if sys.platform == "win32":  # it cannot replace a file that is open
            held.close()
        else:
            import fcntl

            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(held, fcntl.LOCK_EX)
        # A writer that held the lock before has replaced the file, so the comparison then fails.
        return _compare_then_write(file, expected, new)
    return False


def _open_to_lock(path: str) -> IO[bytes]:
    try:
        return open(path, "r+b")  # NFS locks only what is open for writing
    except PermissionError:  # another user's file, in a folder that this one may write
        return open(path, "rb")
