"""A list of ids: one to a line, or the id column of any table."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._ids.arrays import joined
from graem_dask._progress import Reporter
from graem_dask._settings.data import ReadSettings
from graem_dask._sides import Side
from graem_dask._store.location import Location
from graem_dask._tables.faults import Faults
from graem_dask._tables.id_columns import encode_ids
from graem_dask._tables.kinds import Reading
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import open_table, run_on_parts

FOR_EVERYONE = (
    "{} has users too, in {!r}, but its items are {} for everyone. For each user's own allowed "
    "items, give {}; a ranking model hides an item from one user if {} gives the pair a -1"
)


def read_ids(
    files: Sequence[str] | str | None,
    named: Sequence[str],
    side: Side,
    settings: ReadSettings,
    reporter: Reporter,
    rule: str | None = None,
) -> pa.Array | None:
    """Return the distinct ids given directly in `named` and then those in `files`, in order, or
    None if neither is given. `rule`, "allowed" or "excluded", is for a warning."""
    if files in (None, (), []) and not named:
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
    for file in [files] if isinstance(files, str) else files or ():
        table = open_table(Location.of(file), Reading.of_list(side, settings))
        if rule and table.first_match and (users := table.first_match.users_column):
            reporter.warn(FOR_EVERYONE.format(file, users, rule, "--candidates", "--recent"))
        lists += (of_file := run_on_parts(table, read, reporter))
        if rule == "excluded" and not any(map(len, of_file)):
            reporter.warn(f"{file} is empty, so it excludes no item")
    return pc.unique(joined(lists).drop_null())
