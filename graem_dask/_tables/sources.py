"""Finds the files of a table: one file, a folder of parts or a glob, or several of those."""

import glob
import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import NamedTuple

from graem_dask._errors import InputError
from graem_dask._store.location import Location
from graem_dask._tables.lakehouse.snapshot import Snapshot
from graem_dask._tables.lakehouse.tables import snapshot_at, without_stale_files

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class Source:
    """The paths of one table."""

    paths: tuple[Location, ...]

    @staticmethod
    def of(given: "Paths | Location | Source") -> "Source":
        """Make a Source from one path or several. A Source is returned as it is."""
        if isinstance(given, Source | Location):
            return given if isinstance(given, Source) else Source((given,))
        paths = [given] if isinstance(given, str | os.PathLike) else given
        return Source(tuple(map(Location.of, paths or [""])))

    def __str__(self) -> str:
        more = len(self.paths) - 1
        return f"{self.paths[0]}" + f" and {more:,} more" * bool(more)

    @property
    def name(self) -> str:
        return self.paths[0].name


class Listing(NamedTuple):
    files: list[Location]  # in order: for a repeated pair, a later row overrides an earlier one
    snapshots: list[Snapshot]  # of those paths that are lakehouse tables


def list_files(source: Source) -> Listing:
    """List a table's distinct files, expanding folders, globs and lakehouse tables.

    Each file's present state is pinned, so that reading it fails if it changes later.
    """
    files, snapshots = list[Location](), []
    for path in source.paths:
        if snapshot := snapshot_at(path):
            snapshots.append(snapshot._replace(files=[]))
        files += snapshot.files if snapshot else without_stale_files(path, _files_at(path))
    with ThreadPoolExecutor(16) as pool:  # each file costs a round trip on object storage
        return Listing([*pool.map(lambda file: file.pinned(), dict.fromkeys(files))], snapshots)


def _files_at(source: Location) -> list[Location]:
    """Return the data files at a file, folder or glob, in natural order. There must be some."""
    if source.is_stream():
        raise InputError(
            f"{source} is a pipe or a device, which workers cannot read; save it to a file"
        )
    if source.is_file():
        return [source]
    if source.exists():
        if {"zarr.json", "current.json"} & set(source.children()):
            raise InputError(f"{source} is a model or an ingested data set; a table is needed here")
        files, fault = _visible_files(source), "holds no data files"
    elif glob.has_magic(source.url) and not source.is_http:
        matches = (match for match in source.glob() if not _is_hidden(match.name))
        files = [file for match in matches for file in _visible_files(match)]
        fault = "matches no files"
    else:
        files, fault = [], "does not exist"
    if not files:
        raise InputError(f"{source} {fault}; check the path")
    return sorted(set(files), key=_natural_order)


def check_apart(source: Source, out: Location) -> None:
    """Refuse an output that would replace a table, or be read as a part of it next time."""
    if any(_covers(path, out) for path in source.paths):
        raise InputError(f"{out} is, or lies in, the input {source}; give the output another place")


def _covers(source: Location, other: Location) -> bool:
    """Whether `other` is one of the table's files, or would be once it is written."""
    if other.url.startswith(f"{source.url}/"):
        return _is_visible_in(source, other)
    return other == source or PurePosixPath(other.url).match(source.url)


def _visible_files(folder: Location) -> list[Location]:
    """Return the files under a folder that are not hidden, or the path itself if it is a file."""
    if folder.is_file():
        return [folder]
    return [file for file in folder.files() if _is_visible_in(folder, file)]


def _is_visible_in(folder: Location, file: Location) -> bool:
    """Whether no name on the path from `folder` down to `file` is hidden."""
    return not any(map(_is_hidden, file.url[len(folder.url) + 1 :].split("/")))


def _is_hidden(name: str) -> bool:
    """Whether a file or folder is skipped as not being data.

    Such are dot files, READMEs, licences, markers like _SUCCESS, and S3's nameless folder objects.
    """
    if re.fullmatch(r"[^.=]+=.*", name):  # a partition, such as _date=2024-01-01
        return False
    return not name or name.startswith(("_", ".")) or name.upper().startswith(("README", "LICENSE"))


def _natural_order(file: Location) -> tuple[list[str | int], str]:
    """Return a sort key that compares digits as numbers, so part-2 comes before part-10."""
    runs = re.split(r"([0-9]+)", file.url)
    return [int(run) if position % 2 else run for position, run in enumerate(runs)], file.url
