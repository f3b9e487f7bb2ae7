"""Writes Python's tables, matrices and graphs to files, so that the one reader takes them too."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._estimator.frames import (
    as_frame,
    ids_of,
    is_path,
    ratings_frame,
    ratings_or_events,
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
    X: Any, y: Any, file: Location, kind: TableKind | None, weights: str | None = None
) -> _Paths:
    """With no `kind`, X may hold ratings or events. `weights` names a column to keep."""
    if is_path(X):
        if y is not None:
            raise InputError("X is a path, whose table has the ratings; leave y out")
        return _paths(X)
    if hasattr(X, "npartitions") and hasattr(X, "columns"):
        return _dask_ratings(X, y, file, kind, weights)
    return _written(ratings_frame(X, y, file.name, kind, weights), file)


def history_file(history: Any, users: int, file: Location, kind: TableKind) -> _Paths:
    shape: Any = getattr(history, "shape", ())
    is_matrix = sp.issparse(history) or (isinstance(history, np.ndarray) and shape[-1] > 3)
    if is_matrix and shape[0] < users:
        raise InputError(
            "history is a matrix, whose row 0 would be taken for user 0; give a table of user, "
            "item and rating"
        )
    return ratings_file(history, None, file, kind)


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
    if is_path(graph):
        return _paths(graph)
    if hasattr(graph, "adjacency"):  # NetworkX
        graph = pd.DataFrame(
            list(graph.edges(data="weight", default=1)), columns=range(3), dtype=object
        )
    elif isinstance(graph, np.ndarray) and graph.ndim == 2 and len(graph) == graph.shape[1] > 3:
        graph = pd.DataFrame(graph)
    frame = as_frame(graph, file.name)
    if len(frame) > 3 and frame.index.equals(frame.columns):  # similarities
        return _written(frame.astype(float).rename_axis("").reset_index(), file)
    return _written(with_role_names(frame, EDGES, file.name), file)


def _features_file(features: Any, side: Side, file: Location) -> _Paths:
    """The ids are in a column that is named like one, and else in the index."""
    if is_path(features):
        return _paths(features)
    frame = as_frame(features.toarray() if sp.issparse(features) else features, file.name)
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


def _paths(value: Any) -> _Paths:
    return [*map(os.fspath, value)] if isinstance(value, list | tuple) else os.fspath(value)


def _dask_ratings(
    X: Any, y: Any, folder: Location, kind: TableKind | None, weights: str | None
) -> str:
    """The workers write it, so it never comes to the client."""
    if y is not None and not hasattr(y, "npartitions"):
        return _written(ratings_frame(X, y, weights=weights), folder)
    frame = (
        ratings_or_events(X, kind, "X", weights)
        if y is None
        else with_role_names(X, PAIRS, "X", weights).assign(rating=y.squeeze())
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
