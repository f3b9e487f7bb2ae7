"""Tells a dense matrix from a table with one rating or edge to a row, and finds its labels."""

from dataclasses import replace

from graem_dask._errors import InputError
from graem_dask._tables.columns import ColumnMatch
from graem_dask._tables.formats.dense import LABELS, DensePart
from graem_dask._tables.formats.square import is_labelled_square
from graem_dask._tables.kinds import EDGES, ITEM, USER, Reading, is_id_name, normalise_name
from graem_dask._tables.numbers import is_empty, is_fraction, is_number, is_number_or_empty
from graem_dask._tables.parts import FilePreview, Part, Positions
from graem_dask._tables.times import looks_like_time

_MATRIX_WIDTH = 13  # columns: no table of one rating to a row has so many that are all numbers


def plan_dense(
    opened: FilePreview, reading: Reading, split: bool
) -> tuple[list[Part], ColumnMatch] | None:
    """If the file is a dense matrix, return its parts and what its rows and columns stand for.

    Returns None for a long table, which has one rating or edge to a row.
    """
    given = reading.layout
    if reading.is_features or reading.is_list:
        return None
    if given in ("long", "lists") or (reading.chosen and not given):
        return None
    has_header = opened.is_typed or _has_header(opened.rows, reading.settings.header)
    if has_header and _has_ids_after_row_numbers(opened, reading):
        return plan_dense(_without_first_column(opened), reading, split)
    has_labels = _has_row_labels(opened.rows, has_header, reading)
    if not (given or _is_matrix(opened, has_header, has_labels, reading)):
        return None
    if opened.width <= has_labels:
        raise InputError(
            f"{opened.file} has one column, so it is no matrix; give "
            f"{reading.advice('delimiter', 'NAME')}"
        )
    names = opened.rows[0][has_labels:] if has_header else None
    positions = {str(at): at for at in range(has_labels, opened.width)}
    positions |= {LABELS: 0} if has_labels else {}
    is_transposed = reading.kind != EDGES and has_header and _has_items_as_rows(opened.rows)
    axes = ("columns", "rows") if is_transposed else ("rows", "columns")
    roles = reading.kind.by_role((*axes, "cells"))
    first, doubts = reading.settings.first_index, []
    if first is None and not (has_header and (has_labels or reading.kind == EDGES)):
        doubts.append(
            f"{opened.file} is read as a matrix with no ids for its rows, so they count from 0; "
            f"--first-index confirms that, and {reading.advice('header', 'yes')} says that the "
            "first row holds ids"
        )
    elif not given and opened.width < _MATRIX_WIDTH and reading.kind != EDGES:
        doubts.append(f"{opened.file} is read as a matrix; --layout confirms or changes that")
    parts: list[Part] = [
        DensePart(part, names, reading, is_transposed)
        for part in opened.cut(positions, has_header, split and has_labels)
    ]
    return parts, ColumnMatch({}, roles, has_header, (*doubts,))


def _has_ids_after_row_numbers(opened: FilePreview, reading: Reading) -> bool:
    """Whether the first column only numbers the rows, and the second holds their ids."""
    if not opened.has_row_numbers():
        return False
    name, ids = opened.rows[0][1], [row[1] for row in opened.rows[1:] if len(row) > 1]
    is_mostly_text = sum(map(is_number_or_empty, ids)) < len(ids) / 2
    return is_id_name(name) or reading.knows(name) or is_mostly_text


def _without_first_column(opened: FilePreview) -> FilePreview:
    """Return a view of the file that hides its first column, in the preview and the parts."""

    def cut(positions: Positions, has_header: bool, split: bool) -> list[Part]:
        return opened.cut({role: at + 1 for role, at in positions.items()}, has_header, split)

    return replace(opened, rows=[row[1:] for row in opened.rows], cut=cut)


def _has_row_labels(rows: list[list[str]], has_header: bool, reading: Reading) -> bool:
    """Whether a matrix's first column holds row ids, and not values.

    It does if it has text, if its header is blank or an id's name, or if it has distinct whole
    numbers under a header that is not a number.
    """
    first, corner = [row[0] for row in rows[has_header:] if row], rows[0][0]
    if not all(map(is_number_or_empty, first)):
        return True
    if has_header and (not corner or reading.knows(corner) or is_id_name(corner)):
        return True
    are_ids = len(set(first)) == len(first) and all(map(str.isdecimal, first))
    return has_header and are_ids and not is_number(corner)


def _has_items_as_rows(rows: list[list[str]]) -> bool:
    """Whether a rating matrix is item-by-user, judging by the name of its row labels.

    That is in the top-left cell, unless a pivot table has put it on a line of its own below.
    """
    index_names = [row[0] for row in rows[1:2] if row and not any(row[1:])]
    names = [normalise_name(name) for name in (*index_names, rows[0][0])]
    known = [name for name in names if name in ITEM.usual_names + USER.usual_names]
    return bool(known) and known[0] in ITEM.usual_names


def _has_header(rows: list[list[str]], given: str | None) -> bool:
    """Whether a matrix's first row holds column ids. `given`, "yes" or "no", settles it.

    Text makes a header. Numbers do if they count from 0, follow an id's name, or are distinct whole
    numbers after a top-left cell that is not a number.
    """
    corner, *names = rows[0] or [""]
    if given or not all(map(is_number_or_empty, names)):
        return given != "no"
    if len(names) > 2 and rows[0] == [*map(str, range(len(rows[0])))]:  # as pandas numbers them
        return True
    if is_id_name(corner):
        return True
    lines = names, [row[0] for row in rows[1:] if row]
    are_ids = all(len(set(line)) == len(line) and not any(map(is_empty, line)) for line in lines)
    return are_ids and all(map(str.isdecimal, names)) and not is_number(corner)


def _is_matrix(opened: FilePreview, has_header: bool, has_labels: bool, reading: Reading) -> bool:
    """Guess from the first rows whether the file is a dense matrix, and not a long table.

    The signs are many numeric columns, blanks or fractions where ids would be, numbered columns,
    and for a graph symmetry. Wide ratings with no header and no other sign are refused as
    ambiguous.
    """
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
        sum(is_empty(cell) or is_fraction(cell) for cell in column) > len(column) / 10
        for column in columns
    ]
    if reading.kind == EDGES and has_header and has_labels:
        return is_labelled_square(opened)
    if width < _MATRIX_WIDTH and any(looks_like_time([*column]) for column in columns):
        return False
    if all(unlike_ids[: 2 - has_labels]) and sum(unlike_ids) >= 0.8 * len(columns):
        return True
    if has_header:
        corner, *names = opened.rows[0]
        are_numbered = all(map(str.isdecimal, names)) and names != [*map(str, range(len(names)))]
        gaps = sum(any(map(is_empty, column)) for column in columns)
        is_labelled = are_numbered and (not corner or reading.knows(corner))
        return width >= _MATRIX_WIDTH or is_labelled or gaps > len(columns) / 2
    if reading.kind == EDGES:
        is_symmetric = [[*column] for column in columns] == cells
        return is_symmetric or width >= _MATRIX_WIDTH
    if width >= _MATRIX_WIDTH:
        raise InputError(
            f"{opened.file} has {width} columns of numbers and no header; give --layout matrix if "
            "it has a row for each user and a column for each item, and else --layout long"
        )
    return False
