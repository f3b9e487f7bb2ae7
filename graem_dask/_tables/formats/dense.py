"""Reads a dense matrix from a table: ratings with blanks for the missing, or similarities."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._errors import InputError
from graem_dask._ids.arrays import find, node_keys, text
from graem_dask._kernels.jit import Matrix
from graem_dask._kernels.keys import stream
from graem_dask._kernels.top_k import TopK
from graem_dask._settings.data import DEFAULT_NEIGHBOURS
from graem_dask._tables.faults import Faults
from graem_dask._tables.id_columns import encode_ids
from graem_dask._tables.kinds import EDGES, Reading
from graem_dask._tables.numbers import matches_missing_code, parse_numbers
from graem_dask._tables.parts import Part, RawBatch

LABELS = "labels"


@dataclass(frozen=True)
class DensePart:
    """Wraps a part whose rows are those of a dense matrix, to give (row, column, value) triples."""

    table: Part
    names: list[str] | None  # of the columns; None if rows and columns are only numbered
    reading: Reading
    is_transposed: bool

    def batches(self) -> Iterator[RawBatch]:
        """Yield the filled cells of each batch of matrix rows. A graph's matrix must be square.

        Rows and columns with no labels are numbered from `--first-index`.
        """
        first, seen = self.reading.settings.first_index or 0, 0
        missing_rows = 0  # how many rows a graph's matrix is short of being square
        for raw in self.table.batches():
            cells = [column for role, column in raw.columns.items() if role != LABELS]
            height = len(cells[0])
            rows = raw.columns.get(LABELS, pa.array(np.arange(height) + first + seen))
            columns = pa.array(self.names or np.arange(len(cells)) + first)
            if self.reading.kind == EDGES and self.names and LABELS not in raw.columns:
                rows = columns[seen : seen + height]  # the header names both axes
                if len(rows) < height:
                    raise InputError(f"{raw.place(len(rows))}: a graph's matrix must be square")
            seen += height
            if height:
                yield self._to_triples(raw, cells, rows, columns)
            is_unlabelled_graph = self.reading.kind == EDGES and LABELS not in raw.columns
            missing_rows = (len(cells) - seen) * is_unlabelled_graph
        if missing_rows:
            raise InputError(
                f"{raw.place(0)}: a graph's matrix must be square, but this has {seen:,} "
                f"rows and {len(cells):,} columns; give it as features, or as source,target rows"
            )

    def _to_triples(
        self, raw: RawBatch, cells: list[pa.Array], rows: pa.Array, columns: pa.Array
    ) -> RawBatch:
        """Parse the `cells`, an array for each matrix column, into a triple for each filled cell.

        `rows` and `columns` hold the ids along the two axes.
        """

        def place(cell: int) -> str:
            return f"{raw.place(cell % len(rows))}, column {str(columns[cell // len(rows)])!r}"

        faults, settings = Faults(place, self.reading.settings.skips), self.reading.settings
        if len({column.type for column in cells}) > 1:
            cells = [column.cast(pa.string()) for column in cells]
        column, missing = pa.concat_arrays(cells), 0
        is_missing = matches_missing_code(column, settings.missing, settings.decimal)
        if is_missing is not None:
            column, missing = pc.if_else(is_missing, None, column), int(is_missing.sum())
        numbers = parse_numbers(column, "value", faults, settings.decimal)
        bad = 0 if faults.rows is None else int(faults.rows.sum())
        values = np.where(np.isinf(numbers), np.nan, numbers).reshape(len(cells), -1)
        ids = encode_ids(rows, "row's id", Faults(raw.place)).values()
        shape = (values, columns, ids) if self.is_transposed else (values.T, ids, columns)
        batch = filled_cells(*shape, self.reading)
        return replace(
            batch,
            place=lambda _: raw.place(0),
            warnings=[*raw.warnings, *faults.warnings, *batch.warnings],
            left_out=raw.left_out + batch.left_out + Counter(bad=bad, missing=missing),
        )


def filled_cells(values: Matrix, rows: pa.Array, columns: pa.Array, reading: Reading) -> RawBatch:
    """Return a (row id, column id, value) triple for each cell of a matrix that is not NaN.

    For a graph, the diagonal is dropped, and only each node's nearest neighbours are kept.
    """
    chosen, left_out, warnings = ~np.isnan(values), Counter[str](), []
    if reading.kind == EDGES:
        diagonal = find(text(rows).fill_null(""), text(columns))[:, None] == np.arange(len(columns))
        has_zero_diagonal = 0 < diagonal.sum() < diagonal.size and not values[diagonal].any()
        if has_zero_diagonal and (values[~diagonal] > 0).all() and np.ptp(values[~diagonal]):
            warnings.append(
                "a graph's matrix has zeros on its diagonal and nowhere else; if it holds "
                "distances, turn them into similarities, for the largest are kept"
            )
        nearest = _nearest_neighbours(np.where(chosen & ~diagonal, values, -np.inf), rows, reading)
        left_out["not_nearest"] = int((chosen & ~nearest).sum())
        chosen = nearest
    at_row, at_column = np.nonzero(chosen)
    cells = rows.take(at_row), columns.take(at_column), pa.array(values[chosen])
    return RawBatch(reading.kind.by_role(cells), str, warnings, left_out)


def _nearest_neighbours(similarities: Matrix, rows: pa.Array, reading: Reading) -> np.ndarray:
    """Return a mask of each row's k largest positive similarities, with ties broken by a hash.

    A row of only zeros and ones is an adjacency row, and keeps all its ones unless k was given.
    """
    count = min(reading.neighbours or DEFAULT_NEIGHBOURS, similarities.shape[1])
    ties = node_keys(text(rows).fill_null("")) + stream(reading.seed, "similarity")
    best = TopK(len(similarities), count, ties)
    best.offer(np.ascontiguousarray(similarities, np.float32))
    _, columns = best.ranked()
    # The extra column absorbs the index -1, which pads a row with too few neighbours.
    nearest = np.zeros((len(similarities), similarities.shape[1] + 1), bool)
    np.put_along_axis(nearest, columns, True, axis=1)
    is_adjacency: Any = np.isin(similarities, (0, 1, -np.inf)).all(axis=1)
    keeps_all = is_adjacency & (not reading.neighbours)
    return (nearest[:, :-1] | keeps_all[:, None]) & (similarities > 0)
