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

from graem_dask._ids.arrays import look_alikes, node_keys
from graem_dask._kernels.dense import unit_rows
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.keys import stream, uniform
from graem_dask._tables.numbers import as_floats, present
from graem_dask._tables.times import parse_times

_MOST_LEVELS, _PROJECTED = 256, 64  # more levels than that are projected to these few dimensions
_NEARLY_ALL = 0.9
_MOST_WORDS = 1000
_FEW_ROWS = 20  # too few to tell a category from free text
_CLIP_AT = 5  # standard deviations
_UNKNOWN_MARKS = pa.array(["?", "-", "."])
_AMOUNT = r"^[^\pL0-9]{0,2}[0-9][0-9., ]*[^\pL0-9]{0,2}$"
_CODE_NAMES = r"(?i:zip|postal|postcode|(^|[\W_])(id|code)$)|[a-z](Id|ID|Code)$"


@dataclass(frozen=True)
class EncodedColumn:
    """One feature column as a row of numbers for each node. `points` is None if it is unused."""

    kind: str  # what the column was taken for, or why it is not used
    points: Matrix | None = None
    has_value: NDArray[np.bool_] | None = None
    doubt: str | None = None  # a warning for the user


def encode(name: str, column: pa.Array, kind: str, decimal: str | None) -> EncodedColumn:
    """Encode one feature column as standardised numbers, dates, or one-hot or multi-hot vectors.

    `kind` is "number", "category" or "multi"; or empty, to infer it from the name and the values.
    """
    if pa.types.is_floating(column.type) and kind in ("", "number"):
        return _encode_numbers(column.to_numpy(zero_copy_only=False), "number")
    texts = present(column)
    if not (filled := len(texts) - texts.null_count):
        return EncodedColumn("unused: empty")
    is_code = re.search(_CODE_NAMES, name) or _count_matches(texts, "^0[0-9]+$")
    non_numbers, is_half_numbers = None, False
    if kind == "number" or not (kind or is_code):
        known = pc.if_else(pc.is_in(texts, _UNKNOWN_MARKS), None, texts)
        numbers, is_text = as_floats(known, decimal)
        if (is_bad := is_text | np.isinf(numbers)).any():
            example = texts[int(is_bad.argmax())].as_py()[:40]
            non_numbers = f"{is_bad.sum():,} value(s) such as {example!r}"
        if kind or is_text.sum() <= (1 - _NEARLY_ALL) * filled:
            doubt = non_numbers and f"{non_numbers} count as missing numbers"
            return _encode_numbers(numbers, "number", doubt)
        is_half_numbers = 2 * is_text.sum() < filled
        if _count_matches(texts, "[0-9]{4}") >= _NEARLY_ALL * filled:
            readings = [parse_times(texts, form) for form in (None, "%m/%d/%Y", "%d/%m/%Y")]
            _, month_first, day_first = counts = [np.isfinite(times).sum() for times in readings]
            if max(counts) >= _NEARLY_ALL * filled:
                is_ambiguous = counts[0] < month_first == day_first
                doubt = "01/02 is taken for 2 January" if is_ambiguous else None
                return _encode_numbers(readings[int(np.argmax(counts))], "date", doubt)
    separator = None if kind == "category" else _separator(texts, required=kind == "multi")
    encoded = _encode_categories(texts, separator, is_declared=bool(kind))
    may_be_amounts = not (kind or is_code or separator == "|")
    if may_be_amounts and _count_matches(texts, _AMOUNT) >= _NEARLY_ALL * filled:
        example = texts[int(as_floats(texts, decimal)[1].argmax())].as_py()
        doubt = (
            f"values such as {example!r} are not read as numbers; remove units, or give --decimal"
        )
        return replace(encoded, doubt=doubt)
    if is_half_numbers and encoded.points is None:
        return replace(encoded, doubt=f"{non_numbers} are no numbers, so the column is not used")
    return encoded


def _count_matches(texts: pa.Array, pattern: str) -> int:
    return pc.match_substring_regex(texts, pattern).true_count


def _encode_numbers(
    values: NDArray[np.float64], kind: str, doubt: str | None = None
) -> EncodedColumn:
    """Standardise a numeric column, clip outliers, and impute the mean for missing values.

    A 0/1 flag is centred but not scaled, or a rare one would outweigh every other column.
    """
    known = np.isfinite(values)
    if not known.any():
        return EncodedColumn("unused: empty", doubt=doubt)
    if values[known].min() == values[known].max():
        return EncodedColumn("unused: constant")
    is_flag = np.isin(values[known], (0, 1)).all()
    scaled = values[known].astype(np.float64) / abs(values[known]).max()
    points = np.zeros((len(values), 1), np.float32)
    standard = (scaled - scaled.mean()) / (1 if is_flag else scaled.std())
    points[known, 0] = standard.clip(-_CLIP_AT, _CLIP_AT)
    return EncodedColumn("flag" if is_flag else kind, points, known, doubt)


