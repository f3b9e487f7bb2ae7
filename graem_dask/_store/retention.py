"""Removes old versions, and what dead runs left behind. It never touches the current version."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

from graem_dask._errors import GraemError, InputError
from graem_dask._progress import Reporter
from graem_dask._store.arrays import METADATA
from graem_dask._store.names import is_name, time_of
from graem_dask._store.run_records import RunRecord, RunRecords
from graem_dask._store.versions import ModelStore, Pointer

# Long, since a run that was only paused loses its work.
_ABANDONED_AFTER = timedelta(hours=1)
_ORPHAN_AGE = timedelta(days=1)


def keep_last(store: ModelStore, count: int, reporter: Reporter) -> list[str]:
    """Remove old versions, and return their names. The last `count` published versions are kept
    and, counted apart, the last `count` unpublished ones, so that rejected fits never displace a
    good one.
    """
    to_remove: list[str] = []

    def retire(pointer: Pointer) -> Pointer:
        if pointer.is_guess:
            return pointer
        # Listed in this order, a version that is about to be published is always seen as in use.
        begun, in_use = store.begun(), _versions_in_use(store)
        spared = in_use | {*pointer.published, *pointer.retired}
        others = [name for name in begun if name not in spared and store.is_whole(name)]
        unfinished = [name for name in pointer.retired if name in begun]
        to_remove[:] = sorted([*unfinished, *pointer.published[:-count], *others[:-count]])
        return Pointer(pointer.published[-count:], list(to_remove)) if to_remove else pointer

    removed = []
    with warn_on_failure("old versions", reporter):
        for name in store.update(retire).retired:
            if name in to_remove:
                _erase(store, name)
                removed.append(name)
    return removed


def remove_version(store: ModelStore, version: str) -> None:
    """Delete a version. Raise InputError if it is unknown, is or may be current, or is being
    written.
    """
    if not (version in store.begun() or version in store.pointer().published):
        raise InputError(f"{store.root} has no version {version!r}; `graem versions` lists them")

    def retire(pointer: Pointer) -> Pointer:
        if pointer.is_guess or version == pointer.current:
            finding = "may be current, as the pointer is lost" if pointer.is_guess else "is current"
            raise InputError(
                f"version {version} {finding}; publish or roll back to another one first"
            )
        if version in _versions_in_use(store):
            raise InputError(f"a run is still writing version {version}; wait for its end")
        published = [name for name in pointer.published if name != version]
        return Pointer(published, sorted({*pointer.retired, version}))

    store.update(retire)
    _erase(store, version)


def _erase(store: ModelStore, version: str) -> None:
    """Delete a version, the manifest first so that a partly deleted one is never listed."""
    (store.location(version) / METADATA).erase()
    store.location(version).erase()


def _versions_in_use(store: ModelStore) -> set[str]:
    """Return the names of the versions that live runs have begun to write."""
    return {name for run in live_runs(store) for name in run.versions}


def live_runs(store: ModelStore) -> list[RunRecord]:
    return [run for run in RunRecords(store).all() if not _is_abandoned(run)]


def clear_dead_runs(store: ModelStore, reporter: Reporter) -> None:
    """Remove the files of abandoned runs, and old scratch files and unfinished versions that no run
    claims. Failures are only warnings.
    """
    records = RunRecords(store)
    with warn_on_failure("dead runs' files", reporter):
        begun, temporary, runs = store.begun(), records.folder.children(), records.all()
        for run in filter(_is_abandoned, runs):
            with warn_on_failure(f"the files of the dead run {run.name}", reporter):
                if records.replace(run, run.renewed(work=None, stopped=True)):
                    records.remove(run)
        claimed = {name for run in runs for name in (run.name, *run.versions)}
        for child in temporary:
            if _is_orphan(child.removesuffix(".json"), claimed):
                (records.folder / child).remove()
        claimed |= set(store.pointer().published)
        for version in begun:
            if _is_orphan(version, claimed) and not store.is_whole(version):
                store.location(version).remove()


def _is_abandoned(run: RunRecord) -> bool:
    """Return whether a run has ended, or has sent no heartbeat for `_ABANDONED_AFTER`."""
    return run.has_ended or run.silence > _ABANDONED_AFTER.total_seconds()


def _is_orphan(name: str, claimed: set[str]) -> bool:
    """Return whether `name` is a run or version that is unclaimed and older than
    `_ORPHAN_AGE`.
    """
    return is_name(name) and name not in claimed and datetime.now(UTC) - time_of(name) > _ORPHAN_AGE


@contextmanager
def warn_on_failure(what: str, reporter: Reporter) -> Iterator[None]:
    """Turn an error during clean-up into a warning, since the next run will try again."""
    try:
        yield
    except GraemError as error:
        reporter.warn(f"{what} were not all removed: {error}")
