"""Validates and converts the ids, histories and list lengths that a fitted estimator is given."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._estimator.frames import as_frame, to_arrow, with_role_names
from graem_dask._settings.data import DataSettings
from graem_dask._sides import SIDES, Side
from graem_dask._tables.batches import Batch
from graem_dask._tables.faults import Faults
from graem_dask._tables.id_lists import FOR_EVERYONE
from graem_dask._tables.ids import IdColumn, encode_ids
from graem_dask._tables.kinds import (
    PAIRS,
    Reading,
    users_column,
)

_RULES = {"allow": "allowed", "exclude": "excluded"}


def history_pairs(history: Any, are_events: bool) -> Iterator[tuple[int | str, float]]:
    """Yield (item id, rating or count) from one user's history, which maps items to finite numbers.
    Events may also be a list of items, each counting 1; those with a count of 0 or less are
    skipped."""
    if isinstance(history, str) or not (are_events or hasattr(history, "items")):
        raise InputError("history must map items to ratings; for ranking, it may list items")
    is_listed = are_events and not isinstance(history, Mapping)
    for item, number in zip(history, repeat(1)) if is_listed else history.items():
        if not (isinstance(number, int | float | np.number) and math.isfinite(number)):
            raise InputError(f"history gives {item!r} the rating {number!r}, which is no number")
        if number > 0 or not are_events:
            yield one_id(item), float(number)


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
