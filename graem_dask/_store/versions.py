"""A model store: immutable versions, and one pointer to the current one.

Publishing, rolling back and retiring each change the pointer by compare-and-swap, so that whichever
comes second sees what the first did.
"""

import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NoReturn

from graem_dask._errors import DamagedStoreError, InputError
from graem_dask._settings.model import ObjectiveName
from graem_dask._store.arrays import METADATA
from graem_dask._store.location import Location, RefusedError, StorageError
from graem_dask._store.manifest import Format, Group, decode_checked, encode_checked, open_group
from graem_dask._store.names import is_name
from graem_dask._store.swap import read_if_exists, swap

FORMAT = Format("graem-dask model", 3)
POINTER = "current.json"
_MAX_SWAP_ATTEMPTS = 100


@dataclass(frozen=True)
class Pointer:
    """The contents of `current.json`: which versions are published, and which are being removed."""

    # The versions that became current and were not rolled back. The last is the current one.
    published: list[str] = field(default_factory=list)
    retired: list[str] = field(default_factory=list)  # being removed, so never to become current
    is_guess: bool = False  # made from the versions, since the file is missing or damaged

    @property
    def current(self) -> str | None:
        return self.published[-1] if self.published else None


@dataclass(frozen=True)
class ModelStore:
    """A folder of immutable model versions, with a pointer file that names the current one."""

    root: Location

    def check_writable(self) -> None:
        """Refuse a destination that is something else, or a store in a newer format."""
        if self.root.is_file():
            raise InputError(f"{self.root} is a file; give the model store a folder")
        if (self.root / METADATA).exists():
            raise InputError(
                f"{self.root} is a data set or another Zarr store; give the model store a folder "
                "of its own"
            )
        with suppress(DamagedStoreError):  # publishing writes a new pointer
            self.current()

    def location(self, version: str) -> Location:
        return self.root / "versions" / version

    def begun(self) -> list[str]:
        """Return the names of all versions, finished or not, oldest first."""
        return list(filter(is_name, (self.root / "versions").children()))

    def is_whole(self, version: str) -> bool:
        """Return whether a version is finished, which is when its manifest exists."""
        return (self.location(version) / METADATA).exists()

    def names(self) -> list[str]:
        """Return the names of the finished versions, oldest first."""
        return list(filter(self.is_whole, self.begun()))

    def current(self) -> str | None:
        """Return the current version's name, or None if there is no pointer file."""
        data = read_if_exists(file := self.root / POINTER)
        return None if data is None else decode_checked(file, data, FORMAT)["version"]

    def pointer(self) -> Pointer:
        """Return the pointer. If its file is missing or damaged, it is inferred from the
        versions.
        """
        return self._decode(read_if_exists(self.root / POINTER))

    def objective(self) -> ObjectiveName | None:
        """Return the objective of the latest published version that can be read, if there is
        one.
        """
        for version in reversed(self.pointer().published):
            with suppress(DamagedStoreError):
                summary = open_group(self.location(version), FORMAT).attributes["summary"]
                return summary.get("objective", "rating")
        return None

    def open(self, version: str | None = None) -> Group:
        """Open a version, by default the current one, without needing permission to list the store.
        The root may also be a single version's folder.
        """
        if version is not None and not is_name(version):
            self._raise_listing_versions(f"{self.root} has no version {version!r}")
        try:
            name = version or self.current()
        except RefusedError:  # with no right to list, S3 also refuses a missing key
            with suppress(RefusedError):
                return open_group(self.root, FORMAT)
            raise
        if name is None and not (self.root / METADATA).exists():
            self._raise_listing_versions(f"{self.root / POINTER} is missing")
        try:  # with no name, it is a single version's folder, or a copy of one
            return open_group(self.location(name) if name else self.root, FORMAT)
        except DamagedStoreError:
            if version and not self.location(version).exists():
                self._raise_listing_versions(f"{self.root} has no version {version!r}")
            raise

    def publish(self, version: str, may_replace: Callable[[Pointer], bool]) -> bool:
        """Make a finished version current if `may_replace` accepts the latest pointer, and return
        whether it is published.
        """

        def change(pointer: Pointer) -> Pointer:
            if pointer.is_guess:
                pointer = replace(pointer, published=[v for v in pointer.published if v != version])
            if version in pointer.published or not may_replace(pointer):
                return pointer
            self._check_not_retired(version, pointer)
            return Pointer([*pointer.published, version], pointer.retired)

        return version in self.update(change).published

    def roll_back(self, version: str | None) -> tuple[str | None, str]:
        """Make `version` current, or else the one before. Returns the old and the new name."""
        before = self.pointer()
        if version is None and len(before.published) < 2:
            self._raise_listing_versions(f"{self.root} has no earlier published version")
        target = version or before.published[-2]
        self.open(target).verify()

        def change(pointer: Pointer) -> Pointer:
            if version is None and pointer.current not in (before.current, target):
                raise StorageError(
                    f"{pointer.current} was published in {self.root} just now; look at `graem "
                    "versions`, and roll back again"
                )
            self._check_not_retired(target, pointer)
            stack = [*pointer.published, target]
            return Pointer(stack[: stack.index(target) + 1], pointer.retired)

        self.update(change)
        return before.current, target

    def update(self, change: Callable[[Pointer], Pointer]) -> Pointer:
        """Apply `change` to the pointer by compare-and-swap, retrying if another writer came first,
        and return the result.
        """
        for _ in range(_MAX_SWAP_ATTEMPTS):
            data = read_if_exists(self.root / POINTER)
            new = change(old := self._decode(data))
            if new == old or new.is_guess or swap(self.root / POINTER, data, _encode(new)):
                return new
        raise StorageError(f"{self.root / POINTER} keeps changing; run fewer jobs on it at once")

    def _decode(self, data: bytes | None) -> Pointer:
        """Parse the pointer file. If it is missing or damaged, guess that every finished version
        that passed its quality gate was published.
        """
        try:
            document = decode_checked(self.root / POINTER, data or b"", FORMAT)
        except DamagedStoreError:
            return Pointer(list(filter(self._passed_its_gate, self.names())), is_guess=True)
        if "published" in document:
            return Pointer(document["published"], document["retired"])
        # Release 0.1 wrote no list, and published every version.
        current = document["version"]
        return Pointer([*(name for name in self.names() if name < current), current])

    def _passed_its_gate(self, version: str) -> bool:
        """Return whether a version is readable and was not rejected by the quality gate."""
        try:
            return self.open(version).attributes["summary"].get("gate", {}).get("passed", True)
        except DamagedStoreError:
            return False

    def _check_not_retired(self, version: str, pointer: Pointer) -> None:
        if version in pointer.retired or not self.is_whole(version):
            raise StorageError(f"{self.location(version)} was removed by another run's retention")

    def _raise_listing_versions(self, cause: str) -> NoReturn:
        """Raise InputError with `cause` and the latest versions that the user could choose
        instead.
        """
        if names := self.names():
            raise InputError(f"{cause}; give --version one of: {', '.join(names[-10:])}")
        raise InputError(f"{cause}: there is no model here; `graem fit --out` makes one")


def _encode(pointer: Pointer) -> bytes:
    # The token makes each write unlike every other, as `swap` needs.
    current = {"version": pointer.current, "token": secrets.token_hex(8)}
    history = {"published": pointer.published, "retired": pointer.retired}
    return encode_checked(FORMAT.at(1).stamp() | current | history)
