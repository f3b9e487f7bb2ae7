"""A Delta table's live files, by `deltalake`. A log that only appends can be read without it."""

import json
import os
import re
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from graem_dask._errors import GraemError, InputError
from graem_dask._store.location import Location
from graem_dask._tables.lakehouse import snapshot
from graem_dask._tables.lakehouse.snapshot import Snapshot, TableColumn, TableFile

# Reader features that leave the data files plain Parquet. The first two do so while unused.
_PLAIN_FEATURES = {"deletionVectors", "columnMapping", "timestampNtz", "v2Checkpoint"}
_PLAIN_FEATURES |= {"vacuumProtocolCheck", "typeWidening", "variantType", "variantType-preview"}
_Log = dict[int, list[dict[str, Any]]]  # the actions of each version whose JSON file is left


def delta_snapshot(root: Location) -> Snapshot:
    """List the live files in the order of their commits, or refuse a table that plain Parquet
    would misrepresent."""
    log = _read_log(root)
    try:
        return _by_library(root, log)
    except GraemError:
        with suppress(LookupError, TypeError, AttributeError, json.JSONDecodeError):
            if appended := _appended(root, log):
                return appended
        raise


def _read_log(root: Location) -> _Log:
    log, folder = {}, root / "_delta_log"
    for name in (name for name in folder.children() if re.fullmatch(r"[0-9]+\.json", name)):
        lines = filter(bytes.strip, (folder / name).read().splitlines())
        try:
            log[int(name[:-5])] = [dict(json.loads(line)) for line in lines]
        except (ValueError, TypeError):
            raise InputError(f"{folder / name} is no Delta commit; mend the log") from None
    return log


def _actions(log: _Log, kind: str) -> list[Any]:
    return [action[kind] for version in sorted(log) for action in log[version] if action.get(kind)]


def _by_library(root: Location, log: _Log) -> Snapshot:
    with snapshot.optional_library("deltalake", "delta", root) as deltalake:
        is_plain_http = os.environ.get("AWS_ENDPOINT_URL", "").startswith("http://")
        options = {"AWS_ALLOW_HTTP": "true"} if root.is_s3 and is_plain_http else None
        table = deltalake.DeltaTable(root.url, storage_options=options)
        features = table.protocol().reader_features or []
        _check_plain(root, features, table.metadata().configuration)
        if "deletionVectors" in features and any(b.num_rows for b in table.deletion_vectors()):
            raise InputError(f"{root} has deletion vectors, which are not read; {snapshot.COMPACT}")
        adds = pa.table(table.get_add_actions()).to_pylist()
        # The library gives no file's version, so the log does. Before a checkpoint, times must do.
        order = {add["path"]: place for place, add in enumerate(_actions(log, "add"))}
        adds.sort(
            key=lambda add: (order.get(add["path"], -1), add["modification_time"], add["path"])
        )
        names = [field.name for field in table.schema().fields]
        files = [_file(root, add["path"], names, add.get("partition") or {}) for add in adds]
        return Snapshot(files, {"format": "delta", "version": table.version()})


def _appended(root: Location, log: _Log) -> Snapshot | None:
    """Return None unless the log is whole, and only adds files."""
    adds, metadata = _actions(log, "add"), _actions(log, "metaData")[-1]
    is_whole = sorted(log) == [*range(len(log))]
    if not is_whole or _actions(log, "remove") or any(add.get("deletionVector") for add in adds):
        return None
    protocol = _actions(log, "protocol")[-1]
    newer = [f"reader version {n}" for n in [protocol["minReaderVersion"]] if n > 3]
    features = newer + (protocol.get("readerFeatures") or [])
    _check_plain(root, features, metadata.get("configuration") or {})
    names = [field["name"] for field in json.loads(metadata["schemaString"])["fields"]]
    files = [_file(root, add["path"], names, add.get("partitionValues") or {}) for add in adds]
    return Snapshot(files, {"format": "delta", "version": len(log) - 1})


def _check_plain(root: Location, features: list[str], configuration: dict[str, str]) -> None:
    is_mapped = configuration.get("delta.columnMapping.mode", "none") != "none"
    if unread := ["column mapping"] * is_mapped + sorted({*features} - _PLAIN_FEATURES):
        raise InputError(f"{root} uses {unread[0]}, which is not read; export it as Parquet")


def _file(root: Location, uri: str, names: list[str], partition: dict[str, Any]) -> TableFile:
    """A shallow clone's paths are absolute, and lead out of its folder."""
    path = unquote(uri) if re.match(r"/|[a-z0-9]+:/", uri) else (root / unquote(uri)).url
    values = {name: str(value) for name, value in partition.items() if value is not None}
    columns = [TableColumn(n, () if n in partition else (n,), None, values.get(n)) for n in names]
    return TableFile.at(path, columns)
