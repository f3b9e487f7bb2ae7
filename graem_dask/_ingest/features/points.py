"""Reads a table of features, and groups its nodes by the point that they encode to."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._errors import InputError
from graem_dask._ids.arrays import joined, node_keys
from graem_dask._ingest.features.encoding import EncodedColumn, encode
from graem_dask._ingest.features.long_form import encode_long_form
from graem_dask._kernels.jit import Indices, Keys, Matrix, Offsets
from graem_dask._tables.columns import FEATURE
from graem_dask._tables.faults import Faults
from graem_dask._tables.id_columns import encode_ids
from graem_dask._tables.kinds import Reading
from graem_dask._tables.numbers import present
from graem_dask._tables.parts import Part
from graem_dask._tables.sources import Source

_MOST_VALUES = 2**30
_BETWEEN_NUMBERS, _GROUPED = r"[|,;\s]+", r"[1-9][0-9]{0,2}([, ][0-9]{3})+(\.[0-9]+)?$"


@dataclass
class ReadReport:
    """What reading a feature table found: row counts, warnings, and each column's kind."""

    rows: Counter[str] = field(default_factory=Counter)  # how many were read, and left out why
    warnings: list[str] = field(default_factory=list)
    kinds: dict[str, str] = field(default_factory=dict)  # by column


class Points(NamedTuple):
    """Nodes' feature vectors. Nodes with equal vectors form a group, and are searched as one.

    `ids`, their hashes `keys`, and `groups` are sorted by group.
    """

    ids: pa.Array
    keys: Keys
    groups: Indices  # each node's group
    starts: Offsets  # each group's first node
    points: Matrix  # each group's feature vector
    account: ReadReport


def read_features(part: Part, reading: Reading) -> tuple[list[dict[str, pa.Array]], ReadReport]:
    """Read one part of a feature table into batches of columns, dropping bad or id-less rows.

    Returns the batches, and a report of the counts and warnings.
    """
    batches, account = [], ReadReport()
    for raw in part.batches():
        faults = Faults(raw.place, reading.settings.skips)
        ids = encode_ids(raw.columns["id"], "id", faults).values()
        bad = np.zeros(len(ids), bool) if faults.rows is None else faults.rows
        usable = ids.is_valid().to_numpy(zero_copy_only=False) & ~bad
        account.rows.update(raw.left_out, read=len(ids) + raw.left_out.total())
        account.rows.update(bad=int(bad.sum()), incomplete=int((~usable & ~bad).sum()))
        account.warnings += [*raw.warnings, *faults.warnings]
        columns = {role: _normalise_type(column) for role, column in raw.columns.items()}
        columns["id"] = ids
        batches.append({role: column.filter(usable) for role, column in columns.items()})
    return batches, account


def make_points(
    parts: list[tuple[list[dict[str, pa.Array]], ReadReport]], source: Source, reading: Reading
) -> Points:
    """Encode the results of `read_features` as one feature vector for each node.

    Nodes with no value in any column are left out. Raises InputError if no column is usable, or the
    encoding is too big.
    """
    account = ReadReport(sum((report.rows for _, report in parts), Counter()))
    account.warnings = [warning for _, report in parts for warning in report.warnings]
    columns = _concatenate([batch for batches, _ in parts for batch in batches])
    ids, encodings = _encode_columns(columns, source, reading, account)
    blocks, has_value = [], np.zeros(len(ids), bool)
    for name, encoded in encodings:
        if encoded.points is not None or name not in account.kinds:
            account.kinds[name] = encoded.kind
        if encoded.doubt:
            remedy = f"; if they are labels, give {reading.flag} ...,{name}:category"
            account.warnings.append(
                f"{source}: in {name!r}, {encoded.doubt}" + remedy * ("number" in encoded.doubt)
            )
        if encoded.points is not None and encoded.has_value is not None:
            blocks.append(encoded.points)
            has_value |= encoded.has_value
            if len(ids) * sum(block.shape[1] for block in blocks) > _MOST_VALUES:
                raise InputError(
                    f"{source} encodes to more than {_MOST_VALUES:,} numbers, which is the limit; "
                    f"choose fewer columns with {reading.flag}"
                )
    if not blocks:
        found = "; ".join(f"{name!r} is {kind}" for name, kind in [*account.kinds.items()][:12])
        raise InputError(
            f"{source} has no column that tells nodes apart ({found or 'it has no rows'}); name "
            f"columns and their kinds with {reading.flag}"
        )
    account.rows["featureless"] = int((~has_value).sum())
    return _group_identical(ids.filter(has_value), np.hstack(blocks)[has_value], account)


