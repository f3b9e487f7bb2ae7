"""The job of `graem inspect`: how a table would be read, from its first batch of rows."""

from collections import Counter
from typing import Any

import pyarrow as pa

from graem_dask._ingest.features.points import make_points, read_features
from graem_dask._ingest.inputs import open_ratings, open_side_table
from graem_dask._ingest.staging import StagedTable
from graem_dask._progress import Reporter
from graem_dask._settings.data import DataSettings
from graem_dask._settings.model import ObjectiveName
from graem_dask._tables.batches import read_part
from graem_dask._tables.columns import FEATURE
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import Table, over_parts
from graem_dask._tables.sources import Source

_ROWS_SHOWN = 5
_OBJECTIVES: dict[str, ObjectiveName] = {"ratings": "rating", "events": "ranking"}
_Start = tuple[dict[str, pa.Array], StagedTable, bool]  # and whether that is the whole table


def inspect(
    source: Source, role: str | None, settings: DataSettings, reporter: Reporter
) -> dict[str, Any]:
    """`role` is ratings, events, or a side table's name, such as user_graph."""
    if role is None or role in _OBJECTIVES:
        table = open_ratings(source, settings, _OBJECTIVES.get(role or ""))
    else:
        table = open_side_table(source, role, settings, seed=0)
    read = _features if table.reading.is_features else _rows
    columns, staged, is_whole = over_parts(
        table, lambda parts: read(table, parts, reporter), reporter
    )
    shown = {
        name: own[:_ROWS_SHOWN].cast(pa.string())
        for name, own in columns.items()
        if not pa.types.is_nested(own.type)
    }
    return staged.account() | {
        "kind": table.reading.kind.name,
        "files": len(table.files),
        "is_whole": is_whole,
        "first_rows": pa.table(shown).to_pylist(),
    }


def _rows(table: Table, parts: list[Part], reporter: Reporter) -> _Start:
    batches = (batch for part in parts for batch in read_part(part, table.reading))
    if (first := next(batches, None)) is None:
        return {}, StagedTable(table, [], Counter()), True
    batch, names = (
        first.usable(table.reading.kind),
        (role.name for role in table.reading.kind.roles),
    )
    reporter.warn(*batch.warnings)
    numbers = [] if batch.numbers is None else [pa.array(batch.numbers)]
    columns = dict(
        zip(names, [batch.first.values(), batch.second.values(), *numbers], strict=False)
    )
    if batch.times is not None:
        columns["time"] = pa.array(batch.times)
    rows = batch.left_out + Counter(read=len(batch.first.codes) + batch.left_out.total())
    return columns, StagedTable(table, [], rows), next(batches, None) is None


def _features(table: Table, parts: list[Part], reporter: Reporter) -> _Start:
    """Their kinds depend on every row, so all are read."""
    read = [read_features(part, table.reading) for part in parts]
    account = make_points(read, table.source, table.reading).account
    reporter.warn(*account.warnings)
    first = next(batch for batches, _ in read for batch in batches)
    columns = {role.removeprefix(FEATURE): own for role, own in first.items()}
    return columns, StagedTable(table, [], account.rows, {"features": account.kinds}), True
