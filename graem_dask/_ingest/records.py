"""A rating or an edge on its way into CSR, as one row of a structured array."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._kernels.ordering import counting_sort
from graem_dask._store.location import Location

Records = NDArray[np.void]
RecordType = np.dtype[np.void]
Axis = Literal["row", "column"]

# A time, in seconds, is there only if the table has one, and only until repeats are settled.
# A weight is there only if a flag asks for one.
_FIELD_TYPES = {
    "row": np.int32,
    "column": np.int32,
    "value": np.float32,
    "weight": np.float32,
    "time": np.float64,
}
_IF_ABSENT = {"weight": 1.0, "time": np.nan}  # for a part that lacks a column which the others have


def record_type(*fields: str) -> RecordType:
    return np.dtype([(name, kind) for name, kind in _FIELD_TYPES.items() if name in fields])


def fields_of(kind: RecordType) -> tuple[str, ...]:
    return kind.names or ()


def make_records(**fields: NDArray[Any] | None) -> Records:
    """With those of the fields that are not None."""
    given = {name: values for name, values in fields.items() if values is not None}
    records = np.empty(len(given["row"]), record_type(*given))
    for name, values in given.items():
        records[name] = values
    return records


def without_times(records: Records) -> Records:
    fields = fields_of(records.dtype)
    if "time" not in fields:
        return records
    return make_records(**{name: records[name] for name in fields if name != "time"})


def take(records: Records, chosen: NDArray[Any]) -> Records:
    """`records[chosen]`, which NumPy would copy field by field."""
    return _from_words(_as_words(records)[chosen], records.dtype)


def sorted_by_bucket(records: Records, buckets: Indices, count: int) -> tuple[Records, Offsets]:
    """A stable sort. Also returns where each bucket starts."""
    words, offsets = counting_sort(_as_words(records), buckets, count)
    return _from_words(words, records.dtype), offsets


def copy_into(target: Records, source: Records) -> None:
    """`target` may have more fields."""
    if target.dtype == source.dtype:
        _as_words(target)[:] = _as_words(source)
        return
    for name in fields_of(target.dtype):
        target[name] = source[name] if name in fields_of(source.dtype) else _IF_ABSENT[name]


def common_type(kinds: Sequence[RecordType]) -> RecordType:
    return record_type("row", "column", "value", *(n for kind in kinds for n in fields_of(kind)))


def save_records(file: Location, records: Records) -> None:
    file.write(records.view(np.uint8).data, durable=False)


def _as_words(records: Records) -> NDArray[np.int32]:
    return records.view(np.int32).reshape(len(records), records.itemsize // 4)


def _from_words(words: NDArray[np.int32], kind: RecordType) -> Records:
    return words.reshape(-1).view(kind)
