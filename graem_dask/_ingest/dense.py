"""A dense matrix in a table's clothes: ratings with blanks for the missing, or similarities."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from graem_dask._errors import InputError
from graem_dask._ingest.columns import Matching
from graem_dask._ingest.faults import Faults
from graem_dask._ingest.ids import encode_ids, find, node_keys, text
from graem_dask._ingest.kinds import EDGES, ITEM, Reading, simplified
from graem_dask._ingest.numbers import is_empty, is_number, is_number_or_empty, parse_numbers
from graem_dask._ingest.parts import Opened, Part, RawBatch
from graem_dask._ingest.times import looks_like_time
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.keys import stream
from graem_dask._kernels.top_k import TopK
from graem_dask._settings import USUAL_NEIGHBOURS

_WIDE = 13  # columns: no table of one rating to a row has so many that are all numbers
_LABELS = "labels"


@dataclass(frozen=True)
class DensePart:
    table: Part
    names: list[str] | None  # of the columns; None if rows and columns are only numbered
    reading: Reading
    is_transposed: bool

    def batches(self) -> Iterator[RawBatch]:
        done = first = self.reading.settings.first_index or 0
        for raw in self.table.batches():
            cells = [column for role, column in raw.columns.items() if role != _LABELS]
            height = len(cells[0])
            rows = raw.columns.get(_LABELS, pa.array(np.arange(height) + done))
            columns = pa.array(self.names or np.arange(len(cells)) + first)
            done += height
            if height:
                yield self._batch(raw, cells, rows, columns)

    def _batch(
        self, raw: RawBatch, cells: list[pa.Array], rows: pa.Array, columns: pa.Array
    ) -> RawBatch:
        def place(cell: int) -> str:
            return f"{raw.place(cell % len(rows))}, column {str(columns[cell // len(rows)])!r}"

        faults, settings = Faults(place, self.reading.settings.skips), self.reading.settings
        if len({column.type for column in cells}) > 1:
            cells = [column.cast(pa.string()) for column in cells]
        numbers = parse_numbers(pa.concat_arrays(cells), "value", faults, settings.decimal)
        bad = 0 if faults.rows is None else int(faults.rows.sum())
        values = np.where(np.isinf(numbers), np.nan, numbers).reshape(len(cells), -1)
        ids = encode_ids(rows, "row's id", Faults(raw.place)).values()
        shape = (values, columns, ids) if self.is_transposed else (values.T, ids, columns)
        batch = filled_cells(*shape, self.reading)
        return replace(
            batch,
            place=lambda _: raw.place(0),
            warnings=[*raw.warnings, *faults.warnings, *batch.warnings],
            left_out=raw.left_out + batch.left_out + Counter(bad=bad),
        )


def filled_cells(values: Matrix, rows: pa.Array, columns: pa.Array, reading: Reading) -> RawBatch:
    """One row for each cell that holds a number; for a graph, only each node's most similar."""
    chosen, left_out, warnings = ~np.isnan(values), Counter[str](), []
    if reading.kind == EDGES:
        own = find(text(rows).fill_null(""), text(columns))[:, None] == np.arange(len(columns))
        if (
            own.any()
            and not values[own].any()
            and (values[~own] > 0).all()
            and np.ptp(values[~own])
        ):
            warnings.append(
                "a graph's matrix has zeros on its diagonal and nowhere else; if it holds "
                "distances, turn them into similarities, for the largest are kept"
            )
        nearest = _nearest(np.where(chosen & ~own, values, -np.inf), rows, reading)
        left_out["not_nearest"] = int((chosen & ~nearest).sum())
        chosen = nearest
    at_row, at_column = np.nonzero(chosen)
    cells = rows.take(at_row), columns.take(at_column), pa.array(values[chosen])
    roles = (role.name for role in reading.kind.roles[:3])
    return RawBatch(dict(zip(roles, cells, strict=False)), str, warnings, left_out)


def _nearest(similarities: Matrix, rows: pa.Array, reading: Reading) -> np.ndarray:
    count = min(reading.neighbours or USUAL_NEIGHBOURS, similarities.shape[1])
    ties = node_keys(text(rows).fill_null("")) + stream(reading.seed, "similarity")
    best = TopK(len(similarities), count, ties)
    best.offer(np.ascontiguousarray(similarities, np.float32))
    _, columns = best.ranked()
    nearest = np.zeros((len(similarities), similarities.shape[1] + 1), bool)  # the last takes -1
    np.put_along_axis(nearest, columns, True, axis=1)
    is_adjacency: Any = np.isin(similarities, (0, 1, -np.inf)).all(axis=1) & (
        not reading.neighbours
    )
    return (nearest[:, :-1] | is_adjacency[:, None]) & (similarities > 0)


