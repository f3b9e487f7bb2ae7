"""Timestamps as seconds, which decide between the ratings of a repeated pair."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from graem_dask._tables.numbers import present

Seconds = NDArray[np.float64]

# 01/02/2024 is left out: it is January in one country, and February in the next.
_FORMATS = [
    day + clock
    for day in ("%Y/%m/%d", "%d.%m.%Y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y")
    for clock in ("", " %H:%M:%S", " %H:%M")
]
_EPOCH_UNITS = ((1e17, 1e9), (1e14, 1e6), (1e11, 1e3))  # from this size on, so many to a second
_HOPELESS = 1000  # distinct values that all fail


def looks_like_time(texts: list[str]) -> bool:
    pattern = r"\s*([1-9][0-9]{8,18}(\.[0-9]*)?\s*$|[0-9]{4}-[0-9]{2}-|[0-9]{2}\.[0-9]{2}\.)"
    filled = [text for text in texts if text.strip()]
    return bool(filled) and all(re.match(pattern, text) for text in filled)


def parse_times(column: pa.Array, form: str | None = None) -> Seconds:
    """Minus infinity where there is no time, and NaN where it cannot be read. No zone is UTC."""
    if (seconds := None if form and _is_text(column) else _by_arrow(column)) is not None:
        return np.where(np.isnan(seconds), -np.inf, seconds)
    try:
        texts = present(column)
    except pa.ArrowException:
        return np.full(len(column), np.nan)
    if not form and (seconds := _by_arrow(texts)) is not None:
        return np.where(np.isnan(seconds), -np.inf, seconds)
    encoded = pc.dictionary_encode(texts)
    distinct, forms = encoded.dictionary.to_pylist(), [form] if form else list(_FORMATS)
    parsed = np.full(len(distinct) + 1, np.nan)
    for at, text in enumerate(distinct):
        if at == _HOPELESS and np.isnan(parsed).all():
            break
        parsed[at] = _one(text, forms)
    parsed[-1] = -np.inf
    return parsed[encoded.indices.fill_null(-1).to_numpy()]


def _is_text(column: pa.Array) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def _by_arrow(column: pa.Array) -> Seconds | None:
    with suppress(pa.ArrowException):
        if not pa.types.is_temporal(column.type):
            return _from_epoch(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    for zone in (None, "UTC"):
        with suppress(pa.ArrowException):
            micros = column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
            return micros.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) / 1e6
    return None


def _from_epoch(numbers: Seconds) -> Seconds:
    sizes, units = zip(*_EPOCH_UNITS, strict=True)
    return numbers / np.select([numbers >= size for size in sizes], units, 1)


def _one(text: str, forms: list[str]) -> float:
    for at, form in enumerate(forms):
        with suppress(ValueError, re.error):
            moment = datetime.strptime(text, form)
            forms.insert(0, forms.pop(at))  # the next value is most likely written alike
            return _seconds(moment)
    with suppress(ValueError):
        return float(_from_epoch(np.array([float(text)]))[0])
    with suppress(ValueError):
        return _seconds(datetime.fromisoformat(text.removesuffix(" UTC")))
    return np.nan


def _seconds(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
