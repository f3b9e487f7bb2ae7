"""Turns Python's tables, matrices and graphs into files, so that the one reader takes them too."""

import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp
from pandas.api.types import is_numeric_dtype

from graem_dask._errors import InputError
from graem_dask._settings.data import DataSettings
from graem_dask._sides import Side
from graem_dask._store.location import Location
from graem_dask._tables.kinds import (
    EDGES,
    EVENTS,
    PAIRS,
    RATINGS,
    TIME,
    Reading,
    TableKind,
    is_id_name,
    simplified,
)

_ROW_GROUP = 2**21
_WEIGHTS = "sample weight"
_Paths = str | list[str]


def ratings_file(
    X: Any, y: Any, file: Location, kind: TableKind | None, weights: str | None = None
) -> _Paths:
    """With no `kind`, X may hold ratings or events. `weights` names a column to keep."""
    if _is_path(X):
        if y is not None:
            raise InputError("X is a path, whose table has the ratings; leave y out")
        return _paths(X)
    if hasattr(X, "npartitions") and hasattr(X, "columns"):
        return _dask_ratings(X, y, file, kind, weights)
    return _written(ratings_frame(X, y, file.name, kind, weights), file)


def ratings_frame(
    X: Any, y: Any, name: str = "X", kind: TableKind | None = RATINGS, weights: str | None = None
) -> pd.DataFrame:
    """With the columns user and item, and perhaps rating, time and `weights`."""
    if y is not None:
        if sp.issparse(X):
            raise InputError("a sparse X is the matrix of ratings itself; leave y out")
        frame, ratings = _frame(X, name), np.asarray(y)
        if ratings.shape not in ((len(frame),), (len(frame), 1)):
            raise InputError(f"X has {len(frame):,} rows, but y has the shape {ratings.shape}")
        return _named(frame, PAIRS, name, weights).assign(rating=ratings.ravel())
    if _is_pivot(X):
        X = X.stack().dropna().reset_index(name="rating")
    elif isinstance(X, np.ndarray) and X.ndim == 2 and X.shape[1] > 3:
        X = _filled_cells(np.asarray(X), name)
    return _ratings_or_events(_frame(X, name), kind, name, weights)


def with_weights(X: Any, sample_weight: Any, column: str | None) -> tuple[Any, str | None]:
    """X with these weights as a column, and the name of its column of weights."""
    if sample_weight is None:
        return X, column
    is_matrix = sp.issparse(X) or (isinstance(X, np.ndarray) and X.shape[-1] > 3) or _is_pivot(X)
    if column or is_matrix or _is_path(X):
        raise InputError(
            "sample_weight is for a table in memory with one rating to a row, and in place of "
            "weight_column"
        )
    frame, weights = _frame(X, "X"), np.asarray(sample_weight)
    if weights.shape not in ((), (len(frame),)):
        raise InputError(
            f"X has {len(frame):,} rows, but sample_weight has the shape {weights.shape}"
        )
    return frame.assign(**{_WEIGHTS: weights}), _WEIGHTS


def id_columns(X: Any) -> list[str] | None:
    """The names of a frame's columns of users and of items, if they are text."""
    names = _column_names(X)
    if len(names) < 2 or _is_pivot(X) or not all(isinstance(name, str) for name in names):
        return None
    for kind, columns in ((PAIRS, names), (RATINGS, names), (PAIRS, names[:2])):
        with suppress(InputError):
            found = {role: column for column, role in _roles(columns, kind, "X").items()}
            return [found["user"], found["item"]]
    return None


def with_id_columns(X: Any, names: list[str] | None) -> Any:
    """A frame that has the columns which `fit` saw, with those called user and item."""
    if not (names and {*names} <= {*_column_names(X)}):
        return X
    return _frame(X, "X").rename(columns=dict(zip(names, ("user", "item"), strict=True)))


def _column_names(X: Any) -> list[Any]:
    return [*(X.column_names if isinstance(X, pa.Table) else getattr(X, "columns", ()))]


def _is_pivot(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) and bool(X.columns.name and X.index.name)


def _ratings_or_events(frame: Any, kind: TableKind | None, name: str, weights: str | None) -> Any:
    if kind is None:
        with suppress(InputError):  # reading it as ratings says what is wrong
            events = _named(frame, EVENTS, name, weights)
            numbers = sum(is_numeric_dtype(dtype) for dtype in frame.dtypes)
            has_spare_numbers = numbers > sum(is_numeric_dtype(dtype) for dtype in events.dtypes)
            if "rating" not in events.columns and not has_spare_numbers:
                return events
    return _named(frame, kind or RATINGS, name, weights)


