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


class Live(NamedTuple):
    files: list[Location]
    snapshot: Snapshot


def live_files(source: Location, files: list[Location]) -> Live | None:
    """`files` lie at `source`. Returns None if they are all live."""
    if files == [source] and re.match(_ICEBERG_METADATA, source.name):
        return _iceberg(source)
    for root, kind in _tables_around(files).items():
        if kind == "Hudi":
            raise InputError(
                f"{root} is a Hudi table, whose files hold stale rows and are not read; export it "
                "as Parquet"
            )
        appended = _appended(root, files) if kind == "Delta" else None
        if root == source:
            return appended or (
                _delta(root) if kind == "Delta" else _iceberg(_newest_metadata(root))
            )
        if not (appended and len(appended.files) == sum(_is_in(file, root) for file in files)):
            raise InputError(
                f"{source} takes files from the {kind} table {root}, and they may hold deleted "
                "rows; give the table's own folder"
            )
    return None


def _is_in(file: Location, folder: Location) -> bool:
    return file.url.startswith(f"{folder.url}/")


def _tables_around(files: list[Location]) -> dict[Location, str]:
    data = (file for file in files if re.search(_DATA_FILE, file.name) and not file.is_http)
    above = {
        folder for own in {file.parents()[0] for file in data} for folder in (own, *own.parents())
    }
    folders = sorted((own for own in above if "=" not in own.name or len(above) < 64), key=str)
    with ThreadPoolExecutor(16) as pool:
        return {
            own: kind for own, kind in zip(folders, pool.map(_kind, folders), strict=True) if kind
        }


def _kind(folder: Location) -> str | None:
    with suppress(RefusedError):  # a job may be allowed no more than its own files
        if (folder / "_delta_log").exists():
            return "Delta"
        if (folder / ".hoodie").exists():
            return "Hudi"
        if _metadata_versions(folder):
            return "Iceberg"
    return None


def _appended(root: Location, files: list[Location]) -> Live | None:
    """If a Delta table's whole log is there and removes nothing, it needs no library."""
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
    return Live(live, {"format": "delta", "version": len(commits) - 1})


def _delta(root: Location) -> Live:
    with _library("deltalake", "delta", root) as deltalake:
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
        return _unless_empty(root, files, {"format": "delta", "version": table.version()})


def _metadata_versions(root: Location) -> dict[str, int]:
    names = (re.match(_ICEBERG_METADATA, name) for name in (root / "metadata").children())
    return {name[0]: int(name[1]) for name in names if name}


def _newest_metadata(root: Location) -> Location:
    """Only a catalogue knows for sure, so a tie is refused."""
    versions, hint = _metadata_versions(root), root / "metadata/version-hint.text"
    told = hint.read().decode(errors="replace").strip() if hint.exists() else ""
    hinted = [
        name
        for name in versions
        if told and told in (name, str(versions[name]), name.split(".")[0])
    ]
    newest = hinted or [name for name in versions if versions[name] == max(versions.values())]
    if len(newest) > 1:
        raise InputError(
            f"{root} has several newest versions, {' and '.join(newest[:2])}; give the path of the "
            "metadata file that its catalogue names"
        )
    return root / "metadata" / newest[0]


def _iceberg(metadata: Location) -> Live:
    with _library("pyiceberg.table", "iceberg", metadata) as iceberg:
        through_fsspec = {"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}
        table = iceberg.StaticTable.from_metadata(metadata.url, through_fsspec)
        meanings = defaultdict(set)
        for field in (field for schema in table.metadata.schemas for field in schema.fields):
            meanings[field.name].add(field.field_id)
        if reused := [name for name, ids in meanings.items() if len(ids) > 1]:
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
        paths = sorted((own.sequence_number or 0, own.data_file.file_path) for own in entries)
        files = [Location.of(re.sub("^file:(//)?", "", path)) for _, path in paths]
        found = {"format": "iceberg", "snapshot_id": snapshot and str(snapshot.snapshot_id)}
        return _unless_empty(metadata, files, found)


def _unless_empty(table: Location, files: list[Location], snapshot: Snapshot) -> Live:
    if not files:
        raise InputError(f"{table} has no live rows; check that it is the right table")
    return Live(files, snapshot)


@contextmanager
def _library(module: str, extra: str, table: Location) -> Iterator[Any]:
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
