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
from graem_dask._tables.lakehouse import Snapshot, live_files

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class Source:
    """The paths of one table."""

    paths: tuple[Location, ...]

    @staticmethod
    def of(given: "Paths | Location | Source") -> "Source":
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
    files: list[Location]  # in the order in which a later row beats an earlier one
    snapshots: list[Snapshot]  # of those paths that are lakehouse tables


def list_files(source: Source) -> Listing:
    """Each file is pinned, so that it is read as it is now, or not at all."""
    files, snapshots = [], []
    for path in source.paths:
        own = _files_at(path)
        if live := live_files(path, own):
            own = live.files
            snapshots.append(live.snapshot)
        files += own
    with ThreadPoolExecutor(16) as pool:  # each file costs a round trip on object storage
        return Listing([*pool.map(Location.pinned, dict.fromkeys(files))], snapshots)


def _files_at(source: Location) -> list[Location]:
    if source.is_stream():
        raise InputError(
            f"{source} is a pipe or a device, which workers cannot read; save it to a file"
        )
    if source.is_file():
        return [source]
    if source.exists():
        if {"zarr.json", "current.json"} & set(source.children()):
            raise InputError(f"{source} is a model or an ingested data set; a table is needed here")
        files, fault = _parts_in(source), "holds no data files"
    elif glob.has_magic(source.url) and not source.is_http:
        matches = source.glob()
        files = [file for match in matches for file in _parts_in(match) if not _hidden(match.name)]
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
        return not any(map(_hidden, other.url[len(source.url) + 1 :].split("/")))
    return other == source or PurePosixPath(other.url).match(source.url)


def _parts_in(folder: Location) -> list[Location]:
    if folder.is_file():
        return [folder]
    below = len(folder.url) + 1
    return [file for file in folder.files() if not any(map(_hidden, file.url[below:].split("/")))]


def _hidden(name: str) -> bool:
    """Notes, markers such as _SUCCESS, and the empty names of folder objects on S3."""
    if re.fullmatch(r"[^.=]+=.*", name):  # a partition, such as _date=2024-01-01
        return False
    return not name or name.startswith(("_", ".")) or name.upper().startswith(("README", "LICENSE"))


def _natural_order(file: Location) -> tuple[list[str | int], str]:
    """So that part-2 comes before part-10."""
    runs = re.split(r"([0-9]+)", file.url)
    return [int(run) if position % 2 else run for position, run in enumerate(runs)], file.url
