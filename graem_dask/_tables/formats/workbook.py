"""An xlsx sheet as CSV text, so that titles, headers and matrices are found as in any text file."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import IO, Any

_ROWS_FOR_WIDTH, _ROWS_AT_ONCE = 200, 500


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def sheet_names(stored: IO[bytes]) -> list[str]:
    with closing(_open_workbook(stored)) as book:
        return [sheet.title for sheet in book.worksheets]


def sheet_as_csv(stored: IO[bytes], name: str) -> Iterator[bytes]:
    """Yield a sheet as chunks of CSV, with a line for each row so that their numbers agree.

    Only the range of columns that the first rows use is kept.
    """
    with closing(_open_workbook(stored)) as book:
        book[name].reset_dimensions()  # some programs record wrong ones, which would hide rows
        rows = ([*map(_csv_field, row)] for row in book[name].iter_rows(values_only=True))
        first = list(itertools.islice(rows, _ROWS_FOR_WIDTH))
        used = {at for row in first for at, field in enumerate(row) if field} or {0}
        columns, every = slice(min(used), max(used) + 1), itertools.chain(first, rows)
        blanks = [""] * columns.stop
        while some := list(itertools.islice(every, _ROWS_AT_ONCE)):
            lines = (",".join((row + blanks)[columns]) if any(row) else "" for row in some)
            yield "".join(f"{line}\n" for line in lines).encode()


def _open_workbook(stored: IO[bytes]) -> Any:
    """Open a workbook for streaming, with the cached values of its formulas."""
    import openpyxl  # slow to import, and seldom needed

    with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
        return openpyxl.load_workbook(stored, read_only=True, data_only=True)


def _csv_field(value: Any) -> str:
    """Format a cell as a CSV field: whole numbers with no point, and text in quotes."""
    if value is None:
        return ""
    if isinstance(value, int | float):
        # A sheet keeps 15 digits, so a longer number must not pass for an exact id.
        if not abs(value) < 1e15:
            return f"{value:.14e}"
        return str(int(value) if value == int(value) else value)
    return '"' + str(value).replace('"', '""') + '"'
