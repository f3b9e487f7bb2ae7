"""Compare-and-swap on a small object, so that two writers cannot undo each other.

Nothing is left for a person to clear: S3 checks the condition itself, and a file's lock ends with
the process that holds it.
"""

import os
import time
import uuid
from contextlib import nullcontext, suppress
from typing import IO, Any

from graem_dask._store.location import Location, MissingError, StorageError

_ANSWERS = {"PreconditionFailed": False, "NoSuchKey": False, "NotImplemented": None}
_PAUSES_AFTER_CONFLICT = 0.1, 0.5, 2, 5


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


def is_atomic(probe: Location) -> bool:
    """Whether swaps beside `probe`, which is written, exclude each other. Raises if they fail."""
    if not (swap(probe, None, b"first") and swap(probe, b"first", b"second")):
        raise StorageError(f"{probe} does not read back as it was written; check the storage")
    if not probe.is_s3:
        return probe.is_local
    with probe.access("write") as (filesystem, path):
        stale = {"IfNoneMatch": "*"}, {"IfMatch": f'"{"0" * 32}"'}
        refuses = all(_put(filesystem, path, b"third", own) is False for own in stale)
        tags = _spellings_of_tag(filesystem, path)
        return refuses and any(_put(filesystem, path, b"third", {"IfMatch": own}) for own in tags)


def _swap_object(file: Location, expected: bytes | None, new: bytes) -> bool:
    with suppress(MissingError) if expected else nullcontext(), file.access("write") as opened:
        if expected is None:
            is_written = _put(*opened, new, {"IfNoneMatch": "*"})
            return _compare_then_write(file, None, new) if is_written is None else is_written
        # The tag is taken first, so that a change after the comparison also fails the write.
        for tag in _spellings_of_tag(*opened):
            if read_if_there(file) != expected:
                return False
            if _put(*opened, new, {"IfMatch": tag}):
                return True
        return _compare_then_write(file, expected, new)  # unchanged, so no condition works here
    return False


def _spellings_of_tag(filesystem: Any, path: str) -> list[str]:
    """Some Ceph gateways, and DigitalOcean Spaces, answer 412 to one that is quoted."""
    tag = filesystem.info(path, refresh=True)["ETag"]
    return [tag, tag.strip('"')]


def _put(filesystem: Any, path: str, data: bytes, condition: dict[str, str]) -> bool | None:
    """Whether the condition held; None if the server knows no conditions."""
    for pause in _PAUSES_AFTER_CONFLICT:
        try:
            filesystem.pipe_file(path, data, **condition)
        except OSError as error:
            code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
            if code in _ANSWERS:
                return _ANSWERS[code]
            if code != "ConditionalRequestConflict":
                raise
            time.sleep(pause)  # another write is under way, and has yet to win or lose
        else:
            return True
    raise OSError("other writes keep conflicting with this one")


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
        try:
            import fcntl
        except ImportError:  # Windows, which also cannot replace a file that is open
            held.close()
        else:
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
