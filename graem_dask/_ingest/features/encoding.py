"""Turns columns of any kind into points, whose Euclidean distance says how unlike two nodes are.

Each column counts about alike: two unrelated values are a squared distance of 2 apart.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.keys import stream, uniform
from graem_dask._tables.ids import node_keys
from graem_dask._tables.numbers import as_floats, present
from graem_dask._tables.times import parse_times

_MOST_LEVELS, _PROJECTED = 256, 64  # more levels than that are projected to these few dimensions
_MOSTLY = 0.9
_FEW_ROWS = 20  # too few to tell a category from free text
_FARTHEST = 5  # standard deviations
_UNKNOWN_MARKS = pa.array(["?", "-", "."])
_AMOUNT = r"^[^\pL0-9]{0,2}[0-9][0-9., ]*[^\pL0-9]{0,2}$"
_CODE_NAMES = r"(?i:zip|postal|postcode|(^|[\W_])(id|code)$)|[a-z](Id|ID|Code)$"


@dataclass(frozen=True)
class Encoded:
    kind: str  # what the column was taken for, or why it is not used
    points: Matrix | None = None
    has_value: NDArray[np.bool_] | None = None
    doubt: str | None = None


def encode(name: str, column: pa.Array, kind: str, decimal: str | None) -> Encoded:
    """`kind` is number, category or multi; or empty, to be found from the values."""
    if pa.types.is_floating(column.type) and kind in ("", "number"):
        return _numbers(column.to_numpy(zero_copy_only=False), "number")
    texts = present(column)
    if not (filled := len(texts) - texts.null_count):
        return Encoded("unused: empty")
    is_code = (
        re.search(_CODE_NAMES, name) or pc.match_substring_regex(texts, "^0[0-9]+$").true_count
    )
    if kind == "number" or not (kind or is_code):
        numbers, is_text = as_floats(
            pc.if_else(pc.is_in(texts, _UNKNOWN_MARKS), None, texts), decimal
        )
        if kind or is_text.sum() <= (1 - _MOSTLY) * filled:
            doubt = None
            if is_text.any():
                example = texts[int(is_text.argmax())].as_py()[:40]
                doubt = f"{is_text.sum():,} text(s) such as {example!r} count as missing numbers"
            return _numbers(numbers, "number", doubt)
        if pc.match_substring_regex(texts, "[0-9]{4}").true_count >= _MOSTLY * filled:
            readings = [parse_times(texts, form) for form in (None, "%m/%d/%Y", "%d/%m/%Y")]
            _, month_first, day_first = counts = [np.isfinite(times).sum() for times in readings]
            if max(counts) >= _MOSTLY * filled:
                doubt = "01/02 is taken for 2 January" if month_first == day_first > 0 else None
                return _numbers(readings[int(np.argmax(counts))], "date", doubt)
    separator = None if kind == "category" else _separator(texts, must=kind == "multi")
    encoded = _levels(texts, separator, is_asked=bool(kind))
    if (
        not (kind or is_code or separator == "|")
        and pc.match_substring_regex(texts, _AMOUNT).true_count >= _MOSTLY * filled
    ):
        example = texts.drop_null()[0].as_py()
        doubt = (
            f"values such as {example!r} are not read as numbers; remove units, or give --decimal"
        )
        return replace(encoded, doubt=doubt)
    return encoded


def _numbers(values: NDArray[np.float64], kind: str, doubt: str | None = None) -> Encoded:
    """A missing value stands at the mean. Flags stay 0 or 1, or a rare one would outweigh all."""
    known = np.isfinite(values)
    if not known.any():
        return Encoded("unused: empty", doubt=doubt)
    if values[known].min() == values[known].max():
        return Encoded("unused: constant")
    is_flag = np.isin(values[known], (0, 1)).all()
    scaled = values[known].astype(np.float64) / abs(values[known]).max()
    points = np.zeros((len(values), 1), np.float32)
    standard = (scaled - scaled.mean()) / (1 if is_flag else scaled.std())
    points[known, 0] = standard.clip(-_FARTHEST, _FARTHEST)
    return Encoded("flag" if is_flag else kind, points, known, doubt)


def _separator(texts: pa.Array, must: bool) -> str | None:
    """A comma or a semicolon joins values only if that explains the column with far fewer."""
    distinct = pc.unique(texts).drop_null()
    for separator in "|;,":
        if pc.match_substring(distinct, separator).true_count:
            parts = pc.utf8_trim_whitespace(pc.split_pattern(distinct, separator).flatten())
            if separator == "|" or must or len(pc.unique(parts)) < len(distinct):
                return separator
    return "|" if must else None


def _levels(texts: pa.Array, separator: str | None, is_asked: bool) -> Encoded:
    """Each row's values, as a vector of length 1. Having none is a value of its own."""
    if separator:
        lists = pc.split_pattern(texts.fill_null(""), separator)
        rows, values = pc.list_parent_indices(lists).to_numpy(), lists.flatten()
        values = pc.utf8_trim(values, " \t[]'\"")  # a list may be written as Python prints it
    else:
        rows, values = np.arange(len(texts)), texts.fill_null("")
    encoded = pc.dictionary_encode(values)
    codes, levels = encoded.indices.to_numpy(), encoded.dictionary
    has_value = texts.is_valid().to_numpy(zero_copy_only=False)
    shared = np.bincount(codes)[codes] > 1
    if len(levels) == 1:
        return Encoded("unused: constant")
    share = shared[has_value[rows]].mean()
    if not is_asked and (share < 0.5 if len(texts) > _FEW_ROWS else not share):
        return Encoded("unused: nearly every value differs")
    hot = (sp.csr_array((np.ones(len(rows)), (rows, codes)), (len(texts), len(levels))) > 0).astype(
        np.float32
    )
    if len(levels) <= _MOST_LEVELS:
        points = hot.toarray()
    else:
        points = hot @ uniform(node_keys(levels), _PROJECTED, stream(0, "levels"))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return Encoded("multi" if separator else "category", points, has_value)
