"""Kinds of event, such as views and purchases: their column, their weights, and dislikes."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from graem_dask._ids.arrays import IdColumn
from graem_dask._kernels.jit import Indices, Vector
from graem_dask._settings.data import OTHER_KINDS
from graem_dask._tables.faults import Faults
from graem_dask._tables.id_columns import encode_ids
from graem_dask._tables.kinds import Reading, normalise_name
from graem_dask._tables.profile import MOST_WORDS, Holds, Profile, fixed_by

# The number of a row whose kind is a dislike, and of one whose own number was negative.
DISLIKE, NEGATIVE = np.float32(-2), np.float32(-1)
MOST_KINDS = 100  # that are counted apart
_NAME = r"(event|action|behaviou?r|interaction|activity|feedback)(type|name|kind)?|type|kind|verb"
_USUAL_KIND = (
    r"view|click|cart|basket|buy|purchas|order|transaction|checkout|return|refund|like|fav|wish"
    r"|share|skip|^(pv|play|watch|impression)"
)


def is_kinds_name(name: str, strictly: bool = False) -> bool:
    """Whether a column's name suggests kinds of event. `strictly`, even if it holds numbers."""
    simple = normalise_name(name)
    return bool(re.fullmatch(_NAME, simple) and (not strictly or re.search(".type$", simple)))


def fitted_kinds_column(columns: list[Profile], reading: Reading) -> Profile | None:
    """Return the column that a fit had its kinds in. With no header, its values must agree."""
    named = reading.settings.kind_weights.keys()
    same = (column for column in columns if column.name == reading.fitted_kinds)
    return next((c for c in same if c.header or named & {*map(str.lower, c.counts)}), None)


def likely_kinds_column(
    spare: list[Profile], ids: dict[str, Profile], reading: Reading
) -> Profile | None:
    """Return the spare column that most looks like kinds of event, by its words and its name. Any
    few words will do for a warning, but not for weights."""
    named = {kind for kind in reading.settings.kind_weights if not kind.isdecimal()}

    def signs(column: Profile) -> tuple[bool, ...]:
        words = {*map(str.lower, column.counts)}
        if len(words) > MOST_WORDS or column.holds in (Holds.TIMES, Holds.NUMBERS, Holds.LISTS):
            return ()
        is_free = not fixed_by(column, ids)
        are_usual = 2 * sum(bool(re.search(_USUAL_KIND, word)) for word in words) > len(words)
        are_few = (
            column.holds == Holds.WORDS and len(words) > 1 and not reading.settings.event_weight
        )
        are_few &= not any(end.holds in (Holds.ROW_NUMBERS, Holds.TIMES) for end in ids.values())
        return (
            bool(words & named),
            are_usual,
            is_kinds_name(column.name) and is_free,
            are_few and is_free,
        )

    best = max(spare, key=signs, default=None)
    return best if best and any(signs(best)) else None


def encode_kinds(column: pa.Array, faults: Faults) -> IdColumn:
    """Dictionary-encode kinds of event, which may be words, codes or booleans."""
    is_plain = pa.types.is_floating(column.type) or pa.types.is_boolean(column.type)
    return encode_ids(column.cast(pa.string()) if is_plain else column, "event", faults)


def weigh_kinds(kinds: IdColumn, weights: dict[str, float]) -> tuple[Vector | None, Counter[str]]:
    """Return each row's weight if any are given, and how many rows each kind has. Case is ignored,
    and the kind of a row that has none is the empty text."""
    names = ["", *(str(kind).lower() for kind in kinds.ids.to_pylist())]
    counts, other = Counter[str](), weights.get(OTHER_KINDS, 1)
    for name, count in zip(names, np.bincount(kinds.codes + 1).tolist(), strict=False):
        is_apart = len(counts) < MOST_KINDS or name in counts or name in weights
        counts[name if is_apart else OTHER_KINDS] += count
    by_code = np.array([weights.get(name, other) for name in names], np.float32)
    return by_code[kinds.codes + 1] if weights else None, +counts


def events_and_dislikes(
    users: Indices, items: Indices, numbers: Vector
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return masks of the rows that count as events, and of those that make their pair disliked.

    A dislike cancels its pair's events, such as the view before it. A negative number, such as one
    returned piece of six, is a dislike only if the pair has no event.
    """
    pairs = users.astype(np.int64) << 32 | items
    is_event = (numbers > 0) & ~np.isin(pairs, pairs[numbers == DISLIKE])
    is_disliked = numbers < 0
    is_disliked[is_disliked] = ~np.isin(pairs[is_disliked], pairs[is_event])
    return is_event, is_disliked
