"""What a table format says of its current files, and the use of its optional library."""

import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from graem_dask._errors import GraemError, InputError
from graem_dask._store.location import Location, StorageError, without_secrets
from graem_dask._store.manifest import digest

COMPACT = "compact the table so that its deletes are applied, or export it as Parquet"


class TableColumn(NamedTuple):
    """A column of the table's current schema, and how to find it in one data file."""

    name: str
    aliases: tuple[str, ...]  # its names in a file that has no field ids
    field_id: int | None = None
    constant: str | None = None  # its value if the file lacks it, such as a partition's


@dataclass(frozen=True)
class TableFile(Location):
    """A Parquet file whose columns go by its table's schema, and not by their own names."""

    columns: tuple[TableColumn, ...] = ()

    @staticmethod
    def at(path: str, columns: list[TableColumn]) -> "TableFile":
        return TableFile(Location.of(re.sub("^file:(//)?", "", path)).url, tuple(columns))

    def pinned(self) -> "TableFile":
        return replace(self, pin=super().pinned().pin)

    def stamp(self) -> str:
        return f"{super().stamp()} {digest(self.columns)}"


class Snapshot(NamedTuple):
    files: list[TableFile]  # the oldest first
    identity: dict[str, Any]  # `format`, and Delta's `version` or Iceberg's `snapshot_id`
    doubts: tuple[str, ...] = ()


@contextmanager
def optional_library(module: str, extra: str, table: Location) -> Iterator[Any]:
    """Import and yield a table format's optional library, and translate its exceptions.

    A remote storage failure that may pass becomes a StorageError, and others an InputError.
    """
    try:
        library = importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{table} is a table of {extra.title()}, whose folder may hold deleted rows; to read "
            f"it, install the extra: in a clone of graem-dask, pip install '.[{extra}]'"
        ) from None
    try:
        yield library
    except (GraemError, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own
        is_of_storage = isinstance(error, OSError) or "botocore" in type(error).__module__
        is_lasting = table.is_local or isinstance(error, FileNotFoundError | PermissionError)
        raise (StorageError if is_of_storage and not is_lasting else InputError)(
            f"{table} cannot be read as a table of {extra.title()}: {without_secrets(str(error))}"
        ) from None
