"""Recognises columns of times, and parses them into Unix seconds."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._tables.numbers import is_text_type, present
from graem_dask._timeline import Seconds

# 01/02/2024 is left out: it is January in one country, and February in the next.
_FORMATS = [
    day + clock
    for day in ("%Y/%m/%d", "%d.%m.%Y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y")
    for clock in ("", " %H:%M:%S", " %H:%M")
]
# The least Unix time that is taken for nano-, micro- or milliseconds, and those units per second.
_EPOCH_UNITS = ((1e17, 1e9), (1e14, 1e6), (1e11, 1e3))
_DATE = (
    r"[0-9]{4}[-/][0-9]{2}[-/]|[0-9]{2}\.[0-9]{2}\.|[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}"
    r"|([0-9]{1,2}[- ][A-Z][a-z]{2}[- ]|[A-Z][a-z]{2} [0-9]{1,2}, )[0-9]{4}"
)
_DAY = "(19[7-9]|20[0-9])[0-9](0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])"
_LONG_NUMBER = r"[1-9][0-9]{8,18}(\.[0-9]*)?$"
_OF_OUR_TIME = r"([89]|1[0-8])[0-9]{8}([0-9]{3}){0,3}(\.[0-9]*)?$"
_GIVE_UP_AFTER = 1000  # distinct values; if so many all fail to parse, the rest are not tried


def looks_like_time(texts: list[str]) -> bool:
    """Whether there are non-blank values, and all look like Unix times or dates."""
    filled = [text.strip() for text in texts if text.strip()]
    return bool(filled) and all(re.match(f"{_DATE}|{_LONG_NUMBER}|{_DAY}$", t) for t in filled)


def is_plausible_time(texts: list[str]) -> bool:
    """Whether all are dates, or Unix times from 1995 to 2030. Many long ids are neither."""
    return all(re.match(f"{_DATE}|{_DAY}([0-9]{{2}}){{0,3}}$|{_OF_OUR_TIME}", t) for t in texts)


def parse_times(column: pa.Array, form: str | None = None) -> Seconds:
    """Return a column as Unix seconds: minus infinity where empty, and NaN where unreadable.

    `form` is a `strptime` format for text. A time with no zone is taken as UTC.
    """
    needs_format = form and (is_text_type(column.type) or pa.types.is_integer(column.type))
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
            numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return _numbers_to_seconds(numbers)
    for zone in (None, "UTC"):
        with suppress(pa.ArrowException):
            micros = column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
            return micros.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) / 1e6
    return None


def _numbers_to_seconds(numbers: Seconds) -> Seconds:
    dates = _compact_to_seconds(numbers)
    return _epoch_to_seconds(numbers) if dates is None else dates


def _compact_to_seconds(numbers: Seconds) -> Seconds | None:
    """Read numbers such as 20240105 or 20240105093000, if all are such dates and are as long. As
    Unix times they would lie in the 1970s, or far ahead."""
    is_given = np.isfinite(numbers) & (numbers > 0)  # 0 and -1 often stand for no date
    first = numbers[is_given.argmax()] if len(numbers) else 0
    if not (compact := re.fullmatch(f"{_DAY}(([0-9]{{2}}){{0,3}}|[0-9]{{9}})", f"{first:.0f}")):
        return None
    padded = numbers[is_given] * 10.0 ** (14 - len(compact[0]))
    days, clock = np.divmod(padded.clip(0, 1e15).astype(np.int64), 10**6)
    (year, month, day), (hour, minute, second) = (
        (n // 10**4, n // 100 % 100, n % 100) for n in (days, clock)
    )
    limits = (
        (year - 1970, 130),
        (month - 1, 12),
        (day - 1, 31),
        (hour, 24),
        (minute, 60),
        (second, 61),
    )
    if any(part.min() < 0 or part.max() >= stop for part, stop in limits):
        return None
    months, seconds = (12 * (year - 1970) + month - 1).astype("datetime64[M]"), numbers.copy()
    days = months.astype("datetime64[D]").astype(np.int64) + day - 1
    seconds[is_given] = ((24 * days + hour) * 60 + minute) * 60 + second
    return seconds


def _epoch_to_seconds(numbers: Seconds) -> Seconds:
    """Scale Unix times to seconds, inferring each one's unit (s, ms, us or ns) from its size."""
    sizes, units = zip(*_EPOCH_UNITS, strict=True)
    return numbers / np.select([numbers >= size for size in sizes], units, 1)


def _parse_time(text: str, forms: list[str]) -> float:
    """Parse one text to Unix seconds: by `forms`, as a number, or as ISO 8601; else NaN.

    The format that matches is moved to the front of `forms`.
    """
    for at, form in enumerate(forms):
        with suppress(ValueError, re.error):
            moment = datetime.strptime(text, form)
            forms.insert(0, forms.pop(at))  # the next value is most likely written alike
            return _unix_seconds(moment)
    with suppress(ValueError):
        return float(_numbers_to_seconds(np.array([float(text)]))[0])
    with suppress(ValueError):
        return _unix_seconds(datetime.fromisoformat(text.removesuffix(" UTC")))
    return np.nan


def _unix_seconds(moment: datetime) -> float:
    """Return the Unix time of `moment`, taking it as UTC if it has no zone."""
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
