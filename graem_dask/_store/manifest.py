"""The root of a data set or a model version: a Zarr group whose attributes list every object.

The root is written last, so a group that opens is whole.
"""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from graem_dask._errors import DamagedStoreError, InputError
from graem_dask._store.arrays import (
    METADATA,
    Checksums,
    StoredArray,
    checksum,
    verify_object,
    write_object,
)
from graem_dask._store.location import Location, MissingError
from graem_dask._version import __version__


@dataclass(frozen=True)
class Format:
    name: str
    version: int

    def first(self) -> "Format":
        """For what holds nothing newer than version 1 had, so that older releases still read it."""
        return Format(self.name, 1)

    def stamp(self) -> dict[str, Any]:
        return {"format": self.name, "format_version": self.version}


@dataclass(frozen=True)
class Group:
    root: Location
    attributes: dict[str, Any]

    def __contains__(self, name: str) -> bool:
        return f"{name}/{METADATA}" in self.attributes["checksums"]

    def array(self, name: str) -> StoredArray:
        listed = self.attributes["checksums"].items()
        own = {key: value for key, value in listed if key.startswith(f"{name}/")}
        return StoredArray(self.root, name, own)

    def digest(self) -> str:
        """Equal for groups with equal arrays, wherever and whenever they were written."""
        return digest(self.attributes["checksums"])

    def verify(self) -> None:
        """Read every object, and name those that are missing or damaged."""
        checksums = self.attributes["checksums"]

        def fault(key: str) -> str | None:
            try:
                verify_object(self.root, key, checksums)
            except DamagedStoreError as error:
                return str(error)
            return None

        with ThreadPoolExecutor(8) as pool:
            if faults := list(filter(None, pool.map(fault, checksums))):
                raise DamagedStoreError("\n".join(faults))


def digest(document: Any) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:32]


def write_group(
    root: Location, kind: Format, attributes: dict[str, Any], checksums: Checksums
) -> Group:
    """Finish a group whose arrays have been written."""
    arrays = [PurePosixPath(key).parent for key in checksums if key.endswith(METADATA)]
    for name in {str(parent) for array in arrays for parent in array.parents} - {"."}:
        checksums = checksums | write_object(root, f"{name}/{METADATA}", _encode(_group({})))
    attributes = kind.stamp() | {"written_by": __version__} | attributes
    attributes["checksums"] = dict(sorted(checksums.items()))
    (root / METADATA).write(sealed(attributes, _group))
    return Group(root, attributes)


def open_group(root: Location, kind: Format) -> Group:
    try:
        data = (root / METADATA).read()
    except MissingError:
        raise DamagedStoreError(
            f"{root / METADATA} is missing, so this is not a whole {kind.name}; make it again"
        ) from None
    return Group(root, unsealed(root / METADATA, data, kind, _group))


def sealed(attributes: dict[str, Any], wrap: Any = dict) -> bytes:
    """Encode a document that carries its own checksum."""
    return _encode(wrap(attributes | {"checksum": checksum(_encode(attributes))}))


def unsealed(file: Location, data: bytes, kind: Format, wrap: Any = dict) -> dict[str, Any]:
    """Decode what `sealed` wrote, if it is whole and in a format that this release reads."""
    try:
        document = json.loads(data)
        attributes = dict(document.get("attributes", document))
        name, version = attributes["format"], int(attributes["format_version"])
        attributes.pop("checksum", None)
        whole = data == sealed(attributes, wrap)
    except (ValueError, KeyError, TypeError, AttributeError):
        name, version, whole = kind.name, kind.version, False
    if version > kind.version:
        raise InputError(
            f"{file} is in format version {version}, but graem-dask {__version__} reads up to "
            f"version {kind.version}; upgrade graem-dask"
        )
    if not whole:
        raise DamagedStoreError(
            f"{file} is damaged, or is not part of a {kind.name}; restore it from a copy, use "
            "another version, or make it again"
        )
    if name != kind.name:
        raise InputError(f"{file} belongs to a {name}, but a {kind.name} is needed here")
    return attributes


def _group(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _encode(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=1, allow_nan=False).encode()
