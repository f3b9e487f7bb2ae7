"""Finds a file's format from its bytes, and plans the reading of it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from urllib.parse import unquote

import pyarrow as pa

from graem_dask._errors import InputError
from graem_dask._store.location import Location
from graem_dask._tables.columns import ColumnMatch, match
from graem_dask._tables.formats.delimited import open_delimited
from graem_dask._tables.formats.dense_layout import plan_dense
from graem_dask._tables.formats.field_lists import ListsInField, list_separator
from graem_dask._tables.formats.json_lines import is_json, open_json
from graem_dask._tables.formats.lists import plan_lists
from graem_dask._tables.formats.parquet import open_parquet
from graem_dask._tables.formats.sparse_files import BANNER, MATRIX_MARKET, NPZ, SparsePart
from graem_dask._tables.formats.square import holds_similarities
from graem_dask._tables.formats.textfile import TextFile
from graem_dask._tables.kinds import EDGES, EVENTS, PAIRS, RATINGS, Reading
from graem_dask._tables.lakehouse.snapshot import TableFile
from graem_dask._tables.parts import FilePreview, Part, RawBatch

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_NOT_READ = {
    rb"[0-9]+:\r?\n[0-9]": "groups its rows under lines like 1:, as the Netflix Prize's files do, "
    "which is not read; write each group's id on its rows",
    rb"(?i)(%.*\n)*\*(vertices|network)\s": "is in Pajek's format, which is not read; save its "
    "edges as source,target rows",
}


@dataclass(frozen=True)
class FilePlan:
    """How one file is to be read: its parts, and the roles of its columns."""

    parts: list[Part]
    matching: ColumnMatch | None = None  # None for a file that is empty
    first_index: int | None = None  # the first id of a sparse matrix, whose ids are its indices


class SimilarityMatrixError(Exception):
    """What was given as features has a row and a column for each node."""


@dataclass(frozen=True)
class _PartitionedPart:
    """Wraps a part, adding a constant column for each Hive partition folder, such as `item=7`."""

    part: Part
    values: dict[str, str]  # by role

    def batches(self) -> Iterator[RawBatch]:
        for raw in self.part.batches():
            rows = len(next(iter(raw.columns.values())))
            constant = {role: pa.repeat(value, rows) for role, value in self.values.items()}
            yield replace(raw, columns=raw.columns | constant)


def plan_file(file: Location, reading: Reading, split: bool) -> FilePlan:
    """Detect a file's format from its name and first bytes, and plan its parts and columns.

    `split` allows a large file to be cut into several parts.
    """
    if reading.layout == "lists" and reading.kind == RATINGS:
        advice = "; give --objective ranking" * reading.may_be_events
        raise InputError(f"{file}: lists hold no ratings{advice}")
    if isinstance(file, TableFile):
        return _plan_parquet(file, reading, split)
    if not (size := file.size()):
        return FilePlan([])
    split = split and file.serves_ranges()
    if file.name.lower().endswith((".parquet", ".parq", ".pq")) or _magic_bytes(file) == b"PAR1":
        return _plan_parquet(file, reading, split)
    text = TextFile(file, size).probed()
    if text.container == "npz":
        return _plan_sparse(text, NPZ, reading)
    if text.container == "xlsx":
        return _plan_previewed(_open_sheet(text, reading), reading, split)
    head = text.head()
    start = head.data.lstrip()
    if BANNER.match(start):
        return _plan_sparse(text, MATRIX_MARKET, reading)
    for pattern, refusal in _NOT_READ.items():
        if re.match(pattern, start) and not reading.is_list:
            raise InputError(f"{file} {refusal}")
    if is_json(head):
        return _plan_previewed(open_json(text, head, reading.settings), reading, split)
    if lists := plan_lists(text, head, reading, split):
        names = reading.kind.by_role(("first on a line", "the rest"))
        return FilePlan(lists, ColumnMatch({}, names, True))
    return _plan_previewed(open_delimited(text, head, reading), reading, split)


def _magic_bytes(file: Location) -> bytes:
    """Return the file's first four bytes."""
    if not file.is_http:  # s3fs's stream would read far ahead
        return file.read(0, 4)
    with file.open() as stream:
        return stream.read(4)


