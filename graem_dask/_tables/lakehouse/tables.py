"""Tells whether a path is, or lies in, a lakehouse table, whose folder also holds deleted rows."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from graem_dask._errors import InputError
from graem_dask._store.location import Location, RefusedError
from graem_dask._tables.lakehouse.delta import delta_snapshot
from graem_dask._tables.lakehouse.iceberg import METADATA_NAME, iceberg_snapshot, metadata_versions
from graem_dask._tables.lakehouse.snapshot import Snapshot

_DATA_FILE = r"\.(parquet|orc|avro)$|^[^.]+$"  # Trino's have no suffix


def snapshot_at(source: Location) -> Snapshot | None:
    """Return the current snapshot if `source` is a table's folder, metadata file or name."""
    if source.is_in_catalogue or re.match(METADATA_NAME, source.name):
        kind: str | None = "Iceberg"
    else:
        kind = None if source.is_http or source.is_file() else _table_format(source)
    if kind == "Hudi":
        raise InputError(f"{source} is a Hudi table, which is not read; export it as Parquet")
    found = {"Delta": delta_snapshot, "Iceberg": iceberg_snapshot}[kind](source) if kind else None
    if found and not found.files:
        raise InputError(f"{source} has no live rows; check that it is the right table")
    return found


def without_stale_files(source: Location, files: list[Location]) -> list[Location]:
    """Return the files that were found at `source`. Those inside a table are refused, unless they
    are all live files of a Delta table; they then get its schema and its order."""
    for root, kind in _enclosing_tables(files).items():
        inside = {file.url for file in files if file.url.startswith(f"{root.url}/")}
        table = snapshot_at(root) if kind != "Iceberg" else None
        live = [file for file in table.files if file.url in inside] if table else []
        if len(live) < len(inside):
            raise InputError(
                f"{source} takes files from the {kind} table {root}, and they may hold deleted "
                "rows; give the table's own folder"
            )
        first = next(at for at, file in enumerate(files) if file.url in inside)
        files = [*files[:first], *live, *(f for f in files[first:] if f.url not in inside)]
    return files


def _enclosing_tables(files: list[Location]) -> dict[Location, str]:
    """Return the folders above these files that are lakehouse tables, each with its format.

    Partition folders (`key=value`) are not checked when there are many folders.
    """
    data = (file for file in files if re.search(_DATA_FILE, file.name) and not file.is_http)
    parents = {file.parents()[0] for file in data}
    above = {folder for parent in parents for folder in (parent, *parent.parents())}
    folders = sorted((f for f in above if "=" not in f.name or len(above) < 64), key=str)
    with ThreadPoolExecutor(16) as pool:
        kinds = zip(folders, pool.map(_table_format, folders), strict=True)
        return {folder: kind for folder, kind in kinds if kind}


def _table_format(folder: Location) -> str | None:
    """Return "Delta", "Hudi" or "Iceberg" if the folder has such metadata, and else None."""
    with suppress(RefusedError):  # a job may have access to its input files alone
        if (folder / "_delta_log").exists():
            return "Delta"
        if (folder / ".hoodie").exists():
            return "Hudi"
        if metadata_versions(folder):
            return "Iceberg"
    return None
