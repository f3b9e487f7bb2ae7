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

from graem_dask._kernels.dense import unit_rows
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.keys import stream, uniform
from graem_dask._tables.ids import look_alikes, node_keys
from graem_dask._tables.numbers import as_floats, present
from graem_dask._tables.times import parse_times

_MOST_LEVELS, _PROJECTED = 256, 64  # more levels than that are projected to these few dimensions
_MOSTLY = 0.9
_MOST_WORDS = 1000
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
    stray, is_half_numbers = None, False
    if kind == "number" or not (kind or is_code):
        numbers, is_text = as_floats(
            pc.if_else(pc.is_in(texts, _UNKNOWN_MARKS), None, texts), decimal
        )
        if (is_bad := is_text | np.isinf(numbers)).any():
            example = texts[int(is_bad.argmax())].as_py()[:40]
            stray = f"{is_bad.sum():,} value(s) such as {example!r}"
        if kind or is_text.sum() <= (1 - _MOSTLY) * filled:
            return _numbers(numbers, "number", stray and f"{stray} count as missing numbers")
        is_half_numbers = 2 * is_text.sum() < filled
        if pc.match_substring_regex(texts, "[0-9]{4}").true_count >= _MOSTLY * filled:
            readings = [parse_times(texts, form) for form in (None, "%m/%d/%Y", "%d/%m/%Y")]
            _, month_first, day_first = counts = [np.isfinite(times).sum() for times in readings]
            if max(counts) >= _MOSTLY * filled:
                doubt = (
                    "01/02 is taken for 2 January" if counts[0] < month_first == day_first else None
                )
                return _numbers(readings[int(np.argmax(counts))], "date", doubt)
    separator = None if kind == "category" else _separator(texts, must=kind == "multi")
    encoded = _levels(texts, separator, is_asked=bool(kind))
    if (
        not (kind or is_code or separator == "|")
        and pc.match_substring_regex(texts, _AMOUNT).true_count >= _MOSTLY * filled
    ):
        example = texts[int(as_floats(texts, decimal)[1].argmax())].as_py()
        doubt = (
            f"values such as {example!r} are not read as numbers; remove units, or give --decimal"
        )
        return replace(encoded, doubt=doubt)
    if is_half_numbers and encoded.points is None:
        return replace(encoded, doubt=f"{stray} are no numbers, so the column is not used")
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
    if pc.match_substring(distinct, " ").true_count and (must or _are_words(distinct)):
        return " "
    return "|" if must else None


def _are_words(distinct: pa.Array) -> bool:
    """Few words make up all values, and most of them also stand alone. So `New York` is one."""
    joined = pc.utf8_split_whitespace(distinct.filter(pc.match_substring(distinct, " "))).flatten()
    words = pc.unique(pc.utf8_split_whitespace(distinct).flatten())
    is_alone = pc.is_in(joined, distinct)
    stand_alone = len(pc.unique(joined.filter(is_alone))) > 1 and 2 * is_alone.true_count >= len(
        joined
    )
    return len(words) <= min(len(distinct), _MOST_WORDS) and stand_alone


def _levels(texts: pa.Array, separator: str | None, is_asked: bool) -> Encoded:
    """Each row's values, as a vector of length 1. Having none is a value of its own."""
    if separator:
        pattern = r"\s+" if separator == " " else re.escape(separator)
        lists = pc.split_pattern_regex(texts.fill_null(""), pattern)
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
    hot = sp.csr_array((np.ones(len(rows)), (rows, codes)), (len(texts), len(levels))) > 0
    doubt = None
    if len(alike := look_alikes(levels)):
        doubt = f"{' and '.join(map(ascii, alike.to_pylist()))} look alike but are kept apart"
    kind = {None: "category", " ": "multi, by spaces"}.get(separator, "multi")
    return Encoded(kind, _directions(hot, levels), has_value, doubt)


def encode_tags(
    rows: Indices, tags: pa.Array, values: NDArray[np.float64], nodes: int, has_values: bool
) -> Encoded:
    """A vector for each node, from a value for each of its tags. A tag that it lacks is 0."""
    encoded, is_used = pc.dictionary_encode(tags), np.isfinite(values) & np.asarray(tags.is_valid())
    codes, levels = encoded.indices.fill_null(0).to_numpy(), encoded.dictionary
    scaled = values[is_used] / abs(values[is_used]).max(initial=1e-300)
    vectors = sp.csr_array((scaled, (rows[is_used], codes[is_used])), (nodes, max(1, len(levels))))
    if not (has_value := abs(vectors).sum(axis=1) > 0).any():
        return Encoded("unused: empty")
    kind = "tags with values, in long form" if has_values else "tags, in long form"
    return Encoded(kind, _directions(vectors, levels), has_value)


def _directions(vectors: sp.csr_array, levels: pa.Array) -> Matrix:
    """Each row at length 1."""
    vectors = vectors.astype(np.float32)
    if len(levels) <= _MOST_LEVELS:
        points = vectors.toarray()
    else:
        points = vectors @ uniform(node_keys(levels), _PROJECTED, stream(0, "levels"))
    return unit_rows(points)


def is_label(name: str, texts: pa.Array) -> bool:
    """Whether a column of text, or of numbers by its name, holds labels."""
    return (
        bool(re.search(_CODE_NAMES + "|(?i:tag|genre)", name))
        or as_floats(texts, None)[1].mean() > 1 - _MOSTLY
    )
