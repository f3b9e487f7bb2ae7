"""Converts in-memory tables and matrices to DataFrames whose columns are named for their roles:
user, item, rating and so on."""

import os
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse as sp
from pandas.api.types import is_numeric_dtype

from graem_dask._errors import InputError
from graem_dask._tables.events import is_kinds_name
from graem_dask._tables.kinds import (
    EDGES,
    EVENTS,
    PAIRS,
    RATINGS,
    TIME,
    TableKind,
    normalise_name,
)

_WEIGHTS = "sample weight"


def ratings_frame(
    X: Any, y: Any, name: str = "X", kind: TableKind | None = RATINGS, kept: Sequence[Any] = ()
) -> pd.DataFrame:
    """Convert scikit-learn's `X` and `y` to a frame with the columns user and item, and perhaps
    rating, time and those that `kept` names.

    With no `y`, X may also be a sparse matrix, a pivot table, or a dense matrix with NaN for
    missing ratings. `name` is what messages call X.
    """
    if y is not None:
        if sp.issparse(X):
            raise InputError("a sparse X is the matrix of ratings itself; leave y out")
        frame, ratings = as_frame(X, name), np.asarray(y)
        if ratings.shape not in ((len(frame),), (len(frame), 1)):
            raise InputError(f"X has {len(frame):,} rows, but y has the shape {ratings.shape}")
        return with_role_names(frame, PAIRS, name, kept).assign(rating=ratings.ravel())
    if _is_pivot(X):
        X = X.stack().dropna().reset_index(name="rating")
    elif is_dense_matrix(X):
        X = _observed_cells(np.asarray(X), name)
    return ratings_or_events(as_frame(X, name), kind, name, kept)


def with_weights(X: Any, sample_weight: Any, column: str | None) -> tuple[Any, str | None]:
    """Return X with `sample_weight` as an extra column, and that column's name. With no
    `sample_weight`, return X and `column` unchanged."""
    if sample_weight is None:
        return X, column
    is_matrix = sp.issparse(X) or is_dense_matrix(X) or _is_pivot(X)
    if column or is_matrix or is_path(X):
        raise InputError(
            "sample_weight is for a table in memory with one rating to a row, and in place of "
            "weight_column"
        )
    frame, weights = as_frame(X, "X"), np.asarray(sample_weight)
    if weights.shape not in ((), (len(frame),)):
        raise InputError(
            f"X has {len(frame):,} rows, but sample_weight has the shape {weights.shape}"
        )
    return frame.assign(**{_WEIGHTS: weights}), _WEIGHTS


def id_columns(X: Any) -> list[str] | None:
    """Return the names of X's user and item columns, or None unless X is a frame with text column
    names in which both can be identified."""
    names = _column_names(X)
    if len(names) < 2 or _is_pivot(X) or not all(isinstance(name, str) for name in names):
        return None
    for kind, columns in ((PAIRS, names), (RATINGS, names), (PAIRS, names[:2])):
        with suppress(InputError):
            found = {role: column for column, role in _roles(columns, kind, "X").items()}
            return [found["user"], found["item"]]
    return None


def with_id_columns(X: Any, names: list[str] | None) -> Any:
    """Rename the two id columns that `fit` saw, `names`, to user and item. If X lacks either,
    return it unchanged."""
    if not (names and {*names} <= {*_column_names(X)}):
        return X
    return as_frame(X, "X").rename(columns=dict(zip(names, ("user", "item"), strict=True)))


def _column_names(X: Any) -> list[Any]:
    return [*(X.column_names if isinstance(X, pa.Table) else getattr(X, "columns", ()))]


def is_dense_matrix(X: Any) -> bool:
    """Return whether X is an array too wide to be a table of user, item and rating."""
    return isinstance(X, np.ndarray) and X.ndim == 2 and X.shape[1] > 3


def _is_pivot(X: Any) -> bool:
    """Return whether X looks like a users-by-items pivot table: a frame with both axes named."""
    return isinstance(X, pd.DataFrame) and bool(X.columns.name and X.index.name)


