"""Validates and converts the ids, histories and list lengths that a fitted estimator is given."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._estimator.frames import as_frame, to_arrow, with_role_names
from graem_dask._ids.arrays import IdColumn
from graem_dask._settings.data import DataSettings
from graem_dask._sides import SIDES, Side
from graem_dask._tables.batches import Batch
from graem_dask._tables.faults import Faults
from graem_dask._tables.id_columns import encode_ids
from graem_dask._tables.id_lists import FOR_EVERYONE
from graem_dask._tables.kinds import (
    EVENTS,
    PAIRS,
    Reading,
    normalise_name,
    users_column,
)

_RULES = {"allow": "allowed", "exclude": "excluded"}


def is_table(history: Any) -> bool:
    """Whether a history is a frame of pandas, Arrow or Polars, and so may have times and kinds."""
    return hasattr(history, "columns")


def history_pairs(
    history: Any, name: str, are_events: bool, knows: Callable[[Any], bool]
) -> list[tuple[int | str, float]]:
    """Return (item id, rating or count) for one user's history: a mapping or a Series of numbers by
    item, or a sequence of such pairs. Among events, an item alone counts 1.
    `knows` says whether the model has an item."""
    if history is None:
        return []
    wrong = f"{name} must map items to ratings, or list such pairs; for ranking, it may list items"
    if isinstance(history, str | bytes) or sp.issparse(history) or not np.iterable(history):
        raise InputError(wrong)
    entries: Any = history
    pairs = []
    if isinstance(history, Mapping) or (
        isinstance(history, pd.Series) and (not are_events or _has_counts(history, name, knows))
    ):
        entries = history.items()
    for entry in entries:
        is_pair = isinstance(entry, tuple | list | np.ndarray | Mapping)
        if (len(entry) != 2 or isinstance(entry, Mapping)) if is_pair else not are_events:
            raise InputError(wrong)
        item, number = entry if is_pair else (entry, 1)
        if not (isinstance(number, int | float | np.number) and math.isfinite(number)):
            raise InputError(f"{name} gives {item!r} the rating {number!r}, which is no number")
        pairs.append((one_id(item), float(number)))
    return pairs


def _has_counts(series: pd.Series, name: str, knows: Callable[[Any], bool]) -> bool:
    """Whether a Series has numbers by item, as from `value_counts`, and not items, as a frame's
    column does. Its names decide, or else which of the two the model knows."""
    index, (_, items, counts, *_) = series.index, (role.usual_names for role in EVENTS.roles)
    of_values, of_index = (normalise_name(str(each.name)) for each in (series, index))
    if series.dtype.kind not in "iuf" or of_values in items or series.empty:
        return False
    if of_index in items or of_values in counts:
        return True
    in_index, in_values = (sum(knows(one_id(id_)) for id_ in ids) for ids in (index, series))
    if not (in_index and in_values):
        return bool(in_index) or index.dtype.kind == "O"
    if index.name is None and (series.name is not None or index.equals(pd.RangeIndex(len(index)))):
        return False
    raise InputError(
        f"{name} is a Series whose index and values could both be the items; pass its `.to_dict()` "
        "for counts by item, or its `.tolist()` for items"
    )


def one_users_rows(history: Any, name: str, user: Any) -> pd.DataFrame:
    """Return a table, or the result of `history_pairs`, as a table with this user in it. A table of
    several users stays as it is."""
    if not is_table(history):
        history = pd.DataFrame(history, columns=["item", "rating"]).astype({"item": str})
    frame = as_frame(history, name).copy()
    if (column := users_column(map(str, frame.columns))) is None:
        frame.insert(0, column := "user", user)
    return frame if frame[column].nunique() > 1 else frame.assign(**{column: user})


def quick_ids(ids: Any, name: str) -> pa.Array:
    """Return the items that `id_list` would, with any repeats. That is far quicker for plain
    integers or text."""
    if np.isscalar(ids) or getattr(ids, "ndim", 1) != 1:
        return id_list(ids, "item", name)
    array = to_arrow(ids if hasattr(ids, "dtype") or isinstance(ids, list) else [*ids])
    if array.type == pa.int64():
        return array.drop_null()
    if array.type in (pa.string(), pa.large_string()):
        return pc.utf8_trim_whitespace(array.drop_null())
    return id_list(array.to_pylist(), "item", name)


def id_list(ids: Any, side: Side, name: str) -> pa.Array | None:
    """Return the distinct ids in one id, several ids, or a table's id column; None stays None.
    `name` is the argument's name, for messages."""
    if ids is None:
        return None
    if getattr(ids, "ndim", 1) == 2:
        frame, reading = as_frame(ids, name), Reading.of_list(side, DataSettings())
        columns = [c for c in frame.columns if frame.shape[1] == 1 or reading.knows(str(c))]
        if len(columns) != 1:
            raise InputError(
                f"{name} has the columns {[*frame.columns][:12]}; pass the {side}s alone"
            )
        ids = frame[columns[0]]
        if name in _RULES and (users := users_column(map(str, frame.columns.drop(columns)))):
            advice = "candidates", "recent"
            warnings.warn(FOR_EVERYONE.format(name, users, _RULES[name], *advice), stacklevel=3)
    column = _encoded(to_arrow([ids] if np.isscalar(ids) else list(ids)), side, name)
    return pc.unique(column.values().drop_null())


def pairs_of(X: Any) -> Batch:
    """Return the user and item ids of X, which is a table of pairs or a sparse matrix."""
    frame = as_frame(X, "X")
    frame = with_role_names(frame.iloc[:, :2] if sp.issparse(X) else frame, PAIRS, "X")
    users, items = (_encoded(to_arrow(frame[side]), side, "X") for side in SIDES)
    return Batch(users, items)


def one_id(given: Any) -> int | str:
    """Normalise a single id as `id_list` would, so that 7.0 becomes "7". A value that `id_list`
    would refuse is returned unchanged, and is then looked up by its text."""
    if not isinstance(given, int | str | np.integer):
        with suppress(InputError):
            ids = _encoded(to_arrow([given]), "id", "id").values()
            return ids.cast(pa.string())[0].as_py() or ""
    return given


def as_flags(given: Any) -> list[str] | None:
    """Return a value, a list or a mapping as the texts of a repeated flag."""
    if isinstance(given, Mapping):
        return [f"{key}={value}" for key, value in given.items()]
    return None if given is None else [*map(str, np.ravel(given).tolist())]


def list_length(k: int) -> int:
    """Return k as an int, and raise an InputError if it is below 1."""
    if k < 1:
        raise InputError("k must be at least 1")
    return int(k)


def _encoded(ids: pa.Array, role: str, name: str) -> IdColumn:
    """Dictionary-encode a column of ids. An invalid id raises an error that names its row in the
    argument `name`."""
    return encode_ids(ids, role, Faults(lambda row: f"{name}, row {row + 1}"))