def _encode_columns(
    columns: dict[str, pa.Array], source: Source, reading: Reading, account: ReadReport
) -> tuple[pa.Array, Iterable[tuple[str, EncodedColumn]]]:
    """Return the distinct ids, and (name, encoding) for each feature column, in wide or long form.

    A repeated id keeps its last row. Ids are sorted, so that the graph does not depend on the order
    of the rows.
    """
    if not columns:
        return pa.array([]), []
    if long := encode_long_form(columns, reading):
        account.rows["repeated"] = long.repeats
        return long.ids, long.encoded.items()
    rows = pa.table({"id": columns["id"], "row": np.arange(len(columns["id"]))})
    last = rows.group_by("id", use_threads=False).aggregate([("row", "max")]).sort_by("id")
    account.rows["repeated"] = repeated = len(rows) - len(last)
    if repeated:
        account.warnings.append(
            f"{source}: {repeated:,} row(s) repeat an id, which keeps only its last; if each row "
            f"is one of a node's tags, give {reading.advice('layout', 'long')}"
        )
    kept = {
        role.removeprefix(FEATURE): column.take(last["row_max"].combine_chunks())
        for role, column in columns.items()
        if role != "id"
    }
    return last["id"].combine_chunks(), (
        (name, encode(name, part, reading.features.get(name, ""), reading.settings.decimal))
        for name, column in kept.items()
        for part in _expand_embedding(column)
    )


def _normalise_type(column: pa.Array) -> pa.Array:
    """Cast a column to floats, lists of floats, or text. What cannot be cast becomes nulls."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _normalise_type(column.dictionary_decode())
    if pa.types.is_boolean(kind):
        return column.cast(pa.int8()).cast(pa.string())
    if pa.types.is_floating(kind):
        return column.cast(pa.float64())
    try:
        if not pa.types.is_nested(kind):
            return column.cast(pa.string())
        if pa.types.is_floating(getattr(kind, "value_type", pa.null())):
            return column.cast(pa.list_(pa.float64()))
        return pc.binary_join(column.cast(pa.list_(pa.string())), "|")
    except pa.ArrowException:  # a struct, or bytes
        return pa.nulls(len(column), pa.string())


def _expand_embedding(column: pa.Array) -> list[pa.Array]:
    """Split a column of equally long number lists into one column for each dimension.

    Any other column is returned alone, with ragged lists turned into text.
    """
    lists = _number_lists(column) if column.type == pa.string() else column
    if lists is None or not pa.types.is_list(lists.type):
        return [column]
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    if len(set(lengths) - {0}) != 1:
        return [_as_text(column)]
    values = np.full((len(lists), lengths.max()), np.nan)
    values[lengths > 0] = lists.flatten().to_numpy(zero_copy_only=False).reshape(-1, lengths.max())
    return [pa.array(part) for part in values.T]


def _number_lists(texts: pa.Array) -> pa.Array | None:
    """Parse text such as "[0.1, 0.2, 0.3]" into lists of floats, or return None.

    The first value must have three numbers or more, and a decimal point or a repeat, so that it
    could not be a set of labels.
    """
    bare = pc.utf8_trim(present(texts), "[]() \n")
    bare = pc.if_else(pc.equal(bare, ""), None, bare)
    for example in bare.drop_null()[:1].to_pylist():
        parts = re.split(_BETWEEN_NUMBERS, example)
        cannot_be_labels = "." in example or len(set(parts)) < len(parts)
        if len(parts) > 2 and cannot_be_labels and not re.match(_GROUPED, example):
            with suppress(pa.ArrowInvalid):
                return pc.split_pattern_regex(bare, _BETWEEN_NUMBERS).cast(pa.list_(pa.float64()))
    return None


def _concatenate(batches: list[dict[str, pa.Array]]) -> dict[str, pa.Array]:
    """Join batches column by column. Absent columns are null, and mixed types become text."""
    columns = {}
    for role in dict.fromkeys(role for batch in batches for role in batch):
        parts = [batch.get(role, pa.nulls(len(batch["id"]), pa.string())) for batch in batches]
        if len({part.type for part in parts}) > 1:
            parts = [_as_text(part) for part in parts]
        columns[role] = joined(parts) if role == "id" else pa.concat_arrays(parts)
    return columns


def _as_text(column: pa.Array) -> pa.Array:
    """Cast a column to text, joining the members of a list with "|"."""
    if pa.types.is_list(column.type):
        return pc.binary_join(column.cast(pa.list_(pa.string())), "|")
    return column.cast(pa.string())


def _group_identical(ids: pa.Array, points: Matrix, account: ReadReport) -> Points:
    """Group the nodes that have identical vectors, and keep one centred point for each group."""
    rows = (points + np.float32(0)).view(f"V{4 * points.shape[1]}")[:, 0]  # -0.0 becomes 0.0
    _, firsts, groups = np.unique(rows, return_index=True, return_inverse=True)
    order = np.argsort(groups, kind="stable")
    starts, ids = np.append(0, np.cumsum(np.bincount(groups))), ids.take(order)
    centred = points[firsts] - points[firsts].mean(axis=0)
    return Points(ids, node_keys(ids), groups[order].astype(np.int32), starts, centred, account)