def _separator(texts: pa.Array, required: bool) -> str | None:
    """Return the character that separates several labels in a cell, or None if there is none.

    A bar always counts. A comma or a semicolon counts only if splitting on it leaves fewer distinct
    values. With `required`, the column is known to hold lists, and some separator is returned.
    """
    distinct = pc.unique(texts).drop_null()
    for separator in "|;,":
        if pc.match_substring(distinct, separator).true_count:
            parts = pc.utf8_trim_whitespace(pc.split_pattern(distinct, separator).flatten())
            if separator == "|" or required or len(pc.unique(parts)) < len(distinct):
                return separator
    if pc.match_substring(distinct, " ").true_count and (required or _are_words(distinct)):
        return " "
    return "|" if required else None


def _are_words(distinct: pa.Array) -> bool:
    """Whether these values are space-separated lists of labels, unlike names such as `New York`.

    They are if a small vocabulary makes up all values, and most words also occur alone.
    """
    joined = pc.utf8_split_whitespace(distinct.filter(pc.match_substring(distinct, " "))).flatten()
    words = pc.unique(pc.utf8_split_whitespace(distinct).flatten())
    is_alone = pc.is_in(joined, distinct)
    lone_words = pc.unique(joined.filter(is_alone))
    stand_alone = len(lone_words) > 1 and 2 * is_alone.true_count >= len(joined)
    return len(words) <= min(len(distinct), _MOST_WORDS) and stand_alone


def _encode_categories(texts: pa.Array, separator: str | None, is_declared: bool) -> EncodedColumn:
    """One-hot encode a column, or multi-hot with a `separator`, as vectors of length 1.

    A missing value is a category of its own. A constant column is not used; nor, unless its kind is
    declared, is one whose values are mostly unique.
    """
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
        return EncodedColumn("unused: constant")
    share = shared[has_value[rows]].mean()
    if not is_declared and (share < 0.5 if len(texts) > _FEW_ROWS else not share):
        return EncodedColumn("unused: nearly every value differs")
    multi_hot = sp.csr_array((np.ones(len(rows)), (rows, codes)), (len(texts), len(levels))) > 0
    doubt = None
    if len(alike := look_alikes(levels)):
        doubt = f"{' and '.join(map(ascii, alike.to_pylist()))} look alike but are kept apart"
    kind = {None: "category", " ": "multi, by spaces"}.get(separator, "multi")
    return EncodedColumn(kind, _unit_vectors(multi_hot, levels), has_value, doubt)


def encode_tags(
    rows: Indices, tags: pa.Array, values: NDArray[np.float64], nodes: int, has_values: bool
) -> EncodedColumn:
    """Turn (row, tag, value) triples into a unit vector for each node. An absent tag is 0."""
    encoded, is_used = pc.dictionary_encode(tags), np.isfinite(values) & np.asarray(tags.is_valid())
    codes, levels = encoded.indices.fill_null(0).to_numpy(), encoded.dictionary
    scaled = values[is_used] / abs(values[is_used]).max(initial=1e-300)
    vectors = sp.csr_array((scaled, (rows[is_used], codes[is_used])), (nodes, max(1, len(levels))))
    if not (has_value := abs(vectors).sum(axis=1) > 0).any():
        return EncodedColumn("unused: empty")
    kind = "tags with values, in long form" if has_values else "tags, in long form"
    return EncodedColumn(kind, _unit_vectors(vectors, levels), has_value)


def _unit_vectors(vectors: sp.csr_array, levels: pa.Array) -> Matrix:
    """Return the rows dense and at length 1, randomly projected if there are many categories."""
    vectors = vectors.astype(np.float32)
    if len(levels) <= _MOST_LEVELS:
        points = vectors.toarray()
    else:
        points = vectors @ uniform(node_keys(levels), _PROJECTED, stream(0, "levels"))
    return unit_rows(points)


def is_label(name: str, texts: pa.Array) -> bool:
    """Whether a column holds labels: its name suggests so, or over a tenth of it is not numbers."""
    has_label_name = bool(re.search(_CODE_NAMES + "|(?i:tag|genre)", name))
    return has_label_name or as_floats(texts, None)[1].mean() > 1 - _NEARLY_ALL
