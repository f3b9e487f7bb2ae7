"""Finds the live files of a Delta or an Iceberg table. Its folder also holds deleted rows.

Only metadata is read here. The files are Parquet, and workers read them like any others.
"""

import importlib
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from graem_dask._errors import GraemError, InputError
from graem_dask._store.location import Location, RefusedError, StorageError, without_secrets

Snapshot = dict[str, Any]  # `format`, and Delta's `version` or Iceberg's `snapshot_id`

_DATA_FILE, _ICEBERG_METADATA = r"\.(parquet|orc|avro)$", r"^v?([0-9]+)[-.].*metadata\.json(\.gz)?$"
_REWRITE = "compact the table so that its deletes are applied, or export it as Parquet"


class LiveFiles(NamedTuple):
    """The data files of a table's current snapshot, and which snapshot that is."""

    files: list[Location]
    snapshot: Snapshot


def live_files(source: Location, files: list[Location]) -> LiveFiles | None:
    """Return the current snapshot's files if `source` is a Delta or Iceberg table.

    `files` are all those found at `source`. None means that they can all be read as they are. A
    Hudi table is refused, as is a path into a table that may hold deleted rows.
    """
    if files == [source] and re.match(_ICEBERG_METADATA, source.name):
        return _iceberg_files(source)
    for root, kind in _enclosing_tables(files).items():
        if kind == "Hudi":
            raise InputError(
                f"{root} is a Hudi table, whose files hold stale rows and are not read; export it "
                "as Parquet"
            )
        appended = _append_only_delta(root, files) if kind == "Delta" else None
        if root == source:
            return appended or (
                _delta_files(root) if kind == "Delta" else _iceberg_files(_newest_metadata(root))
            )
        if not (appended and len(appended.files) == sum(_is_in(file, root) for file in files)):
            raise InputError(
                f"{source} takes files from the {kind} table {root}, and they may hold deleted "
                "rows; give the table's own folder"
            )
    return None


def _is_in(file: Location, folder: Location) -> bool:
    return file.url.startswith(f"{folder.url}/")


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
        if _metadata_versions(folder):
            return "Iceberg"
    return None


def _append_only_delta(root: Location, files: list[Location]) -> LiveFiles | None:
    """List the live files of an append-only Delta table from its JSON log, with no library.

    Returns None if the log is incomplete, or has removals, deletion vectors or column mapping.
    """
    log, added = root / "_delta_log", set()
    commits = [name for name in log.children() if re.fullmatch(r"[0-9]+\.json", name)]
    if not commits or [int(name[:-5]) for name in commits] != [*range(len(commits))]:
        return None
    for name in reversed(commits):
        text = (log / name).read()
        if re.search(
            rb'"remove"\s*:|"deletionVector"\s*:\s*\{|columnMapping\.mode"\s*:\s*"(name|id)', text
        ):
            return None
        try:
            adds = [json.loads(line).get("add") for line in text.splitlines() if line.strip()]
            added |= {root / unquote(add["path"]) for add in adds if add}
        except (ValueError, AttributeError, KeyError, TypeError):
            raise InputError(f"{log / name} is no commit of a Delta table; mend the log") from None
    live = [file for file in files if (file in added if added else _is_in(file, root))]
    return LiveFiles(live, {"format": "delta", "version": len(commits) - 1})


def _delta_files(root: Location) -> LiveFiles:
    """List a Delta table's live files, oldest first, with the `deltalake` library.

    Column mapping and deletion vectors are refused, since the plain Parquet would be misread.
    """
    with _optional_library("deltalake", "delta", root) as deltalake:
        is_plain_http = os.environ.get("AWS_ENDPOINT_URL", "").startswith("http://")
        options = {"AWS_ALLOW_HTTP": "true"} if root.is_s3 and is_plain_http else None
        table = deltalake.DeltaTable(root.url, storage_options=options)
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            raise InputError(
                f"{root} maps its columns' names, which is not read; export it as Parquet"
            )
        has_vectors = "deletionVectors" in (table.protocol().reader_features or ())
        if has_vectors and any(batch.num_rows for batch in table.deletion_vectors()):
            raise InputError(f"{root} has deletion vectors, which cannot be applied; {_REWRITE}")
        adds = pa.table(table.get_add_actions()).sort_by(
            [("modification_time", "ascending"), ("path", "ascending")]
        )
        paths = map(unquote, adds["path"].to_pylist())
        files = [Location.of(path) if "://" in path else root / path for path in paths]
        return _require_files(root, files, {"format": "delta", "version": table.version()})


def _metadata_versions(root: Location) -> dict[str, int]:
    """Return the version number of each Iceberg metadata file under `root`, by its name."""
    names = (re.match(_ICEBERG_METADATA, name) for name in (root / "metadata").children())
    return {name[0]: int(name[1]) for name in names if name}


def _newest_metadata(root: Location) -> Location:
    """Return an Iceberg table's current metadata file: the hinted one, or the highest version.

    Only a catalogue knows for sure, so a tie is refused.
    """
    versions, hint = _metadata_versions(root), root / "metadata/version-hint.text"
    text = hint.read().decode(errors="replace").strip() if hint.exists() else ""
    hinted = [name for name in versions if text in (name, str(versions[name]), name.split(".")[0])]
    newest = hinted or [name for name in versions if versions[name] == max(versions.values())]
    if len(newest) > 1:
        raise InputError(
            f"{root} has several newest versions, {' and '.join(newest[:2])}; give the path of the "
            "metadata file that its catalogue names"
        )
    return root / "metadata" / newest[0]


def _iceberg_files(metadata: Location) -> LiveFiles:
    """List the data files of an Iceberg table's current snapshot, oldest first, with `pyiceberg`.

    Delete files, reused column names and formats other than Parquet are refused.
    """
    with _optional_library("pyiceberg.table", "iceberg", metadata) as iceberg:
        through_fsspec = {"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}
        table = iceberg.StaticTable.from_metadata(metadata.url, through_fsspec)
        field_ids = defaultdict(set)
        for field in (field for schema in table.metadata.schemas for field in schema.fields):
            field_ids[field.name].add(field.field_id)
        if reused := [name for name, ids in field_ids.items() if len(ids) > 1]:
            raise InputError(
                f"{metadata}: the name {reused[0]!r} has stood for several columns, so older files "
                "would be misread; export the table as Parquet"
            )
        snapshot, entries = table.current_snapshot(), []
        for manifest in snapshot.manifests(table.io) if snapshot else ():
            entries += manifest.fetch_manifest_entry(table.io)
        if any(entry.data_file.content for entry in entries):
            raise InputError(f"{metadata} has delete files, which cannot be applied; {_REWRITE}")
        if any(entry.data_file.file_format.name != "PARQUET" for entry in entries):
            raise InputError(f"{metadata} has files that are not Parquet; export it as that")
        paths = sorted((entry.sequence_number or 0, entry.data_file.file_path) for entry in entries)
        files = [Location.of(re.sub("^file:(//)?", "", path)) for _, path in paths]
        found = {"format": "iceberg", "snapshot_id": snapshot and str(snapshot.snapshot_id)}
        return _require_files(metadata, files, found)


def _require_files(table: Location, files: list[Location], snapshot: Snapshot) -> LiveFiles:
    """Return a snapshot's live files, or raise an InputError if it has none."""
    if not files:
        raise InputError(f"{table} has no live rows; check that it is the right table")
    return LiveFiles(files, snapshot)


@contextmanager
def _optional_library(module: str, extra: str, table: Location) -> Iterator[Any]:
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
