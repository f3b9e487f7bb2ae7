"""A version held in memory, as the very objects that storage has. So it pickles in the stored
format, which every later release opens."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

from graem_dask._progress import Reporter
from graem_dask._store.arrays import METADATA, Checksums, read_object
from graem_dask._store.location import Location, MissingError
from graem_dask._store.manifest import write_group
from graem_dask._store.model import LISTS, StoredModel
from graem_dask._store.names import new_name
from graem_dask._store.runs import held_run
from graem_dask._store.versions import FORMAT, ModelStore

Objects = dict[str, bytes]

_ROOT = "model"
_AT_ONCE = 8


@dataclass(frozen=True)
class _InMemory(Location):
    objects: Objects = field(default_factory=dict, compare=False, repr=False)

    def __truediv__(self, name: str) -> Location:
        return replace(self, url=f"{self.url}/{name}")

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        if (key := self.url.removeprefix(f"{_ROOT}/")) not in self.objects:
            raise MissingError(f"cannot read {self}")
        return self.objects[key][start:stop]


def take_snapshot(model: StoredModel) -> Objects:
    """Less its lists, which may be far larger than the rest."""
    root, checksums = model.group.root, _without_lists(model.group.attributes["checksums"])
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        contents = pool.map(partial(read_object, root, checksums=checksums), checksums)
        return dict(zip(checksums, contents, strict=True)) | {METADATA: (root / METADATA).read()}


def open_snapshot(objects: Objects) -> StoredModel:
    return StoredModel.at(_InMemory(_ROOT, objects))


def publish_snapshot(objects: Objects, store: ModelStore) -> str:
    """Make it the store's current version, under a new name."""
    store.check_writable()
    attributes = open_snapshot(objects).group.attributes
    with held_run(store, None, new_name(), Reporter()) as run, ThreadPoolExecutor(_AT_ONCE) as pool:
        root, checksums = (
            store.location(version := run.begin_version()),
            _without_lists(attributes["checksums"]),
        )
        list(pool.map(lambda key: (root / key).write(objects[key]), checksums))
        own = {"version": version, "recommendations": None, "lists": None}
        renamed = attributes | {"summary": attributes["summary"] | own}
        write_group(root, FORMAT, renamed, checksums)
        run.confirm()
        store.publish(version, may_follow=lambda pointer: True)
    return version


def _without_lists(checksums: Checksums) -> Checksums:
    return {key: own for key, own in checksums.items() if key != LISTS}
