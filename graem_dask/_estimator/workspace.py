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
    """Yield a temporary folder, under `scratch` if that is given, and a reporter whose warnings
    become Python warnings on exit.

    Files in the folder are named after the arguments that they hold. The folder's path is stripped
    from errors and warnings, so that those name the argument.
    """
    with (
        tempfile.TemporaryDirectory() as local,
        scratch_folder(Location.of(local), scratch and os.fspath(scratch)) as folder,
    ):
        try:
            yield folder, (reporter := Reporter())
        except NotSharedError as error:
            raise InputError(f"{error}; the estimator's `scratch` names such a place") from None
        except InputError as error:
            raise type(error)(str(error).replace(f"{folder}/", "")) from None
    for warning in reporter.warnings:
        warnings.warn(warning.replace(f"{folder}/", ""), stacklevel=4)
