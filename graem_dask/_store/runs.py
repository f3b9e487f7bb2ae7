"""A run's hold on its temporary files. They outlive a crash, for the same command to go on from."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from graem_dask._errors import DamagedStoreError, DivergedError, GraemError
from graem_dask._progress import Reporter
from graem_dask._store.location import Location, StorageError
from graem_dask._store.names import new_name
from graem_dask._store.retention import clear_dead_runs
from graem_dask._store.run_records import RunRecord, RunRecords
from graem_dask._store.versions import ModelStore

_HEARTBEAT_SECONDS = 5
_SILENCE_OF_THE_DEAD = 30


class Run:
    def __init__(
        self, records: RunRecords, record: RunRecord, parent: Location, resumed: bool
    ) -> None:
        self.scratch, self.resumed = parent / record.name, resumed
        self.file = records.file(record.name)
        self.is_worth_resuming = resumed
        self._records, self._record = records, record
        self._unsure: RunRecord | None = None  # a write that failed, and yet may have landed
        self._is_lost = False
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._heart = threading.Thread(target=self._beat, name="graem-heartbeat", daemon=True)
        self._heart.start()

    def begin_version(self) -> str:
        """Name a version, and tell other runs that it is not debris."""
        version = new_name()
        self.confirm(versions=[*self._record.versions, version])
        return version

    def confirm(self, **changes: object) -> None:
        self._renew(**changes)
        self.check_still_held()

    def check_still_held(self) -> None:
        """Fail if another run has taken this one for dead, and so may have removed its files."""
        if self._is_lost:
            raise GraemError(
                f"this run was silent for so long that another took over or cleared its files in "
                f"{self.scratch}; it has published nothing"
            )

    def end(self, to_be_resumed: bool) -> None:
        self._ended.set()
        self._heart.join(_HEARTBEAT_SECONDS)
        with suppress(StorageError):  # a failure here must not hide the run's own
            self._records.remove_unfinished_versions(self._record)
            if to_be_resumed:
                self._renew(stopped=True)
            elif self._is_still_mine():
                self.scratch.erase()
                self.file.remove()

    def _is_still_mine(self) -> bool:
        """By reading alone, which works on a full disk."""
        return self._records.read(self._record.name) in (self._record, self._unsure or self._record)

    def _renew(self, **changes: object) -> None:
        with self._lock:
            if self._unsure and self._records.read(self._record.name) == self._unsure:
                self._record = self._unsure
            self._unsure = new = self._record.renewed(**changes)
            self._is_lost = not self._records.replace(self._record, new)
            self._record, self._unsure = self._record if self._is_lost else new, None

    def _beat(self) -> None:
        while not self._ended.wait(_HEARTBEAT_SECONDS):
            with suppress(StorageError):
                self._renew()


@contextmanager
def held_run(
    store: ModelStore, scratch: str | None, work: str, reporter: Reporter
) -> Iterator[Run]:
    """Take over a dead run of the same `work`, or else clear the dead ones and begin one."""
    records = RunRecords(store)
    parent = Location.of(scratch) if scratch else records.folder
    made = parent.missing_folders() + store.root.missing_folders()
    try:
        record = _take_over(records, work, str(parent), reporter)
        resumed = record is not None
        if record is None:
            clear_dead_runs(store, reporter)
            records.replace(None, record := RunRecord(new_name(), work, str(parent)))
        run = Run(records, record, parent, resumed)
        try:
            yield run
        except BaseException as error:
            would_recur = isinstance(error, DivergedError | DamagedStoreError)
            # Interrupted tasks write for a moment more, so their record must outlast them.
            is_interrupted = isinstance(error, KeyboardInterrupt)
            run.end(to_be_resumed=is_interrupted or (run.is_worth_resuming and not would_recur))
            raise
        run.end(to_be_resumed=False)
    finally:
        for empty in (records.folder, store.root / "versions", *made):
            empty.remove_if_empty()


def _take_over(
    records: RunRecords, work: str, scratch: str, reporter: Reporter
) -> RunRecord | None:
    for old in records.all():
        is_free = (old.work, old.scratch) == (work, scratch) and _is_dead(records, old, reporter)
        if is_free and records.replace(old, new := old.renewed()):
            records.remove_unfinished_versions(new)
            return new
    return None


def _is_dead(records: RunRecords, record: RunRecord, reporter: Reporter) -> bool:
    if record.has_ended or record.silence > _SILENCE_OF_THE_DEAD:
        return True
    reporter.note(f"The run {record.name} has the same work; waiting to see if it is alive.")
    deadline = time.monotonic() + _SILENCE_OF_THE_DEAD - max(0, record.silence)
    while time.monotonic() < deadline:
        time.sleep(0.5)
        if records.read(record.name) != record:
            return False
    return True
