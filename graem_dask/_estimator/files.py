"""Writes in-memory tables, matrices and graphs to Parquet, so that they go through the same reader
as users' files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp
from pandas.api.types import is_list_like

from graem_dask._errors import InputError
from graem_dask._estimator.frames import (
    as_frame,
    is_dense_matrix,
    is_path,
    ratings_frame,
    ratings_or_events,
    to_arrow,
    with_role_names,
)
from graem_dask._settings.data import DataSettings
from graem_dask._sides import Side
from graem_dask._store.location import Location
from graem_dask._tables.kinds import (
    EDGES,
    PAIRS,
    Reading,
    TableKind,
    is_id_name,
)

_ROW_GROUP = 2**21
_Paths = str | list[str]


def ratings_file(
    X: Any, y: Any, file: Location, kind: TableKind | None, kept: Sequence[Any] = ()
) -> _Paths:
    """Return a path from which the ratings can be read: X itself if it is a path, and else `file`,
    to which they are written. With no `kind`, X may hold ratings or events. `kept` names
    other columns to keep."""
    if is_path(X):
        if y is not None:
            raise InputError("X is a path, whose table has the ratings; leave y out")
        return _paths(X)
    if hasattr(X, "npartitions") and hasattr(X, "columns"):
        return _dask_ratings(X, y, file, kind, kept)
    return _write_parquet(ratings_frame(X, y, file.name, kind, kept), file)


def history_file(
    history: Any, users: int, file: Location, kind: TableKind, kept: Sequence[Any] = ()
) -> _Paths:
    """Return a path to the ratings of users to fold in, as `ratings_file` does. A matrix with fewer
    rows than the model has `users` is refused, since its row numbers would be taken for user
    ids."""
    if (sp.issparse(history) or is_dense_matrix(history)) and history.shape[0] < users:
        raise InputError(
            f"{file.name} is a matrix, whose row 0 would be taken for user 0; give a table of "
            "user, item and rating"
        )
    return ratings_file(history, None, file, kind, kept)


def side_files(given: dict[str, Any], folder: Location) -> dict[str, Any]:
    """Return the path of each graph and table of features in `given`, by name. One that is in
    memory is first written into `folder`, and None stays None."""

    def path(name: str, table: Any) -> _Paths:
        if name.endswith("graph"):
            return edges_file(table, folder / name)
        return _features_file(table, "user" if name.startswith("user") else "item", folder / name)

    return {name: None if table is None else path(name, table) for name, table in given.items()}


def labels_file(labels: Any, side: Side, file: Location) -> _Paths:
    """Return a path to a table of ids and labels, from a mapping, a Series, a table or a path."""
    if isinstance(labels, Mapping | pd.Series):
        labels = pd.DataFrame([*labels.items()], columns=["id", "label"], dtype=object)
    return _features_file(labels, side, file)


def pairs_file(table: Any, kind: TableKind, file: Location) -> _Paths:
    """Return a path to a table of two ids, such as items and their groups. In memory it may be a
    mapping or a Series, whose values are single ids or lists of them."""
    if is_path(table):
        return _paths(table)
    if isinstance(table, Mapping | pd.Series):
        rows = [
            (key, value)
            for key, values in table.items()
            for value in (values if is_list_like(values) else [values])
        ]
        table = pd.DataFrame(rows, columns=[role.name for role in kind.roles], dtype=object)
    return _write_parquet(with_role_names(as_frame(table, file.name), kind, file.name), file)


def edges_file(graph: Any, file: Location) -> _Paths:
    """Return a path to a graph's edges. Unless `graph` is a path, it is written to `file`, from an
    edge table, a NetworkX graph, or a sparse or square matrix."""
    if is_path(graph):
        return _paths(graph)
    if hasattr(graph, "adjacency"):  # NetworkX
        edges = list(graph.edges(data="weight", default=1))
        graph = pd.DataFrame(edges, columns=range(3), dtype=object)
    elif isinstance(graph, np.ndarray) and graph.ndim == 2 and len(graph) == graph.shape[1] > 3:
        graph = pd.DataFrame(graph)
    frame = as_frame(graph, file.name)
    if len(frame) > 3 and frame.index.equals(frame.columns):  # a square similarity matrix
        return _write_parquet(frame.astype(float).rename_axis("").reset_index(), file)
    return _write_parquet(with_role_names(frame, EDGES, file.name), file)


def _features_file(features: Any, side: Side, file: Location) -> _Paths:
    """Return a path to a table of features, writing it to `file` if it is in memory. The ids come
    from a column that looks like ids, and else from the index."""
    if is_path(features):
        return _paths(features)
    frame = as_frame(features.toarray() if sp.issparse(features) else features, file.name)
    names, reading = [*map(str, frame.columns)], Reading.of_features(side, DataSettings())
    if frame.empty:
        raise InputError(f"{file.name} is empty")
    index_has_ids = frame.index.name is not None or frame.index.dtype.kind != "i"
    ids_come_first = is_id_name(names[0]) or (
        frame.iloc[:, 0].dtype.kind in "OU" and frame.iloc[:, 0].is_unique
    )
    if not (any(map(reading.knows, names)) or (ids_come_first and not index_has_ids)):
        frame = frame.rename_axis("id").reset_index()
    return _write_parquet(frame, file)


def _paths(value: Any) -> _Paths:
    return [*map(os.fspath, value)] if isinstance(value, list | tuple) else os.fspath(value)


def _dask_ratings(
    X: Any, y: Any, folder: Location, kind: TableKind | None, kept: Sequence[Any]
) -> str:
    """Write a Dask frame of ratings as Parquet, and return its URL. The workers write it, so it
    never comes to the client, unless `y` is an in-memory array."""
    if y is not None and not hasattr(y, "npartitions"):
        return _write_parquet(ratings_frame(X, y, kept=kept), folder)
    if y is None:
        frame = ratings_or_events(X, kind, "X", kept)
    else:
        frame = with_role_names(X, PAIRS, "X", kept).assign(rating=y.squeeze())
    frame.to_parquet(folder.url, write_index=False)
    return folder.url


def _write_parquet(frame: pd.DataFrame, file: Location) -> str:
    """Write the frame to `file` without its index, and return the file's URL."""
    columns = [to_arrow(frame.iloc[:, at]) for at in range(frame.shape[1])]
    try:
        with file.writing() as stream:
            pq.write_table(pa.table(columns, [*map(str, frame.columns)]), stream, _ROW_GROUP)
    except pa.ArrowException as error:
        raise InputError(
            f"{file.name} has a column that is neither numbers nor text: {error}"
        ) from None
    return file.url
