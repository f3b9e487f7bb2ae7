"""A model store: immutable versions, and one pointer to the current one."""

import re
import secrets
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from graem_dask._errors import DamagedStoreError, InputError
from graem_dask._store.arrays import METADATA
from graem_dask._store.location import Location, MissingError
from graem_dask._store.manifest import Format, Group, open_group, sealed, unsealed

FORMAT = Format("graem-dask model", 1)
_POINTER = "current.json"
_NAME = re.compile(r"\d{8}T\d{9}Z-[0-9a-f]{6}")


def new_name() -> str:
    """A unique name that sorts by time, to the millisecond."""
    return f"{datetime.now(UTC).strftime('%Y%m%dT%H%M%S%f')[:-3]}Z-{secrets.token_hex(3)}"


@dataclass(frozen=True)
class ModelStore:
    root: Location

    def check_writable(self) -> None:
        """Refuse a destination that is something else, or a store in a newer format."""
        if self.root.is_file():
            raise InputError(f"{self.root} is a file; give --out a folder for the model store")
        if (self.root / METADATA).exists():
            raise InputError(
                f"{self.root} is a data set or another Zarr store; give --out a folder of its own"
            )
        with suppress(DamagedStoreError):  # publishing writes a new pointer
            self.current()

    def location(self, version: str) -> Location:
        return self.root / "versions" / version

    def names(self) -> list[str]:
        """The whole versions, oldest first."""
        begun = filter(_NAME.fullmatch, (self.root / "versions").children())
        return [name for name in begun if (self.location(name) / METADATA).exists()]

    def current(self) -> str | None:
        try:
            data = (self.root / _POINTER).read()
        except MissingError:
            return None
        return unsealed(self.root / _POINTER, data, FORMAT)["version"]

    def point_to(self, version: str) -> None:
        (self.root / _POINTER).write(sealed(FORMAT.stamp() | {"version": version}))

    def open(self, version: str | None = None) -> Group:
        """Open a version, by default the current one."""
        if version is None and (self.root / METADATA).exists():
            return open_group(self.root, FORMAT)  # a version's own folder, or a copy of one
        if version is None:
            version = self.current() or self._refuse(f"{self.root / _POINTER} is missing")
        elif not (_NAME.fullmatch(version) and self.location(version).exists()):
            self._refuse(f"{self.root} has no version {version!r}")
        return open_group(self.location(version), FORMAT)

    def _refuse(self, cause: str) -> str:
        if names := self.names():
            raise InputError(f"{cause}; give --version one of: {', '.join(names[-10:])}")
        raise InputError(f"{cause}: there is no model here; `graem fit --out` makes one")
