"""Exact ids. An id is its text; a side whose ids all read as 64-bit integers holds them as such.

So 7 in Parquet and "7" in a CSV are one id, and "007" is another. pandas writes 7 as "7.0" in a
column that has a null, so a column that is all like that is taken for integers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._kernels.jit import Indices, Keys
from graem_dask._kernels.keys import hash_texts
from graem_dask._store.arrays import TEXT, Array

UNKNOWN = -1
_INTEGER = r"^(0|-?[1-9][0-9]{0,18})$"
_WHOLE_FLOAT, _DECIMAL = r"^(0|-?[1-9][0-9]{0,15})\.0$", r"^-?[0-9]+\.[0-9]+$"
_WIDE_INTEGER = pa.decimal128(20)  # holds any match of _INTEGER, even one beyond 64 bits


@dataclass(frozen=True)
class IdColumn:
    """A dictionary-encoded column of ids: the distinct ids, and a code for each row."""

    codes: Indices  # positions in `ids`; UNKNOWN where the id is empty
    ids: pa.Array

    def values(self) -> pa.Array:
        """Decode the column into one id for each row, with null where it is empty."""
        return self.ids.take(pa.array(self.codes, mask=self.codes == UNKNOWN))

    def without(self, placeholders: Sequence[str]) -> "IdColumn":
        """Return the column with these ids as empty ones. The others may then be integers."""
        names = strip_point_zero(pa.array([name.strip() for name in placeholders]))
        is_id = ~np.asarray(pc.is_in(strip_point_zero(self.ids), names))
        codes = np.append(np.where(is_id, is_id.cumsum() - 1, UNKNOWN), UNKNOWN).astype(np.int32)
        return IdColumn(codes[self.codes], canonical(self.ids.filter(is_id)))


def text(ids: pa.Array) -> pa.Array:
    return ids.cast(pa.large_string())


def canonical(ids: pa.Array) -> pa.Array:
    """Return the ids as int64 if that loses nothing, and else as text."""
    if pa.types.is_integer(ids.type) or pc.match_substring_regex(ids, _INTEGER).false_count == 0:
        try:
            return ids.cast(pa.int64())
        except pa.ArrowInvalid:
            pass  # beyond 64 bits
    return text(ids)


def whole_floats_as_integers(ids: pa.Array) -> pa.Array:
    """Return the ids as integers if all are written like "7.0", and else unchanged."""
    if pa.types.is_integer(ids.type) or not len(ids):
        return ids
    for some in (ids[:1], ids):
        if pc.match_substring_regex(some, _WHOLE_FLOAT).false_count:
            return ids
    return pc.utf8_slice_codeunits(ids, 0, -2).cast(pa.int64())


def strip_point_zero(ids: pa.Array) -> pa.Array:
    """Return the ids as text, with "7" for each "7.0", for comparison with integer ids."""
    if pa.types.is_integer(ids.type) or not pc.ends_with(ids, ".0").true_count:
        return text(ids)
    return pc.replace_substring_regex(text(ids), _WHOLE_FLOAT, r"\1")


def first_non_integer(ids: pa.Array) -> str | None:
    """Return the first id that is not a 64-bit integer in its plain spelling, or None."""
    others = ids.filter(pc.not_equal(text(cast_ids(ids, pa.int64())), text(ids)).fill_null(True))
    return others[0].as_py() if len(others) else None


def has_decimals(ids: pa.Array) -> bool:
    """Whether any id is like "7.0" or "7.5"."""
    if pa.types.is_integer(ids.type):
        return False
    return bool(pc.match_substring_regex(ids, _DECIMAL).true_count)


def cast_ids(ids: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast ids to `kind`, which is int64 or text, with null for those that it cannot hold."""
    if kind != pa.int64() or ids.type == kind:
        return ids.cast(kind)
    texts = strip_point_zero(ids)
    numbers = pc.if_else(pc.match_substring_regex(texts, _INTEGER), texts, None).cast(_WIDE_INTEGER)
    lowest, highest = (pa.scalar(limit, _WIDE_INTEGER) for limit in (-(2**63), 2**63 - 1))
    fits = pc.and_(pc.greater_equal(numbers, lowest), pc.less_equal(numbers, highest))
    return pc.if_else(fits, numbers, None).cast(kind)


