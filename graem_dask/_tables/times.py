"""Parses timestamps into Unix seconds, for time decay and to pick the latest of a repeated pair."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from graem_dask._tables.numbers import is_text_type, present

Seconds = NDArray[np.float64]

# 01/02/2024 is left out: it is January in one country, and February in the next.
_FORMATS = [
    day + clock
    for day in ("%Y/%m/%d", "%d.%m.%Y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y")
    for clock in ("", " %H:%M:%S", " %H:%M")
]
# The least Unix time that is taken for nano-, micro- or milliseconds, and those units per second.
_EPOCH_UNITS = ((1e17, 1e9), (1e14, 1e6), (1e11, 1e3))
_GIVE_UP_AFTER = 1000  # distinct values; if so many all fail to parse, the rest are not tried


def looks_like_time(texts: list[str]) -> bool:
    """Whether there are non-blank values, and all look like Unix times or dates."""
    pattern = r"\s*([1-9][0-9]{8,18}(\.[0-9]*)?\s*$|[0-9]{4}-[0-9]{2}-|[0-9]{2}\.[0-9]{2}\.)"
    filled = [text for text in texts if text.strip()]
    return bool(filled) and all(re.match(pattern, text) for text in filled)


def parse_times(column: pa.Array, form: str | None = None) -> Seconds:
    """Return a column as Unix seconds: minus infinity where empty, and NaN where unreadable.

    `form` is a `strptime` format for text. A time with no zone is taken as UTC.
    """
    needs_format = form and is_text_type(column.type)
    if not needs_format and (seconds := _cast_to_seconds(column)) is not None:
        return np.where(np.isnan(seconds), -np.inf, seconds)
    try:
        texts = present(column)
    except pa.ArrowException:
        return np.full(len(column), np.nan)
    if not form and (seconds := _cast_to_seconds(texts)) is not None:
        return np.where(np.isnan(seconds), -np.inf, seconds)
    encoded = pc.dictionary_encode(texts)
    distinct, forms = encoded.dictionary.to_pylist(), [form] if form else list(_FORMATS)
    parsed = np.full(len(distinct) + 1, np.nan)
    for at, text in enumerate(distinct):
        if at == _GIVE_UP_AFTER and np.isnan(parsed).all():
            break
        parsed[at] = _parse_time(text, forms)
    parsed[-1] = -np.inf
    return parsed[encoded.indices.fill_null(-1).to_numpy()]


def _cast_to_seconds(column: pa.Array) -> Seconds | None:
    """Cast numbers, timestamps or ISO text to Unix seconds with Arrow; None if that fails."""
    with suppress(pa.ArrowException):
        if not pa.types.is_temporal(column.type):
            numbers = column.cast(pa.float64(), safe=False)
            return _epoch_to_seconds(numbers.to_numpy(zero_copy_only=False))
    for zone in (None, "UTC"):
        with suppress(pa.ArrowException):
            micros = column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
            return micros.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) / 1e6
    return None


def _epoch_to_seconds(numbers: Seconds) -> Seconds:
    """Scale Unix times to seconds, inferring each one's unit (s, ms, us or ns) from its size."""
    sizes, units = zip(*_EPOCH_UNITS, strict=True)
    return numbers / np.select([numbers >= size for size in sizes], units, 1)


def _parse_time(text: str, forms: list[str]) -> float:
    """Parse one text to Unix seconds: by `forms`, as a Unix time, or as ISO 8601; else NaN.

    The format that matches is moved to the front of `forms`.
    """
    for at, form in enumerate(forms):
        with suppress(ValueError, re.error):
            moment = datetime.strptime(text, form)
            forms.insert(0, forms.pop(at))  # the next value is most likely written alike
            return _unix_seconds(moment)
    with suppress(ValueError):
        return float(_epoch_to_seconds(np.array([float(text)]))[0])
    with suppress(ValueError):
        return _unix_seconds(datetime.fromisoformat(text.removesuffix(" UTC")))
    return np.nan


def _unix_seconds(moment: datetime) -> float:
    """Return the Unix time of `moment`, taking it as UTC if it has no zone."""
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