def ratings_or_events(frame: Any, kind: TableKind | None, name: str, kept: Sequence[Any]) -> Any:
    """Return the frame with its columns named for their roles in a table of this `kind`. With no
    `kind`, it is taken for implicit events if it has no rating column and no unexplained numeric
    one, and else for ratings."""
    if kind is None:
        with suppress(InputError):  # reading it as ratings says what is wrong
            events = with_role_names(frame, EVENTS, name, kept)
            numbers = sum(is_numeric_dtype(dtype) for dtype in frame.dtypes)
            has_spare_numbers = numbers > sum(is_numeric_dtype(dtype) for dtype in events.dtypes)
            if "rating" not in events.columns and not has_spare_numbers:
                return events
    return with_role_names(frame, kind or RATINGS, name, kept)


def _observed_cells(matrix: Any, name: str) -> sp.coo_array:
    """Convert a dense matrix with NaN for missing ratings to a sparse one. A matrix with no NaN is
    ambiguous, and is refused."""
    if matrix.dtype.kind != "f" or not np.isnan(matrix).any():
        raise InputError(
            f"{name} has {matrix.shape[1]} columns and no NaN; pass X[:, :2] and y for one rating "
            "to a row, or scipy.sparse.coo_array(X) for a matrix with 0 for missing"
        )
    cells = np.nonzero(~np.isnan(matrix))
    return sp.coo_array((matrix[cells], cells), matrix.shape)


def to_arrow(values: Iterable[Any]) -> pa.Array:
    """Convert values to one Arrow array, as text if no Arrow type holds them all."""
    try:
        array = pa.array(values, from_pandas=True)
        return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    except (pa.ArrowException, OverflowError):  # mixed types, or integers beyond 64 bits
        return pa.array(map(_as_text, values), pa.string())


def _as_text(value: Any) -> str | None:
    """Return an id as text, with "7" for 7.0, or None if it is missing."""
    if pd.isna(value) is True:
        return None
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def is_path(value: Any) -> bool:
    """Return whether the value is a path, or a non-empty list or tuple of paths."""
    several = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(path, str | os.PathLike) for path in several)


def as_frame(table: Any, name: str) -> pd.DataFrame:
    """Convert a Dask, Arrow, Polars, NumPy or plain Python table to a pandas frame. A sparse matrix
    gives the columns row, column and value. `name` is what messages call the table."""
    if sp.issparse(table):
        entries = table.tocoo(copy=True)
        if table.format in ("bsr", "dia"):  # their zeros are padding
            entries.eliminate_zeros()
        return pd.DataFrame(dict(enumerate((entries.row, entries.col, entries.data))))
    for method in ("compute", "to_pandas"):  # Dask; Arrow and Polars
        table = getattr(table, method)() if hasattr(type(table), method) else table
    if hasattr(table, "__array__") and not hasattr(table, "shape"):
        table = np.asarray(table)
    try:
        # As objects, so that a big integer beside a float does not lose digits.
        return pd.DataFrame(table, dtype=object if isinstance(table, list | tuple) else None)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is a {type(table).__name__} that is no table: {error}") from None


def _roles(columns: Sequence[Any], kind: TableKind, name: str) -> dict[Any, str]:
    """Map column names to their roles, such as user, item and rating: by conventional names where
    there are any, and else by position. Raise an InputError if the remaining columns do not match
    the missing roles one to one."""
    simple = {normalise_name(str(column)): column for column in reversed(columns)}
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


def with_role_names(frame: Any, kind: TableKind, name: str, kept: Sequence[Any] = ()) -> Any:
    """Return the frame's columns that have a role in this `kind` of table, renamed for their roles.
    Those in `kept` stay under their own names, as do any that may have the kinds of events."""
    if not len(frame.columns):
        return pd.DataFrame({role.name: np.empty(0, int) for role in kind.required})
    if absent := [column for column in kept if column not in frame.columns]:
        raise InputError(
            f"{name} has the columns {[*frame.columns][:12]}, and none is {absent[0]!r}"
        )
    others = [column for column in frame.columns if column not in kept]
    roles = _roles(others, kind, name)
    kinds = [
        c
        for c in others
        if kind == EVENTS
        and c not in roles
        and is_kinds_name(str(c))
        and not is_numeric_dtype(frame[c].dtype)
    ]
    return frame[[*roles, *kept, *kinds]].rename(columns=roles)


def among_columns(X: Any, name: str | None) -> list[str]:
    """Return `[name]` if X is a table in memory with that column, and else an empty list."""
    return [name] if name and name in _column_names(X) else []
