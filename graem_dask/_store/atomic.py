"""Ways to write a file so that a reader sees all of it or none."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any


@contextmanager
def atomic_local_write(path: Path, durable: bool) -> Iterator[IO[bytes]]:
    """Yield a temporary file that is renamed to `path` on success, and synced first if
    `durable`.
    """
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
def atomic_upload(filesystem: Any, path: str) -> Iterator[IO[bytes]]:
    """Yield a remote file whose upload is committed on success, and discarded on any error."""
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
def upload_via_temporary_file(filesystem: Any, path: str) -> Iterator[IO[bytes]]:
    """Yield a local temporary file that is uploaded on success. Some file systems, such as Azure's,
    would commit a partial write as soon as the remote file was closed.
    """
    with tempfile.TemporaryDirectory() as folder:
        with open(local := os.path.join(folder, "whole"), "wb") as file:
            yield file
        filesystem.put_file(local, path)