def plan_dense(opened: Opened, reading: Reading) -> tuple[list[Part], Matching] | None:
    """Return None for a table with one rating or edge to a row."""
    told = reading.settings.layout
    if told == "long" or reading.is_features or (reading.chosen and not told):
        return None
    has_header = opened.is_typed or _has_header(opened.rows, reading.settings.header)
    labels = [row[0] for row in opened.rows[has_header:] if row]
    has_labels = has_header or not all(map(is_number_or_empty, labels))
    if not (told or _is_matrix(opened, has_header, has_labels, reading)):
        return None
    if opened.width <= has_labels:
        raise InputError(f"{opened.file} has one column, so it is no matrix; check --delimiter")
    names = opened.rows[0][1:] if has_header else None
    positions = {str(at): at for at in range(has_labels, opened.width)}
    positions |= {_LABELS: 0} if has_labels else {}
    corner = simplified(opened.rows[0][0]) if has_header else ""
    is_transposed = reading.kind != EDGES and corner in ITEM.usual_names
    axes = ("columns", "rows") if is_transposed else ("rows", "columns")
    roles = dict(
        zip((role.name for role in reading.kind.roles[:3]), (*axes, "cells"), strict=False)
    )
    first, doubts = reading.settings.first_index, []
    if not has_header and first is None:
        doubts.append(
            f"{opened.file} is read as a matrix with no header, so its ids count from 0; "
            "--first-index confirms or changes that"
        )
    elif not told and opened.width < _WIDE and reading.kind != EDGES:
        doubts.append(f"{opened.file} is read as a matrix; --layout confirms or changes that")
    parts: list[Part] = [
        DensePart(part, names, reading, is_transposed)
        for part in opened.cut(positions, has_header, split=has_labels)
    ]
    return parts, Matching({}, roles, has_header, (*doubts,))


def is_labelled_square(opened: Opened) -> bool:
    """The header names the same nodes as the first column, over numbers."""
    names, rows = opened.rows[0][1:], opened.rows[1:]
    labels = {row[0] for row in rows if row}
    are_numbers = all(is_number_or_empty(cell) for row in rows for cell in row[1:])
    are_distinct = len(set(names)) == len(names) >= 3 and len(labels) == len(rows) >= 3
    return are_distinct and are_numbers and labels <= set(names)


def _has_header(rows: list[list[str]], told: str | None) -> bool:
    """Ids that are numbers are whole and distinct, and meet at a corner that is no number."""
    corner, *names = rows[0] or [""]
    if told or not all(map(is_number_or_empty, names)):
        return told != "no"
    lines = names, [row[0] for row in rows[1:] if row]
    are_ids = all(len(set(line)) == len(line) and not any(map(is_empty, line)) for line in lines)
    return are_ids and all(map(str.isdecimal, names)) and not is_number(corner)


def _is_matrix(opened: Opened, has_header: bool, has_labels: bool, reading: Reading) -> bool:
    rows, width = opened.rows[has_header:], opened.width
    cells = [row[has_labels:] for row in rows if len(row) == width]
    if width < 4 or not cells or (has_header and sum(map(reading.knows, opened.rows[0][1:])) > 0):
        return False
    odd = sum(not is_number_or_empty(cell) for row in cells for cell in row)
    if odd > len(cells) / 10 or (has_labels and len({row[0] for row in rows if row}) < len(rows)):
        return False
    columns = list(zip(*cells, strict=True))
    # An id is neither missing nor a fraction, so such a column is not of a long table's ids.
    unlike_ids = [
        sum(is_empty(c) or (is_number(c) and float(c.replace(",", ".")) % 1 > 0) for c in column)
        > len(column) / 10
        for column in columns
    ]
    if reading.kind == EDGES and has_header:
        return is_labelled_square(opened)
    if width < _WIDE and any(looks_like_time([*column]) for column in columns):
        return False
    if all(unlike_ids[: 2 - has_labels]) and sum(unlike_ids) >= 0.8 * len(columns):
        return True
    if has_header:
        corner, *names = opened.rows[0]
        are_numbered = all(map(str.isdecimal, names)) and names != [*map(str, range(len(names)))]
        gaps = sum(any(map(is_empty, column)) for column in columns)
        is_labelled = are_numbered and (not corner or reading.knows(corner))
        return width >= _WIDE or is_labelled or gaps > len(columns) / 2
    if reading.kind == EDGES:
        is_symmetric = [[*column] for column in columns] == cells
        return is_symmetric or width >= _WIDE
    if width >= _WIDE:
        raise InputError(
            f"{opened.file} has {width} columns of numbers and no header; give --layout matrix if "
            "it has a row for each user and a column for each item, and else --layout long"
        )
    return False
