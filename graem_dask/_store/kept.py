"""Where a model store keeps what its runs have ingested. docs/storage.md describes it.

It holds Zarr groups that never change, and a pointer that names those in use. It is only a cache:
nothing is lost if it is deleted.
"""

from dataclasses import dataclass
from typing import NamedTuple

from graem_dask._errors import DamagedStoreError, InputError
from graem_dask._progress import Reporter
from graem_dask._store.location import Location
from graem_dask._store.manifest import Format, decode_checked, encode_checked
from graem_dask._store.names import new_name
from graem_dask._store.retention import live_runs, warn_on_failure
from graem_dask._store.swap import read_if_exists, swap
from graem_dask._store.versions import POINTER, ModelStore

FORMAT = Format("graem-dask kept input", 1)


class KeptPointer(NamedTuple):
    stored: bytes | None  # as it was read, for compare-and-swap
    groups: list[str]  # the index, and then the pieces
    damage: str | None = None


@dataclass(frozen=True)
class KeptFolder:
    store: ModelStore

    @property
    def root(self) -> Location:
        return self.store.root / "ingested"

    def new_group(self, run: str) -> str:
        """Return a name for a group, which others' clean-up spares while the run is alive."""
        return f"{run}.{new_name()}"

    def pointer(self) -> KeptPointer:
        """Read the pointer. One that is missing, damaged or too new names no group."""
        stored = read_if_exists(file := self.root / POINTER)
        try:
            return KeptPointer(
                stored, decode_checked(file, stored, FORMAT)["groups"] if stored else []
            )
        except DamagedStoreError:
            return KeptPointer(stored, [], f"{file} is damaged")
        except InputError:
            return KeptPointer(stored, [])

    def commit(self, before: KeptPointer, groups: list[str]) -> bool:
        """Point to these groups, unless another run has moved the pointer since `before`. That run
        may have removed some of them."""
        return swap(
            self.root / POINTER, before.stored, encode_checked(FORMAT.stamp() | {"groups": groups})
        )

    def remove_unused(self, own_run: str, reporter: Reporter) -> None:
        """Remove the groups that the pointer does not name, and no other run may yet commit."""
        with warn_on_failure("old pieces of the kept input", reporter):
            # Listed in this order, a group that is about to be committed is always seen as in use.
            names = [name for name in self.root.children() if name != POINTER]
            writers = {run.name for run in live_runs(self.store)} - {own_run}
            for name in {*names} - {*self.pointer().groups}:
                if name.partition(".")[0] not in writers and not (writers and name[0] == "."):
                    (self.root / name).erase()
            self.root.remove_if_empty()

    def remove(self, reporter: Reporter) -> None:
        """Remove all that is kept, the pointer first."""
        with warn_on_failure("the kept input's files", reporter):
            if self.root.exists():
                (self.root / POINTER).erase()
                self.root.erase()
