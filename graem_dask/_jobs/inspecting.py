"""The job of `graem inspect`: how a table would be read, from its first batch of rows."""

from collections import Counter
from dataclasses import replace
from typing import Any

import pyarrow as pa

from graem_dask._ingest.features.points import make_points, read_features
from graem_dask._ingest.inputs import open_ratings, open_side_table
from graem_dask._ingest.staging import StagedTable, kinds_account
from graem_dask._progress import Reporter
from graem_dask._settings.data import DataSettings
from graem_dask._settings.model import ObjectiveName
from graem_dask._tables.batches import read_part
from graem_dask._tables.columns import FEATURE
from graem_dask._tables.messages import check_kinds, warn_of_left_out
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import Table, open_table, run_on_parts
from graem_dask._tables.sources import Source

_ROWS_SHOWN = 5
_OBJECTIVES: dict[str, ObjectiveName] = {"ratings": "rating", "events": "ranking"}
# The first rows by column, their counts, and whether those counts cover the whole table.
_Preview = tuple[dict[str, pa.Array], StagedTable, bool]


def inspect(
    source: Source, role: str | None, settings: DataSettings, reporter: Reporter
) -> dict[str, Any]:
    """Report how a table would be read: its kind, columns, row counts and first few rows.

    `role` is "ratings", "events", a side table's name such as "user_graph", or None to infer it.
    """
    if role is None or role in _OBJECTIVES:
        table = open_ratings(source, settings, _OBJECTIVES.get(role or ""))
    else:
        table = open_side_table(source, role, settings, seed=0)
    table = open_table(source, replace(table.reading, is_inspected=True))
    read = _preview_features if table.reading.is_features else _preview_rows
    columns, staged, is_whole = run_on_parts(
        table, lambda parts: read(table, parts, reporter), reporter
    )
    shown = {
        name: column[:_ROWS_SHOWN].cast(pa.string())
        for name, column in columns.items()
        if not pa.types.is_nested(column.type)
    }
    return staged.account() | {
        "kind": table.reading.kind.name,
        "files": len(table.files),
        "is_whole": is_whole,
        "profiles": [*table.first_match.profiles] if table.first_match else [],
        "first_rows": pa.table(shown).to_pylist(),
    }


def _preview_rows(table: Table, parts: list[Part], reporter: Reporter) -> _Preview:
    """Return the first batch's columns and row counts, and whether it is the whole table."""
    batches = (batch for part in parts for batch in read_part(part, table.reading))
    if (first := next(batches, None)) is None:
        return {}, StagedTable(table, [], Counter()), True
    batch = first.usable(table.reading.kind)
    names = (role.name for role in table.reading.kind.roles)
    reporter.warn(*batch.warnings)
    numbers = [] if batch.numbers is None else [pa.array(batch.numbers)]
    arrays = [batch.first.values(), batch.second.values(), *numbers]
    columns = dict(zip(names, arrays, strict=False))
    if batch.times is not None:
        columns["time"] = pa.array(batch.times)
    if batch.kinds:
        columns["event"] = batch.kinds.values()
    rows = batch.left_out + Counter(read=len(batch.first.codes) + batch.left_out.total())
    warn_of_left_out(table, rows, reporter)
    check_kinds(table, batch.kind_counts, reporter)
    facts = kinds_account(batch.kind_counts, table.reading)
    return columns, StagedTable(table, [], rows, facts), next(batches, None) is None


def _preview_features(table: Table, parts: list[Part], reporter: Reporter) -> _Preview:
    """Return a feature table's first batch, with the counts and column kinds of the whole table.

    All rows are read, since a column's kind depends on every one.
    """
    read = [read_features(part, table.reading) for part in parts]
    account = make_points(read, table.source, table.reading).account
    reporter.warn(*account.warnings)
    first = next(batch for batches, _ in read for batch in batches)
    columns = {role.removeprefix(FEATURE): column for role, column in first.items()}
    return columns, StagedTable(table, [], account.rows, {"features": account.kinds}), True
