"""A list of neighbours or of items in one field, as in `ann,"bob, cy"`, becomes a row for each."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._tables.columns import ColumnMatch
from graem_dask._tables.kinds import EDGES, LISTS_NAMES, Reading, normalise_name
from graem_dask._tables.numbers import present
from graem_dask._tables.parts import FilePreview, Part, RawBatch
from graem_dask._tables.profile import SEPARATORS, WRAPPING, Profile

_ANY_SEPARATOR = "[|,;]"
_MANY_ROWS = 20


@dataclass(frozen=True)
class ListsInField:
    """Wraps a part, splitting the text of the column `role` into lists of ids."""

    part: Part
    role: str
    separator: str  # a pattern

    def batches(self) -> Iterator[RawBatch]:
        for raw in self.part.batches():
            if not pa.types.is_nested(raw.columns[self.role].type):
                lists = split(present(raw.columns[self.role]), self.separator)
                raw = replace(raw, columns=raw.columns | {self.role: lists})
            yield raw


def split(texts: pa.Array, separator: str) -> pa.Array:
    """Split each text into a list at the regular expression `separator`.

    Brackets and quotes are removed, so a list may be written as Python or JSON prints it.
    """
    bare = pc.utf8_trim(texts, WRAPPING)
    return pc.split_pattern_regex(
        pc.if_else(pc.equal(bare, ""), None, bare), f"[\\s'\"]*{separator}[\\s'\"]*"
    )


def explode_lists(raw: RawBatch, role: str) -> RawBatch:
    """If the column `role` holds lists, return a batch with a row for each of their members.

    The other columns are repeated, and rows with empty lists are counted as dropped.
    """
    lists = raw.columns[role]
    if not (pa.types.is_nested(lists.type) and hasattr(lists.type, "value_type")):
        return raw
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    others = {name: column for name, column in raw.columns.items() if name != role}
    owners = np.repeat(np.arange(len(lists)), lengths)
    rows = replace(raw, columns=others).at_rows(owners, "empty_list", int((lengths == 0).sum()))
    return replace(rows, columns=rows.columns | {role: lists.flatten()})


def list_separator(opened: FilePreview, matching: ColumnMatch, reading: Reading) -> str | None:
    """Return the regular expression that splits a table's targets or items into lists of ids.

    Returns None unless the user or the first rows show that they are lists. Items with spaces or
    commas are often titles, so only brackets show that.
    """
    ends = [role.name for role in reading.kind.roles[:2]]
    sources, targets = (opened.column(matching.positions[end]) for end in ends)
    is_wrapped = Profile(0, None, targets).is_bracketed
    is_given = reading.layout == "lists" or (
        is_wrapped and reading.kind != EDGES and not reading.layout
    )
    if not is_given and (reading.kind != EDGES or reading.layout or len({*sources}) < len(sources)):
        return None
    is_named = normalise_name(matching.names[ends[1]]) in LISTS_NAMES
    for mark in SEPARATORS:
        lists = [text.strip(WRAPPING).split(mark) for text in targets if mark in text.strip()]
        if not lists or (not is_given and any(mark in source for source in sources)):
            continue
        members = {member.strip(WRAPPING) for ids in lists for member in ids}
        are_ids = members & set(sources) or all(map(str.isdecimal, members))
        are_many = mark != " " and len(lists) >= max(_MANY_ROWS, len(targets) / 2)
        if is_given or is_named or are_ids or are_many:
            return re.escape(mark) if mark != " " else r"\s"
    return _ANY_SEPARATOR if is_given or is_wrapped or (is_named and targets) else None
