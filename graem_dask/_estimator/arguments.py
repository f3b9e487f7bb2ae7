"""The ids, histories and lengths that a fitted estimator's methods are given."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._estimator.frames import as_frame, ids_of, with_role_names
from graem_dask._settings.data import DataSettings
from graem_dask._sides import Side
from graem_dask._tables.batches import Batch
from graem_dask._tables.faults import Faults
from graem_dask._tables.ids import IdColumn, encode_ids
from graem_dask._tables.kinds import (
    PAIRS,
    Reading,
)


def history_pairs(history: Any, are_events: bool) -> Iterator[tuple[int | str, float]]:
    """One user's items, each with its number. Events may be a bare list of items."""
    if isinstance(history, str) or not (are_events or hasattr(history, "items")):
        raise InputError("history must map items to ratings; for ranking, it may list items")
    is_listed = are_events and not isinstance(history, Mapping)
    for item, number in zip(history, repeat(1)) if is_listed else history.items():
        if not (isinstance(number, int | float | np.number) and math.isfinite(number)):
            raise InputError(f"history gives {item!r} the rating {number!r}, which is no number")
        if number > 0 or not are_events:
            yield one_id(item), float(number)


def id_list(ids: Any, side: Side, name: str) -> pa.Array | None:
    """The distinct ids of the argument `name`: one id, several, or a table's id column."""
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
    column = _encoded(ids_of([ids] if np.isscalar(ids) else list(ids)), side, name)
    return pc.unique(column.values().drop_null())


def pairs_of(X: Any) -> Batch:
    frame = as_frame(X, "X")
    frame = with_role_names(frame.iloc[:, :2] if sp.issparse(X) else frame, PAIRS, "X")
    return Batch(
        _encoded(ids_of(frame["user"]), "user", "X"), _encoded(ids_of(frame["item"]), "item", "X")
    )


def one_id(given: Any) -> int | str:
    """As `id_list` reads it. What that would refuse is taken as its text."""
    if not isinstance(given, int | str | np.integer):
        with suppress(InputError):
            return _encoded(ids_of([given]), "id", "id").values().cast(pa.string())[0].as_py() or ""
    return given


def list_length(k: int) -> int:
    if k < 1:
        raise InputError("k must be at least 1")
    return int(k)


def _encoded(ids: pa.Array, role: str, name: str) -> IdColumn:
    return encode_ids(ids, role, Faults(lambda row: f"{name}, row {row + 1}"))
