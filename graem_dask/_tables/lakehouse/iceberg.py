"""An Iceberg table's live files, by `pyiceberg`: from a catalogue, a metadata file or a folder."""

import gzip
import re
from collections import Counter
from typing import Any

from graem_dask._errors import InputError
from graem_dask._store.location import CATALOGUE, Location
from graem_dask._tables.lakehouse import snapshot
from graem_dask._tables.lakehouse.snapshot import Snapshot, TableColumn, TableFile

METADATA_NAME = r"^v?([0-9]+)(?:[-.].*)?\.metadata\.json(\.gz)?$"
_BY_NAME = (
    f"give {CATALOGUE}CATALOGUE/NAMESPACE.TABLE, or the metadata file that the catalogue names"
)
_THROUGH_FSSPEC = {"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}
_MOST_CHECKED = 64  # metadata files, for another table's id


def iceberg_snapshot(source: Location) -> Snapshot:
    """List the data files of the current snapshot, oldest first."""
    with snapshot.optional_library("pyiceberg.table", "iceberg", source) as library:
        if source.is_in_catalogue:
            return _live_files(source, _from_catalogue(source))
        if re.match(METADATA_NAME, source.name):
            return _live_files(
                source, library.StaticTable.from_metadata(source.url, _THROUGH_FSSPEC)
            )
        versions = metadata_versions(source)
        newest = max(versions, key=versions.__getitem__)
        table = library.StaticTable.from_metadata(
            f"{source.url}/metadata/{newest}", _THROUGH_FSSPEC
        )
        doubts = _check_is_current(source, newest, versions, table.metadata)
        return _live_files(source, table)._replace(doubts=doubts)


def metadata_versions(root: Location) -> dict[str, int]:
    """Return the version number of each Iceberg metadata file under `root`, by its name."""
    names = (re.match(METADATA_NAME, name) for name in (root / "metadata").children())
    return {name[0]: int(name[1]) for name in names if name}


def _from_catalogue(source: Location) -> Any:
    from pyiceberg.catalog import load_catalog
    from pyiceberg.utils.config import Config

    name, _, table = source.url.removeprefix(CATALOGUE).partition("/")
    if not (properties := Config().get_catalog_config(name)):
        raise InputError(
            f"{source}: no catalogue is called {name!r}; describe it in ~/.pyiceberg.yaml, or set "
            f"PYICEBERG_CATALOG__{name.upper()}__URI"
        )
    return load_catalog(name, **_THROUGH_FSSPEC | properties).load_table(table.replace("/", "."))


def _check_is_current(
    root: Location, newest: str, versions: dict[str, int], metadata: Any
) -> tuple[str, ...]:
    """Refuse a folder with any sign that `newest` is not its current metadata. A commit that failed
    last leaves no sign, so return a warning unless the folder is its own catalogue."""
    history = {entry.metadata_file.rpartition("/")[2] for entry in metadata.metadata_log}
    strays, counts = versions.keys() - {newest, *history}, Counter(versions.values())
    suspects = sorted(strays, key=lambda name: (-counts[versions[name]], -versions[name]))
    last = max((versions.get(name, -1) for name in history), default=versions[newest] - 1)
    hint = root / "metadata/version-hint.text"
    hinted = hint.read().decode(errors="replace").strip() if hint.exists() else None
    named = newest, newest.split(".")[0], f"{versions[newest]:0{len(hinted or '')}}"
    if any(_is_of_another_table(root, name, metadata) for name in suspects[:_MOST_CHECKED]):
        cause = "holds the metadata of several tables, as when one is dropped and made again"
    elif rivals := [name for name in strays if versions[name] > last and hinted not in named[:2]]:
        cause = f"has several newest versions, {newest} and {max(rivals)}, as after a failed commit"
    elif hinted not in (None, *named):
        cause = f"has a version-hint.text of {hinted[:60]!r}, but a newer {newest}"
    elif hinted or newest.startswith("v"):  # there, writing the file is the commit
        return ()
    else:
        return (
            f"{root} is read at {newest}, which may be a failed commit's; to be sure, {_BY_NAME}",
        )
    raise InputError(f"{root} {cause}; {_BY_NAME}")


def _is_of_another_table(root: Location, name: str, metadata: Any) -> bool:
    text = (root / "metadata" / name).read()
    text = gzip.decompress(text) if text.startswith(b"\x1f\x8b") else text
    found = re.search(rb'"table-uuid"\s*:\s*"([^"]*)', text)
    return bool(found and found[1].decode().lower() != str(metadata.table_uuid))


def _live_files(source: Location, table: Any) -> Snapshot:
    current, entries = table.current_snapshot(), []
    for manifest in current.manifests(table.io) if current else ():
        spec = table.specs()[manifest.partition_spec_id]
        entries += [(entry, spec) for entry in manifest.fetch_manifest_entry(table.io)]
    if any(entry.data_file.content for entry, _ in entries):
        raise InputError(f"{source} has delete files, which are not read; {snapshot.COMPACT}")
    if any(entry.data_file.file_format.name != "PARQUET" for entry, _ in entries):
        raise InputError(f"{source} has files that are not Parquet; export it as that")
    # Format 1 has no sequence numbers.
    times = {past.snapshot_id: past.timestamp_ms for past in table.metadata.snapshots}
    entries.sort(
        key=lambda pair: (
            pair[0].sequence_number or 0,
            times.get(pair[0].snapshot_id, 0),
            pair[0].data_file.file_path,
        )
    )
    files = [_file(table, entry.data_file, spec) for entry, spec in entries]
    return Snapshot(
        files, {"format": "iceberg", "snapshot_id": current and str(current.snapshot_id)}
    )


def _file(table: Any, data_file: Any, spec: Any) -> TableFile:
    """Columns go by field id, or by the table's name mapping in a file that has no ids. One that a
    file lacks has its partition's value, or its default."""
    aliases = {field.field_id: tuple(field.names) for field in table.name_mapping() or ()}
    parts = {
        field.source_id: (field.transform, data_file.partition[place])
        for place, field in enumerate(spec.fields)
        if str(field.transform) == "identity"
    }
    columns, is_unchanged = [], len(table.metadata.schemas) == 1
    for field in table.schema().fields:
        transform, value = parts.get(field.field_id, (None, field.initial_default))
        if transform and value is not None:
            value = transform.to_human_string(field.field_type, value)
        names = aliases.get(field.field_id, (field.name,) * is_unchanged)
        constant = None if value is None else str(value)
        columns.append(TableColumn(field.name, names, field.field_id, constant))
    return TableFile.at(data_file.file_path, columns)
