"""A rating or an edge on its way into CSR, as one row of a structured array."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._kernels.ordering import counting_sort

Records = NDArray[np.void]
RecordType = np.dtype[np.void]
Axis = Literal["row", "column"]

# A time, in seconds, is there only if the table has one. Merging duplicates drops it.
# A weight is there only if a flag asks for one, and a file's number only in rows to be kept.
_FIELD_TYPES = {
    "row": np.int32,
    "column": np.int32,
    "value": np.float32,
    "weight": np.float32,
    "time": np.float64,
    "file": np.int32,
}
OPTIONAL_FIELDS = "weight", "time", "file"
_IF_ABSENT = {"weight": 1.0, "time": np.nan}  # for a part that lacks a column which the others have


def record_type(*fields: str) -> RecordType:
    """Return the structured dtype that has these fields, always in the same order."""
    return np.dtype([(name, kind) for name, kind in _FIELD_TYPES.items() if name in fields])


def fields_of(dtype: RecordType) -> tuple[str, ...]:
    return dtype.names or ()


def make_records(**fields: NDArray[Any] | None) -> Records:
    """Pack equally long columns into one structured array, skipping those that are None."""
    given = {name: values for name, values in fields.items() if values is not None}
    records = np.empty(len(given["row"]), record_type(*given))
    for name, values in given.items():
        records[name] = values
    return records


def filled(name: str, count: int) -> NDArray[Any]:
    """Return an optional field for rows whose file lacks that column."""
    return np.full(count, _IF_ABSENT[name], _FIELD_TYPES[name])


def without_times(records: Records) -> Records:
    """Return the records without their `time` field, if they have one."""
    fields = fields_of(records.dtype)
    if "time" not in fields:
        return records
    return make_records(**{name: records[name] for name in fields if name != "time"})


def take(records: Records, chosen: NDArray[Any]) -> Records:
    """Return `records[chosen]`, copying whole records, where NumPy would go field by field."""
    return _from_words(_as_words(records)[chosen], records.dtype)


def sorted_by_bucket(records: Records, buckets: Indices, count: int) -> tuple[Records, Offsets]:
    """Stably sort records by their bucket numbers, which run from 0 to `count - 1`.

    Returns the sorted records, and the offsets at which the buckets start.
    """
    words, offsets = counting_sort(_as_words(records), buckets, count)
    return _from_words(words, records.dtype), offsets


def copy_into(target: Records, source: Records) -> None:
    """Copy `source` into `target`. Fields that only `target` has are filled with defaults."""
    if target.dtype == source.dtype:
        _as_words(target)[:] = _as_words(source)
        return
    for name in fields_of(target.dtype):
        target[name] = source[name] if name in fields_of(source.dtype) else _IF_ABSENT[name]


def common_type(dtypes: Sequence[RecordType]) -> RecordType:
    """Return the record dtype that has a row, a column, a value and every field of `dtypes`."""
    return record_type("row", "column", "value", *(n for kind in dtypes for n in fields_of(kind)))


def _as_words(records: Records) -> NDArray[np.int32]:
    """View the records as an int32 matrix with a row for each, which is quick to copy."""
    return records.view(np.int32).reshape(len(records), records.itemsize // 4)


def _from_words(words: NDArray[np.int32], dtype: RecordType) -> Records:
    """View an int32 matrix as records again: the inverse of `_as_words`."""
    return words.reshape(-1).view(dtype)
