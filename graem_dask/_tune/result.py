"""The best choice as a section of a job file."""

import json
import tomllib
from contextlib import suppress

from graem_dask._errors import InputError
from graem_dask._store.location import Location
from graem_dask._tune.space import Choice


def as_toml(choice: Choice) -> str:
    """Format model settings as the `[model]` section of a job file, without those that are None."""
    lines = (
        f"{name} = {json.dumps(value)}\n" for name, value in choice.items() if value is not None
    )
    return "".join(["[model]\n", *lines])


def check_replaceable(file: Location) -> None:
    """Refuse to overwrite `file` unless it holds only a `[model]` section, like a past result."""
    if file.exists():
        with suppress(ValueError):
            is_small_file = file.is_file() and file.size() < 2**16
            if is_small_file and tomllib.loads(file.read().decode()).keys() <= {"model"}:
                return
        raise InputError(f"{file} holds more than a [model] section; give --out another file")
