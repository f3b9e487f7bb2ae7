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
_ABANDONED = timedelta(hours=1)
_UNCLAIMED = timedelta(days=1)


def keep_last(store: ModelStore, count: int, reporter: Reporter) -> list[str]:
    """Keep `count` published versions, and as many others, so that bad nights displace no good one.

    Returns the names of those that were removed.
    """
    doomed: list[str] = []

    def retire(pointer: Pointer) -> Pointer:
        if pointer.is_guess:
            return pointer
        # Listed in this order, a version that is about to be published is always seen as in use.
        begun, in_use = store.begun(), _in_use(store)
        spared = in_use | {*pointer.published, *pointer.retired}
        others = [name for name in begun if name not in spared and store.is_whole(name)]
        unfinished = [name for name in pointer.retired if name in begun]
        doomed[:] = sorted([*unfinished, *pointer.published[:-count], *others[:-count]])
        return Pointer(pointer.published[-count:], list(doomed)) if doomed else pointer

    removed = []
    with _only_warning("old versions", reporter):
        for name in store.update(retire).retired:
            if name in doomed:
                _erase(store, name)
                removed.append(name)
    return removed


def remove_version(store: ModelStore, version: str) -> None:
    """Delete one that is not current, whatever else became of it."""
    if not (version in store.begun() or version in store.pointer().published):
        raise InputError(f"{store.root} has no version {version!r}; `graem versions` lists them")

    def retire(pointer: Pointer) -> Pointer:
        if pointer.is_guess or version == pointer.current:
            finding = "may be current, as the pointer is lost" if pointer.is_guess else "is current"
            raise InputError(
                f"version {version} {finding}; publish or roll back to another one first"
            )
        if version in _in_use(store):
            raise InputError(f"a run is still writing version {version}; wait for its end")
        published = [name for name in pointer.published if name != version]
        return Pointer(published, sorted({*pointer.retired, version}))

    store.update(retire)
    _erase(store, version)


def _erase(store: ModelStore, version: str) -> None:
    (store.location(version) / METADATA).erase()  # so that it is never listed in part
    store.location(version).erase()


def _in_use(store: ModelStore) -> set[str]:
    live = (run for run in RunRecords(store).all() if not _is_abandoned(run))
    return {name for run in live for name in run.versions}


def clear_dead_runs(store: ModelStore, reporter: Reporter) -> None:
    records = RunRecords(store)
    with _only_warning("dead runs' files", reporter):
        begun, temporary, runs = store.begun(), records.folder.children(), records.all()
        for run in filter(_is_abandoned, runs):
            with _only_warning(f"the files of the dead run {run.name}", reporter):
                if records.replace(run, run.renewed(work=None, stopped=True)):
                    records.remove(run)
        claimed = {name for run in runs for name in (run.name, *run.versions)}
        for child in temporary:
            if _is_debris(child.removesuffix(".json"), claimed):
                (records.folder / child).remove()
        claimed |= set(store.pointer().published)
        for version in begun:
            if _is_debris(version, claimed) and not store.is_whole(version):
                store.location(version).remove()


def _is_abandoned(run: RunRecord) -> bool:
    return run.has_ended or run.silence > _ABANDONED.total_seconds()


def _is_debris(name: str, claimed: set[str]) -> bool:
    return is_name(name) and name not in claimed and datetime.now(UTC) - time_of(name) > _UNCLAIMED


@contextmanager
def _only_warning(what: str, reporter: Reporter) -> Iterator[None]:
    """Tidying is no reason to fail a run: the next one tries again."""
    try:
        yield
    except GraemError as error:
        reporter.warn(f"{what} were not all removed: {error}")
