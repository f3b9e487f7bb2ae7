"""A model version held in memory as the bytes of its stored files. It therefore pickles in the
stored format, which every later release opens.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

from graem_dask._progress import Reporter
from graem_dask._store.arrays import METADATA, Checksums, read_object
from graem_dask._store.location import Location, MissingError
from graem_dask._store.manifest import write_group
from graem_dask._store.model import LISTS, SIMILAR, StoredModel
from graem_dask._store.names import new_name
from graem_dask._store.runs import claim_run
from graem_dask._store.versions import FORMAT, ModelStore

Objects = dict[str, bytes]

_ROOT = "model"
_THREADS = 8


@dataclass(frozen=True)
class _InMemory(Location):
    """A read-only location whose files are the entries of a dict."""

    objects: Objects = field(default_factory=dict, compare=False, repr=False)

    def __truediv__(self, name: str) -> Location:
        return replace(self, url=f"{self.url}/{name}")

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        if (key := self.url.removeprefix(f"{_ROOT}/")) not in self.objects:
            raise MissingError(f"cannot read {self}")
        return self.objects[key][start:stop]


def take_snapshot(model: StoredModel) -> Objects:
    """Return the bytes of a version's files by path, except for its recommendation lists, which may
    be far larger than the rest.
    """
    root, checksums = model.group.root, _without_lists(model.group.attributes["checksums"])
    with ThreadPoolExecutor(_THREADS) as pool:
        contents = pool.map(partial(read_object, root, checksums=checksums), checksums)
        return dict(zip(checksums, contents, strict=True)) | {METADATA: (root / METADATA).read()}


def open_snapshot(objects: Objects) -> StoredModel:
    return StoredModel.at(_InMemory(_ROOT, objects))


def publish_snapshot(objects: Objects, store: ModelStore) -> str:
    """Write a snapshot into `store` as a new version, make it current, and return its name."""
    store.check_writable()
    attributes = open_snapshot(objects).group.attributes
    with (
        claim_run(store, None, new_name(), Reporter()) as run,
        ThreadPoolExecutor(_THREADS) as pool,
    ):
        version = run.begin_version()
        root, checksums = store.location(version), _without_lists(attributes["checksums"])
        list(pool.map(lambda key: (root / key).write(objects[key]), checksums))
        changes = {
            "version": version,
            "recommendations": None,
            "lists": None,
            "similar_items": None,
        }
        renamed = attributes | {"summary": attributes["summary"] | changes}
        write_group(root, FORMAT.at(attributes["format_version"]), renamed, checksums)
        run.confirm()
        store.publish(version, may_replace=lambda pointer: True)
    return version


def _without_lists(checksums: Checksums) -> Checksums:
    return {key: crc for key, crc in checksums.items() if key not in (LISTS, SIMILAR)}
