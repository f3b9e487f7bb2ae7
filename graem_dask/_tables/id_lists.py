"""A list of ids: one to a line, or the id column of any table."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._progress import Reporter
from graem_dask._settings.data import ReadSettings
from graem_dask._sides import Side
from graem_dask._store.location import Location
from graem_dask._tables.faults import Faults
from graem_dask._tables.ids import encode_ids, joined
from graem_dask._tables.kinds import Reading
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import open_table, run_on_parts


def read_ids(
    file: str | None, named: Sequence[str], side: Side, settings: ReadSettings, reporter: Reporter
) -> pa.Array | None:
    """Return the distinct ids given directly in `named` and then those in `file`, in order.

    Returns None if neither is given.
    """
    if file is None and not named:
        return None

    def read(parts: list[Part]) -> list[pa.Array]:
        lists = []
        for raw in (raw for part in parts for raw in part.batches()):
            faults = Faults(raw.place, settings.skips)
            lists.append(encode_ids(raw.columns["id"], side, faults).values())
            reporter.warn(*raw.warnings, *faults.warnings)
        return lists

    lists = []
    if named:
        lists.append(encode_ids(pa.array(named), side, Faults(lambda _: f"--{side}")).values())
    if file is not None:
        table = open_table(Location.of(file), Reading.of_list(side, settings))
        lists += run_on_parts(table, read, reporter)
    return pc.unique(joined(lists).drop_null())
