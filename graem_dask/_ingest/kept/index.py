"""What earlier runs found in each input file, and where its rows are kept."""

from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from graem_dask._errors import DamagedStoreError
from graem_dask._ingest.records import Axis
from graem_dask._ingest.staging import IdSpelling, StagedPart
from graem_dask._ingest.times import TimeCounts
from graem_dask._settings.data import SIDE_TABLES, DataSettings
from graem_dask._store.arrays import write_array
from graem_dask._store.kept import FORMAT, KeptFolder, KeptPointer
from graem_dask._store.location import Location
from graem_dask._store.manifest import digest, open_group, write_group
from graem_dask._tables.columns import ColumnMatch
from graem_dask._tables.formats.detect import FilePlan
from graem_dask._tables.kinds import Reading
from graem_dask._version import __version__


class Options(NamedTuple):
    """The choices of a parse that depend on the other files."""

    since: float | None  # the start of a window
    as_text: list[Axis]


@dataclass
class Parse:
    """What one parse found in a file of ratings, or in a whole table of edges or features."""

    options: Options
    found: StagedPart  # it has batches only on the night of the parse
    number: int  # marks its rows in a piece
    entries: int
    fields: list[str]  # of its records
    text_axes: list[Axis]  # those with an id that is no integer
    facts: dict[str, Any] = field(default_factory=dict)  # as `StagedTable.facts`

    @staticmethod
    def of(options: Options, found: StagedPart, number: int) -> "Parse":
        batches = found.batches
        fields = {name for batch in batches for name in batch.record_type.names or ()}
        text = {axis for b in batches for axis, s in b.samples.items() if s.is_text}
        entries = sum(batch.entries for batch in batches)
        return Parse(options, found, number, entries, sorted(fields), sorted(text))

    def holds_for(self, options: Options, whole: StagedPart) -> bool:
        """Whether a parse with these options would give the same rows. `whole` is what a parse with
        no window found."""
        if options.as_text != self.options.as_text:
            return False
        low, high = sorted(-np.inf if o.since is None else o.since for o in (options, self.options))
        return low == high or not any(bins.may_have_times(low, high) for bins in whole.times)


class Piece(NamedTuple):
    name: str
    entries: dict[int, int]  # by the number of a parse
    text_axes: list[Axis]


@dataclass
class Index:
    """All that is kept, but for the rows themselves."""

    flags: str  # a digest of all that decides how any file is read
    mode: list[Any] = field(default_factory=list)  # the ratings' kind, and whether times are kept
    # By table, and then by a file's `key_of`. A window or "7.0" can take a second parse.
    parses: dict[str, dict[str, list[Parse]]] = field(default_factory=dict)
    plans: dict[str, FilePlan] = field(default_factory=dict)  # of the ratings' files, with no parts
    pieces: dict[str, list[Piece]] = field(default_factory=dict)  # by table
    next_number: int = 0
    # A digest of the inputs' stamps, and of the data set that they gave; and its account of them.
    last_run: dict[str, Any] = field(default_factory=dict)

    def plan_of(self, file: Location, reading: Reading) -> FilePlan | None:
        """Return a known file's columns, which saves reading its first rows."""
        return self.plans.get(key_of(file)) if self.mode[:1] == [reading.kind.name] else None

    def write(self, root: Location) -> None:
        bins: list[TimeCounts] = [TimeCounts(np.zeros(0), np.zeros(0, np.int64))]
        parses = {
            name: {key: [_encoded(parse, bins) for parse in some] for key, some in table.items()}
            for name, table in self.parses.items()
        }
        plans = {
            stamp: [plan.matching and asdict(plan.matching), plan.first_index]
            for stamp, plan in self.plans.items()
        }
        checksums: dict[str, str] = {}
        for name, parts in zip(TimeCounts._fields, zip(*bins, strict=True), strict=True):
            checksums |= write_array(root, name, np.concatenate(parts))
        write_group(root, FORMAT, vars(self) | {"parses": parses, "plans": plans}, checksums)

    @staticmethod
    def read(root: Location, flags: str) -> "Index | None":
        """Return the index at `root`, or None if other flags or another release made it."""
        stored = (group := open_group(root, FORMAT)).attributes
        if stored["flags"] != flags:
            return None
        bins = TimeCounts(*(group.array(name).read() for name in TimeCounts._fields))
        stream = _BinStream(bins)
        parses = {
            name: {key: [_decoded(parse, stream) for parse in some] for key, some in table.items()}
            for name, table in stored["parses"].items()
        }
        plans = {
            stamp: FilePlan([], matching and ColumnMatch(**matching), first_index)
            for stamp, (matching, first_index) in stored["plans"].items()
        }
        pieces = {
            name: [Piece(n, {int(k): v for k, v in rows.items()}, text) for n, rows, text in some]
            for name, some in stored["pieces"].items()
        }
        rest = stored["next_number"], stored["last_run"]
        return Index(flags, stored["mode"], parses, plans, pieces, *rest)


@dataclass(frozen=True)
class Kept:
    """A store's kept input, as a run found it."""

    folder: KeptFolder
    pointer: KeptPointer
    index: Index  # empty if nothing can be used
    damage: str | None = None

    @staticmethod
    def open(folder: KeptFolder, settings: DataSettings) -> "Kept":
        paths = {"ratings", *SIDE_TABLES}
        flags, pointer = digest([__version__, settings.model_dump(exclude=paths)]), folder.pointer()
        try:
            index = Index.read(folder.root / pointer.groups[0], flags) if pointer.groups else None
        except DamagedStoreError as error:
            return Kept(folder, pointer, Index(flags), cause_of(error))
        return Kept(folder, pointer, index or Index(flags), pointer.damage)

    def emptied(self) -> "Kept":
        return replace(self, index=Index(self.index.flags), damage=None)


def key_of(file: Location) -> str:
    """Return a key that changes when the file does, or on every call if storage has no version
    tags. The URL is hashed in, since a stamp masks its query, and two files may differ only there.
    """
    return f"{file.stamp()} {digest(file.url)[:8]}"


def cause_of(error: DamagedStoreError) -> str:
    """Return the error's finding without its remedy, which is for data that is not a cache."""
    return str(error).rpartition("; ")[0]


@dataclass
class _BinStream:
    """Hands out the stored bins of times, in the order in which they were written."""

    bins: TimeCounts
    used: int = 0

    def take(self, count: int) -> TimeCounts:
        self.used += count
        some = slice(self.used - count, self.used)
        return TimeCounts(self.bins.latest[some], self.bins.counts[some])


def _encoded(parse: Parse, bins: list[TimeCounts]) -> dict[str, Any]:
    """Return a parse as JSON, and add its histograms of times to `bins`."""
    found = parse.found
    bins += found.times
    return vars(parse) | {
        "found": {
            "rows": found.rows,
            "warnings": found.warnings,
            "times": [len(part.counts) for part in found.times],
            "kinds": found.kinds,
            "has_dislikes": found.has_dislikes,
            "values": [*found.values.items()],
            "spelling": sorted((axis, spelling.name) for axis, spelling in found.spelling),
        }
    }


def _decoded(stored: dict[str, Any], bins: _BinStream) -> Parse:
    found = stored["found"]
    part = StagedPart(
        rows=Counter(found["rows"]),
        warnings=found["warnings"],
        times=[*map(bins.take, found["times"])],
        kinds=Counter(found["kinds"]),
        has_dislikes=found["has_dislikes"],
        values=Counter(dict(found["values"])),
        spelling={(axis, IdSpelling[name]) for axis, name in found["spelling"]},
    )
    return replace(Parse(**stored), options=Options(*stored["options"]), found=part)