def _plan_parquet(file: Location, reading: Reading, split: bool) -> FilePlan:
    """Plan a Parquet file from its column names if they suffice, and else from sampled rows."""
    with_index = True
    if not reading.is_features and reading.layout != "matrix":
        with suppress(InputError):  # nearly always, the columns' names are enough
            plan = _plan_previewed(opened := open_parquet(file, False, False), reading, split)
            if not (opened and plan.matching):
                return plan
            has_spare = reading.kind == EVENTS and len(plan.matching.positions) < opened.width
            if not (
                has_spare
                or plan.matching.doubts
                or reading.layout
                or reading.is_inspected
                or reading.settings.event_weight
            ):
                return plan
            with_index = reading.kind == EVENTS and bool(plan.matching.doubts)
    return _plan_previewed(open_parquet(file, True, with_index), reading, split)


def _plan_previewed(opened: FilePreview | None, reading: Reading, split: bool) -> FilePlan:
    """Plan a previewed file as a dense matrix, or else match its columns to roles.

    Partition folders can supply columns, and a target or an item can be a list of ids.
    """
    if opened is None:
        return FilePlan([])
    if not opened.width:
        raise InputError(f"{opened.file}: its first row has no field, or an open quote; mend it")
    if reading.is_features and holds_similarities(opened, reading):
        raise SimilarityMatrixError
    if dense := plan_dense(opened, reading, split):
        return FilePlan(*dense)
    has_all_columns = reading.is_features or isinstance(opened.file, TableFile)
    keys = {} if has_all_columns else _partition_keys(opened.file)
    matching, values = match(opened, reading, keys), list(keys.values())
    positions = matching.positions
    in_file = {role: at for role, at in positions.items() if at < opened.width}
    parts = opened.cut(in_file, opened.has_header, split)
    in_path = {r: values[at - opened.width] for r, at in positions.items() if r not in in_file}
    may_have_lists = reading.kind in (EDGES, EVENTS, PAIRS)
    if may_have_lists and (separator := list_separator(opened, matching, reading)):
        listed = reading.kind.roles[1].name
        parts = [
            ListsInField(part, listed, separator) for part in parts if listed in in_file
        ] or parts
        names = matching.names | {listed: f"each of {matching.names[listed]}"}
        matching = replace(matching, names=names, list_separator=separator)
    parts = [_PartitionedPart(part, in_path) for part in parts] if in_path else parts
    return FilePlan(parts, matching)


def _partition_keys(file: Location) -> dict[str, str]:
    """Return the Hive partition values in a file's path, from its `key=value` folders."""
    path = file.url.partition("?")[0] if file.is_http else file.url
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {key: "" if value == _NULL_PARTITION else unquote(value) for key, value in pairs}


def _plan_sparse(text: TextFile, form: str, reading: Reading) -> FilePlan:
    """Plan a Matrix Market or `.npz` file as one part, whose ids are row and column numbers."""
    if reading.is_features or reading.is_list:
        raise InputError(f"{text.file} is in {form}, but a table with an id column is needed")
    part = SparsePart(text, form, reading)
    sources = *(f"{axis}, from {part.first_index}" for axis in ("rows", "columns")), "entries"
    return FilePlan([part], ColumnMatch({}, reading.kind.by_role(sources), True), part.first_index)


def _open_sheet(book: TextFile, reading: Reading) -> FilePreview | None:
    """Preview the workbook's sheet that holds the table, or return None if all are blank.

    That is the one that --sheet names, the only one, or the only one with the usual column names.
    """
    names = book.sheet_names()
    if reading.settings.sheet in names:
        names = [reading.settings.sheet]
    elif reading.settings.sheet and reading.kind in (RATINGS, EVENTS, PAIRS):
        raise InputError(f"{book.file} has no such sheet; give --sheet one of: {', '.join(names)}")
    texts = {name: replace(book, sheet=name) for name in names}
    opened = {name: open_delimited(text, text.head(), reading) for name, text in texts.items()}
    filled = {name: sheet for name, sheet in opened.items() if sheet}
    fitting, needed = list(filled.values()), len(reading.kind.required)
    if len(fitting) > 1:
        fitting = [s for s in fitting if sum(map(reading.knows, s.header or ())) >= needed]
    if filled and len(fitting) != 1:
        raise InputError(
            f"{book.file} has several sheets that may hold the {reading.kind.name}; give --sheet "
            f"one of: {', '.join(filled)}"
        )
    return fitting[0] if fitting else None
