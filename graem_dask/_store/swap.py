"""Compare-and-swap on a small object, so that two writers cannot undo each other.

Nothing is left for a person to clear: an object store checks the condition itself, and a file's
lock ends with the process that holds it.
"""

import os
import uuid
from contextlib import nullcontext, suppress
from typing import IO

from graem_dask._store.conditional import ConditionalObject, conditional_kind
from graem_dask._store.location import Location, MissingError, StorageError


def read_if_exists(file: Location) -> bytes | None:
    try:
        return file.read()
    except MissingError:
        return None


def swap(file: Location, expected: bytes | None, new: bytes) -> bool:
    """Write `new` only if the file holds `expected` (None: does not exist), and return whether it
    did.

    Callers must never write an earlier content again, since the change would go unnoticed.
    """
    if kind := conditional_kind(file):
        # A write that was retried can collide with its own success.
        return _swap_object(file, kind, expected, new) or read_if_exists(file) == new
    if file.is_local:
        return _create_file(file, new) if expected is None else _swap_file(file, expected, new)
    return _compare_then_write(file, expected, new)


def _compare_then_write(file: Location, expected: bytes | None, new: bytes) -> bool:
    """Write `new` if the file holds `expected`, and return whether it did. This is not atomic: a
    second writer can slip in between the two steps.
    """
    if is_unchanged := read_if_exists(file) == expected:
        file.write(new)
    return is_unchanged


def is_atomic(probe: Location) -> bool:
    """Return whether this storage has atomic compare-and-swap, by trying it on the new file
    `probe`. Raise StorageError if even uncontended swaps fail.
    """
    if not (swap(probe, None, b"first") and swap(probe, b"first", b"second")):
        raise StorageError(f"{probe} does not read back as it was written; check the storage")
    if probe.is_local:
        with probe.access("write"), _open_to_lock(probe.url) as file:
            return _lock(file)
    if (kind := conditional_kind(probe)) is None:
        return False
    with probe.access("write") as opened:
        stored = kind(*opened)
        refuses = all(stored.put(b"third", tag) is False for tag in (None, stored.stale_tag))
        return refuses and any(stored.put(b"third", tag) for tag in stored.tags())


def _swap_object(
    file: Location, kind: type[ConditionalObject], expected: bytes | None, new: bytes
) -> bool:
    """Compare-and-swap in an object store by a conditional write, or non-atomically if the server
    supports none. Return whether `new` was written.
    """
    with suppress(MissingError) if expected else nullcontext(), file.access("write") as opened:
        stored = kind(*opened)
        if expected is None:
            is_written = stored.put(new, None)
            return _compare_then_write(file, None, new) if is_written is None else is_written
        # The tag is taken first, so that a change after the comparison also fails the write.
        for tag in stored.tags():
            if read_if_exists(file) != expected:
                return False
            if stored.put(new, tag):
                return True
        return _compare_then_write(file, expected, new)  # unchanged, so no condition works here
    return False


def _create_file(file: Location, new: bytes) -> bool:
    """Create a local file atomically, by hard-linking a complete draft. Return False if it
    exists.
    """
    draft = Location(os.path.dirname(file.url)) / f".{uuid.uuid4().hex}.partial"
    draft.write(new)
    try:
        os.link(draft.url, file.url)
    except FileExistsError:
        return False
    except OSError:  # a file system with no hard links
        return _compare_then_write(file, None, new)
    finally:
        draft.remove()
    return True


def _swap_file(file: Location, expected: bytes, new: bytes) -> bool:
    """Compare-and-swap a local file under an exclusive lock, and return whether it was written."""
    with suppress(MissingError), file.access("write"), _open_to_lock(file.url) as held:
        if not _lock(held):
            held.close()  # Windows cannot replace a file that is open
        # A writer that held the lock before has replaced the file, so the comparison then fails.
        return _compare_then_write(file, expected, new)
    return False


def _lock(file: IO[bytes]) -> bool:
    """Wait for an exclusive lock. Return False where there are no locks: on Windows, and on some
    cluster file systems.
    """
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX)
        return True
    return False


def _open_to_lock(path: str) -> IO[bytes]:
    try:
        return open(path, "r+b")  # NFS locks only what is open for writing
    except PermissionError:  # another user's file, in a folder that this one may write
        return open(path, "rb")
