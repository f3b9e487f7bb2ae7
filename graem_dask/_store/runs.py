"""A run's ownership of its temporary files, which outlive a crash so that the same command can
resume.
"""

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
_HEARTBEAT_TIMEOUT_SECONDS = 30


class Run:
    """A running job's claim on its scratch folder and versions, kept alive by a heartbeat
    thread.
    """

    def __init__(
        self, records: RunRecords, record: RunRecord, parent: Location, resumed: bool
    ) -> None:
        self.scratch, self.resumed = parent / record.name, resumed
        self.file = records.file(record.name)
        self.is_worth_resuming = resumed
        self._records, self._record = records, record
        self._unconfirmed: RunRecord | None = None  # a failed write that may have landed
        self._is_lost = False
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._heartbeat = threading.Thread(target=self._beat, name="graem-heartbeat", daemon=True)
        self._heartbeat.start()

    def begin_version(self) -> str:
        """Return a new version's name, and claim it so that other runs' clean-up leaves it
        alone.
        """
        version = new_name()
        self.confirm(versions=[*self._record.versions, version])
        return version

    def confirm(self, **changes: object) -> None:
        """Rewrite the run's record with `changes`, and raise if another run has taken it over."""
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
        """Stop the heartbeat and remove unfinished versions. Then mark the run as stopped if it is
        `to_be_resumed`, or else delete its scratch folder and record.
        """
        self._ended.set()
        self._heartbeat.join(_HEARTBEAT_SECONDS)
        with suppress(StorageError):  # a failure here must not hide the run's error
            self._records.remove_unfinished_versions(self._record)
            if to_be_resumed:
                self._renew(stopped=True)
            elif self._is_still_owner():
                self.scratch.erase()
                self.file.remove()

    def _is_still_owner(self) -> bool:
        """Return whether the stored record is still this run's. It only reads, so works on a full
        disk.
        """
        stored = self._records.read(self._record.name)
        return stored in (self._record, self._unconfirmed or self._record)

    def _renew(self, **changes: object) -> None:
        """Compare-and-swap the record for one with a fresh heartbeat and `changes`. If another run
        has changed it, note that this run has lost ownership.
        """
        with self._lock:
            if self._unconfirmed and self._records.read(self._record.name) == self._unconfirmed:
                self._record = self._unconfirmed
            self._unconfirmed = new = self._record.renewed(**changes)
            self._is_lost = not self._records.replace(self._record, new)
            self._record, self._unconfirmed = self._record if self._is_lost else new, None

    def _beat(self) -> None:
        """Renew the run's record every few seconds until the run ends, ignoring storage errors."""
        while not self._ended.wait(_HEARTBEAT_SECONDS):
            with suppress(StorageError):
                self._renew()


@contextmanager
def claim_run(
    store: ModelStore, scratch: str | None, work: str, reporter: Reporter
) -> Iterator[Run]:
    """Yield a `Run`: a dead one with the same `work` digest, resumed, or else a new one after
    clearing dead runs' files.

    Its files are deleted on exit, unless it was interrupted, or failed in a way that is worth
    resuming.
    """
    records = RunRecords(store)
    parent = Location.of(scratch) if scratch else records.folder
    made = parent.missing_folders() + store.root.missing_folders()
    try:
        record = _take_over_dead_run(records, work, str(parent), reporter)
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


def _take_over_dead_run(
    records: RunRecords, work: str, scratch: str, reporter: Reporter
) -> RunRecord | None:
    """Claim a dead run with the same `work` digest and scratch folder, and return its record, if
    any.
    """
    for old in records.all():
        is_free = (old.work, old.scratch) == (work, scratch) and _is_dead(records, old, reporter)
        if is_free and records.replace(old, new := old.renewed()):
            records.remove_unfinished_versions(new)
            return new
    return None


def _is_dead(records: RunRecords, record: RunRecord, reporter: Reporter) -> bool:
    """Return whether a run is dead. If its heartbeat is recent, wait to see whether another
    comes.
    """
    if record.has_ended or record.silence > _HEARTBEAT_TIMEOUT_SECONDS:
        return True
    reporter.note(f"The run {record.name} has the same work; waiting to see if it is alive.")
    deadline = time.monotonic() + _HEARTBEAT_TIMEOUT_SECONDS - max(0, record.silence)
    while time.monotonic() < deadline:
        time.sleep(0.5)
        if records.read(record.name) != record:
            return False
    return True