def history_file(history: Any, users: int, file: Location, kind: TableKind) -> _Paths:
    shape: Any = getattr(history, "shape", ())
    is_matrix = sp.issparse(history) or (isinstance(history, np.ndarray) and shape[-1] > 3)
    if is_matrix and shape[0] < users:
        raise InputError(
            "history is a matrix, whose row 0 would be taken for user 0; give a table of user, "
            "item and rating"
        )
    return ratings_file(history, None, file, kind)


def history_pairs(history: Any, are_events: bool) -> Iterator[tuple[Any, float]]:
    """One user's items, each with its number. Events may be a bare list of items."""
    if isinstance(history, str) or not (are_events or hasattr(history, "items")):
        raise InputError("history must map items to ratings; for ranking, it may list items")
    is_listed = are_events and not isinstance(history, Mapping)
    for item, number in zip(history, repeat(1)) if is_listed else history.items():
        if not (isinstance(number, int | float | np.number) and math.isfinite(number)):
            raise InputError(f"history gives {item!r} the rating {number!r}, which is no number")
        if number > 0 or not are_events:
            yield item, float(number)


def list_of(ids: Any, side: Side, name: str) -> pa.Array:
    """One id, several, or a table's id column."""
    if getattr(ids, "ndim", 1) == 2:
        frame, reading = _frame(ids, name), Reading.of_list(side, DataSettings())
        columns = [c for c in frame.columns if frame.shape[1] == 1 or reading.knows(str(c))]
        if len(columns) != 1:
            raise InputError(
                f"{name} has the columns {[*frame.columns][:12]}; pass the {side}s alone"
            )
        ids = frame[columns[0]]
    return ids_of([ids] if np.isscalar(ids) else list(ids))


def _filled_cells(matrix: Any, name: str) -> sp.coo_array:
    if matrix.dtype.kind != "f" or not np.isnan(matrix).any():
        raise InputError(
            f"{name} has {matrix.shape[1]} columns and no NaN; pass X[:, :2] and y for one rating "
            "to a row, or scipy.sparse.coo_array(X) for a matrix with 0 for missing"
        )
    cells = np.nonzero(~np.isnan(matrix))
    return sp.coo_array((matrix[cells], cells), matrix.shape)


def pairs_of(X: Any) -> tuple[pa.Array, pa.Array]:
    frame = _frame(X, "X")
    frame = _named(frame.iloc[:, :2] if sp.issparse(X) else frame, PAIRS, "X")
    return ids_of(frame["user"]), ids_of(frame["item"])


def side_files(given: dict[str, Any], folder: Location) -> dict[str, Any]:
    """The path of each graph and table of features, which is written first if it is in memory."""

    def path(name: str, table: Any) -> _Paths:
        if name.endswith("graph"):
            return edges_file(table, folder / name)
        return _features_file(table, "user" if name.startswith("user") else "item", folder / name)

    return {name: None if own is None else path(name, own) for name, own in given.items()}


def labels_file(labels: Any, side: Side, file: Location) -> _Paths:
    if isinstance(labels, Mapping | pd.Series):
        labels = pd.DataFrame([*labels.items()], columns=["id", "label"], dtype=object)
    return _features_file(labels, side, file)


def edges_file(graph: Any, file: Location) -> _Paths:
    if _is_path(graph):
        return _paths(graph)
    if hasattr(graph, "adjacency"):  # NetworkX
        graph = pd.DataFrame(
            list(graph.edges(data="weight", default=1)), columns=range(3), dtype=object
        )
    elif isinstance(graph, np.ndarray) and graph.ndim == 2 and len(graph) == graph.shape[1] > 3:
        graph = pd.DataFrame(graph)
    frame = _frame(graph, file.name)
    if len(frame) > 3 and frame.index.equals(frame.columns):  # similarities
        return _written(frame.astype(float).rename_axis("").reset_index(), file)
    return _written(_named(frame, EDGES, file.name), file)


def _features_file(features: Any, side: Side, file: Location) -> _Paths:
    """The ids are in a column that is named like one, and else in the index."""
    if _is_path(features):
        return _paths(features)
    frame = _frame(features.toarray() if sp.issparse(features) else features, file.name)
    names, reading = [*map(str, frame.columns)], Reading.of_features(side, DataSettings())
    if frame.empty:
        raise InputError(f"{file.name} is empty")
    is_keyed = frame.index.name is not None or frame.index.dtype.kind != "i"
    has_first = is_id_name(names[0]) or (
        frame.iloc[:, 0].dtype.kind in "OU" and frame.iloc[:, 0].is_unique
    )
    if not (any(map(reading.knows, names)) or (has_first and not is_keyed)):
        frame = frame.rename_axis("id").reset_index()
    return _written(frame, file)


