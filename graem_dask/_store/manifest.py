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
    """The name and version number of a stored format."""

    name: str
    version: int

    def at(self, version: int) -> "Format":
        """Return an older version, for what holds nothing newer, so that older releases read it."""
        return Format(self.name, version)

    def stamp(self) -> dict[str, Any]:
        """Return the fields that identify this format in a stored document."""
        return {"format": self.name, "format_version": self.version}


@dataclass(frozen=True)
class Group:
    """A stored Zarr group with its manifest: `attributes`, which include every object's
    checksum.
    """

    root: Location
    attributes: dict[str, Any]

    def __contains__(self, name: str) -> bool:
        return f"{name}/{METADATA}" in self.attributes["checksums"]

    def array(self, name: str) -> StoredArray:
        """Return a handle on the array called `name`, which carries only that array's checksums."""
        listed = self.attributes["checksums"].items()
        checksums = {key: value for key, value in listed if key.startswith(f"{name}/")}
        return StoredArray(self.root, name, checksums)

    def digest(self) -> str:
        """Return a hash that is equal for groups with equal arrays, wherever and whenever
        written.
        """
        return digest(self.attributes["checksums"])

    def verify(self) -> None:
        """Read every object, and raise DamagedStoreError naming any that are missing or damaged."""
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
    """Return a 32-digit hash of a JSON-serialisable value, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:32]


def write_group(
    root: Location, kind: Format, attributes: dict[str, Any], checksums: Checksums
) -> Group:
    """Finish a group whose arrays are written: write its subgroups' metadata, and last the root
    manifest with `attributes` and every checksum.
    """
    arrays = [PurePosixPath(key).parent for key in checksums if key.endswith(METADATA)]
    for name in {str(parent) for array in arrays for parent in array.parents} - {"."}:
        checksums = checksums | write_object(root, f"{name}/{METADATA}", _encode(_zarr_group({})))
    attributes = kind.stamp() | {"written_by": __version__} | attributes
    attributes["checksums"] = dict(sorted(checksums.items()))
    (root / METADATA).write(encode_checked(attributes, _zarr_group))
    return Group(root, attributes)


def open_group(root: Location, kind: Format) -> Group:
    """Read and validate the manifest at `root`, which must be of the format `kind`."""
    try:
        data = (root / METADATA).read()
    except MissingError:
        raise DamagedStoreError(
            f"{root / METADATA} is missing, so this is not a whole {kind.name}; make it again"
        ) from None
    return Group(root, decode_checked(root / METADATA, data, kind, _zarr_group))


def encode_checked(attributes: dict[str, Any], wrap: Any = dict) -> bytes:
    """Encode `attributes` as JSON with their checksum added. `wrap` builds the enclosing
    document.
    """
    return _encode(wrap(attributes | {"checksum": checksum(_encode(attributes))}))


def decode_checked(file: Location, data: bytes, kind: Format, wrap: Any = dict) -> dict[str, Any]:
    """Return the attributes that `encode_checked` wrote.

    Raise DamagedStoreError if the checksum fails, and InputError if the format is not `kind` or is
    newer than this release reads.
    """
    try:
        document = json.loads(data)
        attributes = dict(document.get("attributes", document))
        name, version = attributes["format"], int(attributes["format_version"])
        attributes.pop("checksum", None)
        is_intact = data == encode_checked(attributes, wrap)
    except (ValueError, KeyError, TypeError, AttributeError):
        name, version, is_intact = kind.name, kind.version, False
    if version > kind.version:
        raise InputError(
            f"{file} is in format version {version}, but graem-dask {__version__} reads up to "
            f"version {kind.version}; upgrade graem-dask"
        )
    if not is_intact:
        raise DamagedStoreError(
            f"{file} is damaged, or is not part of a {kind.name}; restore it from a copy, use "
            "another version, or make it again"
        )
    if name != kind.name:
        raise InputError(f"{file} belongs to a {name}, but a {kind.name} is needed here")
    return attributes


def _zarr_group(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _encode(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=1, allow_nan=False).encode()
