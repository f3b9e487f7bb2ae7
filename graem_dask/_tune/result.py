"""The best choice as a section of a job file."""

import json
import tomllib
from contextlib import suppress

from graem_dask._errors import InputError
from graem_dask._store.location import Location
from graem_dask._tune.space import Choice


def as_toml(choice: Choice) -> str:
    lines = (
        f"{name} = {json.dumps(value)}\n" for name, value in choice.items() if value is not None
    )
    return "".join(["[model]\n", *lines])


def check_replaceable(file: Location) -> None:
    """An earlier result may be replaced, but not a whole job file or anything else."""
    if file.exists():
        with suppress(ValueError):
            if (
                file.is_file()
                and file.size() < 2**16
                and tomllib.loads(file.read().decode()).keys() <= {"model"}
            ):
                return
        raise InputError(f"{file} holds more than a [model] section; give --out another file")