def same_type(arrays: Sequence[pa.Array]) -> list[pa.Array]:
    """Cast all the id arrays to text if their types differ, and else return them unchanged."""
    mixed = len({array.type for array in arrays}) > 1
    return [text(array) if mixed else array for array in arrays]


def joined(arrays: Sequence[pa.Array]) -> pa.Array:
    """Concatenate id arrays, as int64 if every id is an integer and else as text."""
    return canonical(pa.concat_arrays(same_type(arrays))) if arrays else pa.array([], pa.int64())


def find(ids: pa.Array, known: pa.Array) -> Indices:
    """Return each id's position in the sorted ids `known`, or UNKNOWN."""
    if ids.type == known.type == pa.int64():
        wanted, sorted_ids = ids.to_numpy(), known.to_numpy()
        order = np.argsort(wanted)  # a search in order stays in the cache
        positions = np.empty(len(wanted), np.int32)
        positions[order] = np.searchsorted(sorted_ids, wanted[order]).clip(max=len(known) - 1)
        positions[sorted_ids[positions] != wanted] = UNKNOWN
        return positions
    return positions_in(ids, known)


def positions_in(ids: pa.Array, others: pa.Array) -> Indices:
    """Return each id's position in `others`, which need not be sorted, or UNKNOWN."""
    if pa.int64() in (ids.type, others.type):
        ids, others = strip_point_zero(ids), strip_point_zero(others)
    return pc.index_in(text(ids), text(others)).fill_null(UNKNOWN).to_numpy()


def folded(ids: pa.Array) -> pa.Array:
    """Normalise ids for loose comparison: lower case, Unicode NFKD, and no final "." or ".0"."""
    if pa.types.is_integer(ids.type):
        return ids
    return pc.replace_substring_regex(pc.utf8_lower(pc.utf8_normalize(ids, "NFKD")), r"\.0?$", "")


def look_alikes(ids: pa.Array) -> pa.Array:
    """Return two ids that differ only in case, Unicode form or a final "." or ".0"; or an empty
    array if there are none.
    """
    if pa.types.is_integer(ids.type) or not len(ids):
        return ids[:0]
    codes = pc.dictionary_encode(folded(ids)).indices.to_numpy()
    counts = np.bincount(codes)
    return ids.take(np.flatnonzero(codes == counts.argmax())[:2]) if counts.max() > 1 else ids[:0]


def rounded(ids: pa.Array) -> pa.Array:
    """Return an id such as 1.23457E+15, which a spreadsheet makes of a long number; or none."""
    if pa.types.is_integer(ids.type):
        return ids[:0]
    return ids.filter(pc.match_substring_regex(ids, r"^[1-9]([.,][0-9]+)?[eE]\+[0-9]{2}$"))[:1]


def node_keys(ids: pa.Array) -> Keys:
    """Return a 64-bit hash of each id's text, which seeds that user's or item's random draws."""
    as_text = text(ids)
    _, offsets, data = as_text.buffers()
    ends = np.frombuffer(offsets, np.int64)[as_text.offset : as_text.offset + len(ids) + 1]
    return hash_texts(ends, np.frombuffer(data, np.uint8))


def to_stored(ids: pa.Array) -> Array:
    """Convert Arrow ids to the NumPy array of int64 or strings that is written to storage."""
    return ids.to_numpy() if ids.type == pa.int64() else np.array(ids.to_pylist(), TEXT)


def from_stored(ids: Array) -> pa.Array:
    """Convert a stored NumPy array of ids to Arrow int64 or text."""
    return pa.array(ids) if ids.dtype == np.int64 else pa.array(ids.tolist(), pa.large_string())
