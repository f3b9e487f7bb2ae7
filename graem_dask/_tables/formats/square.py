"""Tells a matrix of similarities from features whose columns are numbered like their ids."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from graem_dask._tables.faults import Faults
from graem_dask._tables.ids import encode_ids, text
from graem_dask._tables.kinds import Reading
from graem_dask._tables.numbers import as_floats, is_number_or_empty
from graem_dask._tables.parts import Opened


def is_labelled_square(opened: Opened) -> bool:
    """The header names the same nodes as the first column does, over numbers."""
    if not _begins_square(opened):
        return False
    names = set(opened.rows[0][1:])
    return not _is_counting(names) or all(labels <= names for labels in _labels(opened))


def holds_similarities(opened: Opened, reading: Reading) -> bool:
    """Of a table that was given as features."""
    if reading.layout or reading.chosen or reading.features:
        return reading.layout == "matrix"
    if not _begins_square(opened):
        return False
    if not _is_counting(names := set(opened.rows[0][1:])):
        return True
    corner = _corner(opened)
    diagonal = corner.diagonal()
    if np.allclose(corner, corner.T, 1e-3) and np.ptp(corner):
        return is_labelled_square(opened)
    is_own_nearest = np.ptp(diagonal) == 0 or (diagonal >= corner.max(axis=1)).all()
    return bool(is_own_nearest) and set().union(*_labels(opened)) == names


def _begins_square(opened: Opened) -> bool:
    names, rows = opened.rows[0][1:], opened.rows[1:]
    labels = {row[0] for row in rows if row}
    are_distinct = len(set(names)) == len(names) >= 3 and len(labels) == len(rows) >= 3
    cells = (cell for row in rows for cell in row[1:])
    return are_distinct and labels <= set(names) and all(map(is_number_or_empty, cells))


def _is_counting(names: set[str]) -> bool:
    return any(names == {*map(str, range(first, first + len(names)))} for first in (0, 1))


def _labels(opened: Opened) -> Iterator[set[str]]:
    """The whole first column, a batch at a time."""
    for part in opened.cut({"id": 0}, True, split=False):
        for raw in part.batches():
            ids = encode_ids(raw.columns["id"], "id", Faults(raw.place, skip=True)).ids
            yield set(text(ids).to_pylist())


def _corner(opened: Opened) -> np.ndarray:
    """The cells among the nodes of the first rows. A blank is 0."""
    rows = [row for row in opened.rows[1:] if len(row) == opened.width] or [["0"] * opened.width]
    columns = {name: at for at, name in enumerate(opened.rows[0]) if at}
    cells = pa.array([row[columns.get(other[0], 0)] for row in rows for other in rows])
    return np.nan_to_num(as_floats(cells, None)[0]).reshape(len(rows), -1)