def ids_of(values: Iterable[Any]) -> pa.Array:
    try:
        return _combined(pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError):  # mixed types, or integers beyond 64 bits
        return pa.array(map(_as_text, values), pa.string())


def _combined(array: Any) -> pa.Array:
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _as_text(value: Any) -> str | None:
    if pd.isna(value) is True:
        return None
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _is_path(value: Any) -> bool:
    several = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(path, str | os.PathLike) for path in several)


def _paths(value: Any) -> _Paths:
    return [*map(os.fspath, value)] if isinstance(value, list | tuple) else os.fspath(value)


def _frame(table: Any, name: str) -> pd.DataFrame:
    if sp.issparse(table):
        entries = table.tocoo(copy=True)
        if table.format in ("bsr", "dia"):  # their zeros are padding
            entries.eliminate_zeros()
        return pd.DataFrame(dict(enumerate((entries.row, entries.col, entries.data))))
    for method in ("compute", "to_pandas"):  # Dask; Arrow and Polars
        table = getattr(table, method)() if hasattr(type(table), method) else table
    try:
        # As objects, so that a big integer beside a float does not lose digits.
        return pd.DataFrame(table, dtype=object if isinstance(table, list | tuple) else None)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is a {type(table).__name__} that is no table: {error}") from None


def _roles(columns: Sequence[Any], kind: TableKind, name: str) -> dict[Any, str]:
    """By the usual names if it has them, and else by position."""
    simple = {simplified(str(column)): column for column in reversed(columns)}
    roles = {}
    for role in (*kind.roles, TIME) if kind == PAIRS else kind.roles:
        if found := next((usual for usual in role.usual_names if usual in simple), None):
            roles[simple[found]] = role.name
    needed = [role.name for role in kind.required]
    missing = [role for role in needed if role not in roles.values()]
    spare = [column for column in columns if column not in roles]
    if kind == EDGES and "weight" not in roles.values() and len(spare) == len(missing) + 1:
        if not isinstance(spare[-1], str):
            missing.append("weight")
        else:
            doubt = f"{name}: every edge gets weight 1; if {spare.pop()!r} holds weights, rename it"
            warnings.warn(f"{doubt} weight", stacklevel=6)
    if kind == EVENTS and "rating" not in roles.values() and len(spare) == len(missing) + 1:
        missing += [] if isinstance(spare[-1], str) else ["rating"]
    if missing and len(missing) != len(spare):
        remedy = ", or pass the ratings as y" if kind == RATINGS and name == "X" else ""
        raise InputError(
            f"{name} has the columns {[*columns][:12]}, but needs {', '.join(needed)}; name them "
            f"so, or give only those{remedy}"
        )
    return roles | dict(zip(spare, missing, strict=False))


def _named(frame: Any, kind: TableKind, name: str, kept: str | None = None) -> Any:
    if not len(frame.columns):
        return pd.DataFrame({role.name: np.empty(0, int) for role in kind.required})
    if kept is not None and kept not in frame.columns:
        raise InputError(f"{name} has the columns {[*frame.columns][:12]}, and none is {kept!r}")
    roles = _roles([column for column in frame.columns if column != kept], kind, name)
    return frame[[*roles, *filter(None, [kept])]].rename(columns=roles)


def _dask_ratings(
    X: Any, y: Any, folder: Location, kind: TableKind | None, weights: str | None
) -> str:
    """The workers write it, so it never comes to the client."""
    if y is not None and not hasattr(y, "npartitions"):
        return _written(ratings_frame(X, y, weights=weights), folder)
    frame = (
        _ratings_or_events(X, kind, "X", weights)
        if y is None
        else _named(X, PAIRS, "X", weights).assign(rating=y.squeeze())
    )
    frame.to_parquet(folder.url, write_index=False)
    return folder.url


def _written(frame: pd.DataFrame, file: Location) -> str:
    columns = [ids_of(frame.iloc[:, at]) for at in range(frame.shape[1])]
    try:
        with file.writing() as stream:
            pq.write_table(pa.table(columns, [*map(str, frame.columns)]), stream, _ROW_GROUP)
    except pa.ArrowException as error:
        raise InputError(
            f"{file.name} has a column that is neither numbers nor text: {error}"
        ) from None
    return file.url
