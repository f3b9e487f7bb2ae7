"""Ratings, weights and numeric features, from whatever type a file has them in."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from graem_dask._errors import InputError
from graem_dask._kernels.jit import Vector
from graem_dask._tables.faults import Faults

EMPTY_WORDS = ("", "na", "n/a", "nan", "null", "none", "\\n", "#n/a", "<na>")
_NUMBER = r"^[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|(?i:inf|infinity))$"
_SAMPLE = 1000
_THOUSANDS = r"^[+-]?[1-9][0-9]{0,2},[0-9]{3}$"
_GROUP_MARK = "[ '\u2019\u00a0\u2009\u202f]"
_SPACED = rf"^[+-]?[1-9][0-9]{{0,2}}({_GROUP_MARK}[0-9]{{3}})+([.,][0-9]+)?$"


def parse_numbers(column: pa.Array, role: str, faults: Faults, decimal: str | None) -> Vector:
    """Parse a column as float32, with NaN for values that are empty or are not numbers.

    Non-numbers and infinities go to `faults`. `decimal` is "comma", "point", or None to infer the
    mark, in which case an ambiguous value such as 1,234 is refused.
    """
    try:
        exact, is_text = as_floats(column, decimal)
    except pa.ArrowException:
        raise InputError(
            f"{faults.place(0)}: the {role} is of type {column.type}; store it as a number"
        ) from None

    def shown(row: int) -> str:
        return str(column[row].as_py()).strip()[:40]

    if is_text.any():
        texts = column.filter(is_text).cast(pa.string())
        doubtful = pc.index(pc.match_substring_regex(texts, _THOUSANDS), True).as_py()
        if doubtful >= 0:
            row = int(np.flatnonzero(is_text)[doubtful])
            raise InputError(
                f"{faults.place(row)}: in the {role} {shown(row)}, the comma may mark decimals or "
                "thousands; give --decimal comma or --decimal point"
            )
    if not decimal and (at := _find_thousands_point(column[:_SAMPLE])) is not None:
        faults.warnings.append(
            f"{faults.place(at)}: the {role} {shown(at)} is read as a fraction, but its point may "
            "mark thousands; give --decimal comma or --decimal point"
        )
    faults.add(is_text, lambda row: f"the {role} {shown(row)!r} is not a number")
    with np.errstate(over="ignore"):
        numbers = exact.astype(np.float32)
    faults.add(np.isinf(numbers), lambda row: f"the {role} {shown(row)} is infinite or beyond 3e38")
    return numbers


def matches_missing_code(
    column: pa.Array, codes: Sequence[str] | None, decimal: str | None
) -> NDArray[np.bool_] | None:
    """Return a mask of the values that equal one of the `--missing` codes, as text or as numbers.

    Returns None if there are no codes, or the column is nested.
    """
    if not codes or pa.types.is_nested(column.type):
        return None
    numbers, _ = as_floats(pa.array(codes), decimal)
    with np.errstate(over="ignore"):
        values = as_floats(column, decimal)[0].astype(np.float32)
        is_same_number = np.isin(values, numbers.astype(np.float32))
    texts = pc.utf8_trim_whitespace(column.cast(pa.string()))
    return is_same_number | np.asarray(pc.is_in(texts, pa.array(codes)))


def _find_thousands_point(column: pa.Array) -> int | None:
    """Return the first row whose point may be a thousands separator, as in 1.140; or None.

    Every value with a point must have that form, and another must be a three-digit integer. If such
    a value ends in 0, an integer of one to three digits is evidence enough.
    """
    if not pa.types.is_string(column.type):
        return None
    grouped = pc.match_substring_regex(column, _THOUSANDS.replace("},", r"}\."))
    is_doubtful = 0 < grouped.true_count == pc.match_substring(column, ".").true_count
    if not is_doubtful:
        return None
    digits = "{0,2}" if pc.ends_with(column.filter(grouped), "0").true_count else "{2}"
    has_whole = pc.match_substring_regex(column, f"^[1-9][0-9]{digits}$").true_count
    return int(pc.index(grouped, True).as_py()) if has_whole else None


def as_floats(
    column: pa.Array, decimal: str | None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return a column as float64, and a mask of the text that is not a number.

    Both that text and empty values become NaN.
    """
    if not (is_text_type(column.type) and decimal == "comma"):
        try:
            parsed = column.cast(pa.float64(), safe=False)
            return parsed.to_numpy(zero_copy_only=False), np.zeros(len(column), bool)
        except pa.ArrowException:
            pass
    texts = _with_decimal_points(present(column), decimal)
    bad = pc.invert(pc.match_substring_regex(texts, _NUMBER)).fill_null(False)
    parsed = pc.if_else(bad, None, texts).cast(pa.float64())
    return parsed.to_numpy(zero_copy_only=False), bad.to_numpy(zero_copy_only=False)


def is_text_type(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def present(column: pa.Array) -> pa.Array:
    """Return a column as trimmed text, with null for blanks and for words such as NA and null."""
    trimmed = pc.utf8_trim_whitespace(column.cast(pa.string()))
    return pc.if_else(pc.is_in(pc.utf8_lower(trimmed), pa.array(EMPTY_WORDS)), None, trimmed)


def _with_decimal_points(texts: pa.Array, decimal: str | None) -> pa.Array:
    """Rewrite numeric text with no thousands separators, and with a point as the decimal mark."""
    if (is_spaced := pc.match_substring_regex(texts, _SPACED)).true_count:
        texts = pc.if_else(is_spaced, pc.replace_substring_regex(texts, _GROUP_MARK, ""), texts)
    if decimal:
        thousands, mark = (",", ".") if decimal == "point" else (".", ",")
        grouped = rf"^[+-]?[1-9][0-9]{{0,2}}([{thousands}][0-9]{{3}})+([{mark}][0-9]*)?$"
        bare = pc.replace_substring(texts, thousands, "")
        texts = pc.if_else(pc.match_substring_regex(texts, grouped), bare, texts)
    if decimal == "comma" or (not decimal and _has_decimal_commas(texts)):
        return pc.replace_substring(texts, ",", ".")
    return texts


def _has_decimal_commas(texts: pa.Array) -> bool:
    """Whether no value has a point, and some value has a comma that cannot mark thousands."""
    commas = pc.match_substring(texts, ",").true_count
    doubtful = pc.match_substring_regex(texts, _THOUSANDS).true_count
    return commas > doubtful and not pc.match_substring(texts, ".").true_count


def is_number(text: str) -> bool:
    return bool(re.fullmatch(r"\s*[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?\s*", text))


def is_fraction(text: str) -> bool:
    """Whether the text is a number that is not whole."""
    return is_number(text) and float(text.strip().replace(",", ".")) % 1 > 0


def is_empty(text: str) -> bool:
    return text.strip().lower() in EMPTY_WORDS


def is_number_or_empty(text: str) -> bool:
    return is_number(text) or is_empty(text)
