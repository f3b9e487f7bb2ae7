"""Ratings and weights, from whatever type a file has them in."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._errors import InputError
from graem_dask._kernels.jit import Vector

EMPTY_WORDS = ("", "na", "n/a", "nan", "null", "none", "\\n", "#n/a", "<na>")
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_THOUSANDS = r"^[+-]?[1-9][0-9]{0,2},[0-9]{3}$"


def parse_numbers(column: pa.Array, role: str, place: Callable[[int], str]) -> Vector:
    """Return float32 values, with NaN for those that are empty."""
    try:
        parsed = column.cast(pa.float64(), safe=False)
    except pa.ArrowException:
        parsed = _parse_untidy(column, role, place)
    with np.errstate(over="ignore"):
        numbers = parsed.to_numpy(zero_copy_only=False).astype(np.float32)
    if np.isinf(numbers).any():
        row = int(np.isinf(numbers).argmax())
        raise InputError(
            f"{place(row)}: the {role} {column[row].as_py()} is infinite or beyond 3e38; mend or "
            "remove the row"
        )
    return numbers


def _parse_untidy(column: pa.Array, role: str, place: Callable[[int], str]) -> pa.Array:
    try:
        trimmed = pc.utf8_trim_whitespace(column.cast(pa.string()))
    except pa.ArrowException:
        raise InputError(
            f"{place(0)}: the {role} is of type {column.type}; store it as a number"
        ) from None
    present = pc.if_else(pc.is_in(pc.utf8_lower(trimmed), pa.array(EMPTY_WORDS)), None, trimmed)
    if _has_decimal_commas(present):
        present = pc.replace_substring(present, ",", ".")
    row = pc.index(pc.match_substring_regex(present, _NUMBER), False).as_py()
    if row >= 0 and re.match(_THOUSANDS, present[row].as_py()):
        raise InputError(
            f"{place(row)}: in the {role} {present[row].as_py()}, the comma may mark decimals or "
            "thousands; write numbers like 1234.5"
        )
    if row >= 0:
        raise InputError(
            f"{place(row)}: the {role} {present[row].as_py()[:40]!r} is not a number; write it "
            "like 3.5, or remove the row"
        )
    return present.cast(pa.float64())


def _has_decimal_commas(texts: pa.Array) -> bool:
    """No value has a point, and some value has a comma that cannot mark thousands."""
    commas = pc.match_substring(texts, ",").true_count
    doubtful = pc.match_substring_regex(texts, _THOUSANDS).true_count
    return commas > doubtful and not pc.match_substring(texts, ".").true_count
