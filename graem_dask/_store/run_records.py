"""What a store knows of the runs that write to it: one small record each, with a heartbeat."""

import os
import socket
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace

import psutil

from graem_dask._errors import InputError
from graem_dask._store.location import Location
from graem_dask._store.manifest import Format, decode_checked, encode_checked
from graem_dask._store.names import is_name
from graem_dask._store.swap import read_if_exists, swap
from graem_dask._store.versions import ModelStore

_FORMAT = Format("graem-dask run", 1)
_ENDING = ".json"


def _this_machine() -> str:
    """Return the host name and PID namespace, since containers can share the first and not the
    second.
    """
    with suppress(OSError, AttributeError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


@dataclass(frozen=True)
class RunRecord:
    """The stored state of one run, from which other runs tell whether it is alive and what it
    owns.
    """

    name: str
    work: str | None  # a digest of the inputs and the settings; None while its files are cleared
    scratch: str  # the parent of the run's scratch folder
    versions: list[str] = field(default_factory=list)  # those that it began to write
    stopped: bool = False
    machine: str = field(default_factory=_this_machine)
    process: int = field(default_factory=os.getpid)
    heartbeat: float = field(default_factory=time.time)

    @property
    def silence(self) -> float:
        """The seconds since its last heartbeat."""
        return time.time() - self.heartbeat

    @property
    def has_ended(self) -> bool:
        """Whether the run is known to be over: it marked itself stopped, or its process on this
        machine is gone. A run on another machine can only be judged by its heartbeat.
        """
        if self.stopped or self.machine != _this_machine():
            return self.stopped
        try:
            return psutil.Process(self.process).status() == psutil.STATUS_ZOMBIE
        except psutil.Error as error:
            return isinstance(error, psutil.NoSuchProcess)

    def renewed(self, **changes: object) -> "RunRecord":
        """Return a copy owned by this process, with a fresh heartbeat and `changes` applied."""
        return replace(RunRecord(self.name, self.work, self.scratch, self.versions), **changes)  # type: ignore[arg-type]

    def encode(self) -> bytes:
        return encode_checked(_FORMAT.stamp() | {"run": asdict(self)})


@dataclass(frozen=True)
class RunRecords:
    """The records of a model store's runs, one JSON file each in its scratch folder."""

    store: ModelStore

    @property
    def folder(self) -> Location:
        return self.store.root / "scratch"

    def file(self, name: str) -> Location:
        return self.folder / f"{name}{_ENDING}"

    def read(self, name: str) -> RunRecord | None:
        """Return the run's record, or None if it is gone or this release cannot read it."""
        if data := read_if_exists(self.file(name)):
            with suppress(InputError, TypeError, KeyError):
                record = RunRecord(**decode_checked(self.file(name), data, _FORMAT)["run"])
                if record.name == name and all(map(is_name, record.versions)):
                    return record
        return None

    def all(self) -> list[RunRecord]:
        """Return every readable record, the newest first."""
        files = [name for name in reversed(self.folder.children()) if name.endswith(_ENDING)]
        names = filter(is_name, (file.removesuffix(_ENDING) for file in files))
        return list(filter(None, map(self.read, names)))

    def replace(self, old: RunRecord | None, new: RunRecord) -> bool:
        """Compare-and-swap `old` for `new`, and return whether it succeeded. The process that
        succeeds owns the run's files.
        """
        return swap(self.file(new.name), old.encode() if old else None, new.encode())

    def remove_unfinished_versions(self, record: RunRecord) -> None:
        """Delete the versions that this run began but neither finished nor published."""
        for version in record.versions:
            # A published version with no manifest is damaged, and may yet be restored.
            if not self.store.is_whole(version) and version not in self.store.pointer().published:
                self.store.location(version).remove()

    def remove(self, record: RunRecord) -> None:
        """Delete a run's unfinished versions, scratch folder and record. The record goes last, so
        that the next run can finish an interrupted removal.
        """
        self.remove_unfinished_versions(record)
        # The record's URL has its password masked.
        parent = self.folder if record.scratch == str(self.folder) else Location.of(record.scratch)
        (parent / record.name).erase()
        self.file(record.name).remove()
