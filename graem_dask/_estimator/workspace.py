"""Where an estimator's arguments become files, and its reporter's warnings become Python's."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from graem_dask._errors import InputError, NotSharedError
from graem_dask._progress import Reporter
from graem_dask._store.location import Location
from graem_dask._store.scratch import scratch_folder


@contextmanager
def workspace(scratch: str | None) -> Iterator[tuple[Location, Reporter]]:
    """A temporary folder. Its files are named for arguments, and so stand for them in messages."""
    with (
        tempfile.TemporaryDirectory() as own,
        scratch_folder(Location.of(own), scratch and os.fspath(scratch)) as folder,
    ):
        try:
            yield folder, (reporter := Reporter())
        except NotSharedError as error:
            raise InputError(f"{error}; the estimator's `scratch` names such a place") from None
        except InputError as error:
            raise InputError(str(error).replace(f"{folder}/", "")) from None
    for warning in reporter.warnings:
        warnings.warn(warning.replace(f"{folder}/", ""), stacklevel=4)
