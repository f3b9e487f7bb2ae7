"""Turns a raw column into exact ids."""

import uuid

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN, IdColumn, canonical, text
from graem_dask._tables.faults import Faults
from graem_dask._tables.numbers import is_text_type

LONGEST_ID = 2**12  # bytes
_UUID = pa.binary(16)


def encode_ids(column: pa.Array, role: str, faults: Faults) -> IdColumn:
    """Dictionary-encode a raw column as int64 or trimmed text ids.

    Ids that are too long, or are fractions, go to `faults`. `role` names the column in messages.
    """
    if pa.types.is_dictionary(column.type):
        if not is_text_type(column.type.value_type):
            return encode_ids(column.dictionary_decode(), role, faults)
        return _encode_dictionary(column, role, faults)
    if getattr(column.type, "storage_type", column.type) == _UUID:
        column = _uuids_as_text(getattr(column, "storage", column))
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        column = _exact_integers(column, role, faults)
    try:
        encoded = pc.dictionary_encode(column if pa.types.is_integer(column.type) else text(column))
    except pa.ArrowException:
        raise InputError(
            f"{faults.place(0)}: the {role} is of type {column.type}; store ids as text or integers"
        ) from None
    return _clean_ids(encoded.indices, encoded.dictionary, role, faults)


def _encode_dictionary(column: pa.Array, role: str, faults: Faults) -> IdColumn:
    """Encode an Arrow dictionary column, without copying the text for each row.

    Its dictionary may have unused or duplicate entries, which are removed.
    """
    used = pc.dictionary_encode(column.indices)
    distinct = pc.dictionary_encode(text(column.dictionary.take(used.dictionary)))
    return _clean_ids(distinct.indices.take(used.indices), distinct.dictionary, role, faults)


def _clean_ids(codes: pa.Array, ids: pa.Array, role: str, faults: Faults) -> IdColumn:
    """Build an IdColumn: trim the ids, treat empty ones as missing, and report overlong ones."""
    if not pa.types.is_integer(ids.type):
        trimmed = pc.utf8_trim_whitespace(ids)
        present = pc.not_equal(trimmed, "")
        if not (trimmed.equals(ids) and present.false_count == 0):
            again = pc.dictionary_encode(pc.if_else(present, trimmed, None))
            codes, ids = again.indices.take(codes), again.dictionary
        is_long = pc.greater(pc.binary_length(ids), LONGEST_ID)
        if is_long.true_count:
            faults.add(
                is_long.take(codes).fill_null(False).to_numpy(zero_copy_only=False),
                lambda row: f"the {role} is longer than {LONGEST_ID:,} bytes, which is the limit",
            )
    return IdColumn(codes.fill_null(UNKNOWN).to_numpy(), canonical(ids))


def _uuids_as_text(column: pa.Array) -> pa.Array:
    """Format 16-byte UUIDs as text, so that they match the same ids in a CSV."""
    encoded = pc.dictionary_encode(column)
    texts = [str(uuid.UUID(bytes=raw)) for raw in encoded.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(encoded.indices)


def _exact_integers(column: pa.Array, role: str, faults: Faults) -> pa.Array:
    """Convert float or decimal ids to int64, or to text for decimals of scale 0.

    A fraction, or a number too large for a float to hold exactly, goes to `faults` and becomes
    null.
    """
    if pa.types.is_decimal(column.type) and column.type.scale == 0:
        return text(column)
    exact_below = 2**24 if column.type == pa.float32() else 2**53
    numbers = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
    empty = np.isnan(numbers)
    wrong = ~empty & ((numbers != np.floor(numbers)) | (abs(numbers) > exact_below))
    faults.add(wrong, lambda row: f"the {role} {numbers[row]} is not an exact whole number")
    return pa.array(np.where(empty | wrong, 0, numbers).astype(np.int64), mask=empty | wrong)
