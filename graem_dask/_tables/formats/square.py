"""Tells a matrix of similarities from features whose columns are numbered like their ids."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from graem_dask._ids.arrays import text
from graem_dask._tables.faults import Faults
from graem_dask._tables.id_columns import encode_ids
from graem_dask._tables.kinds import Reading
from graem_dask._tables.numbers import as_floats, is_number_or_empty
from graem_dask._tables.parts import FilePreview


def is_labelled_square(opened: FilePreview) -> bool:
    """Whether the file is a numeric matrix whose header names the same nodes as its first column.

    If the header only counts from 0 or 1, the whole first column is read to make sure.
    """
    if not _preview_is_square(opened):
        return False
    names = set(opened.rows[0][1:])
    return not _are_consecutive(names) or all(labels <= names for labels in _row_labels(opened))


def holds_similarities(opened: FilePreview, reading: Reading) -> bool:
    """Whether a table that was given as features is really a node-by-node similarity matrix.

    If its columns are merely numbered, the values must also be symmetric, or have a diagonal that
    is constant or the largest in each row.
    """
    if reading.layout or reading.chosen or reading.features:
        return reading.layout == "matrix"
    if not _preview_is_square(opened):
        return False
    if not _are_consecutive(names := set(opened.rows[0][1:])):
        return True
    corner = _preview_submatrix(opened)
    diagonal = corner.diagonal()
    if np.allclose(corner, corner.T, 1e-3) and np.ptp(corner):
        return is_labelled_square(opened)
    has_self_similarity = np.ptp(diagonal) == 0 or (diagonal >= corner.max(axis=1)).all()
    return bool(has_self_similarity) and set().union(*_row_labels(opened)) == names


def _preview_is_square(opened: FilePreview) -> bool:
    """Whether the first rows are numeric, with distinct labels that all appear in the header."""
    names, rows = opened.rows[0][1:], opened.rows[1:]
    labels = {row[0] for row in rows if row}
    are_distinct = len(set(names)) == len(names) >= 3 and len(labels) == len(rows) >= 3
    cells = (cell for row in rows for cell in row[1:])
    return are_distinct and labels <= set(names) and all(map(is_number_or_empty, cells))


def _are_consecutive(names: set[str]) -> bool:
    """Whether the names are the consecutive integers from 0 or from 1."""
    return any(names == {*map(str, range(first, first + len(names)))} for first in (0, 1))


def _row_labels(opened: FilePreview) -> Iterator[set[str]]:
    """Read the whole first column, and yield each batch's distinct labels."""
    for part in opened.cut({"id": 0}, True, split=False):
        for raw in part.batches():
            ids = encode_ids(raw.columns["id"], "id", Faults(raw.place, skip=True)).ids
            yield set(text(ids).to_pylist())


def _preview_submatrix(opened: FilePreview) -> np.ndarray:
    """Return the square submatrix among the nodes of the previewed rows. A blank is 0."""
    rows = [row for row in opened.rows[1:] if len(row) == opened.width] or [["0"] * opened.width]
    columns = {name: at for at, name in enumerate(opened.rows[0]) if at}
    cells = pa.array([row[columns.get(other[0], 0)] for row in rows for other in rows])
    return np.nan_to_num(as_floats(cells, None)[0]).reshape(len(rows), -1)
