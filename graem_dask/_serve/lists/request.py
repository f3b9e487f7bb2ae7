"""What `recommend` is asked for."""

from dataclasses import dataclass, field

import pyarrow as pa

from graem_dask._progress import Reporter
from graem_dask._serve.lists.rules import GroupRule, ItemFilter
from graem_dask._settings.commands import ListSettings
from graem_dask._tables.id_lists import read_ids
from graem_dask._tables.kinds import EDGES, GROUPS, PAIRS, Reading, TableKind
from graem_dask._tables.reader import Table, open_table
from graem_dask._tables.sources import Paths, Source


@dataclass(frozen=True)
class Request:
    """How many items to list, for which users, by which rules, and any rows to fold in first."""

    k: int
    users: pa.Array | None = None  # by default those of `history`, or of `candidates`, or else all
    rules: ItemFilter = field(default_factory=ItemFilter)
    candidates: Table | None = None
    history: Table | None = None
    recent: Table | None = None
    edges: Table | None = None  # of the users to fold in
    explain: bool = False

    @staticmethod
    def read(k: int, given: ListSettings, reading: Reading, reporter: Reporter) -> "Request":
        """Build a request from a command's settings, reading its lists of ids and opening its
        tables. `reading` is that of a history."""
        read = reading.settings

        def table(paths: Paths | None, kind: TableKind | None = None) -> Table | None:
            how = Reading(kind, read.for_side_tables()).without_flags() if kind else reading
            return None if paths in (None, []) else open_table(Source.of(paths or ""), how)

        groups = table(given.groups, GROUPS)
        rules = ItemFilter(
            read_ids(given.allow, (), "item", read, reporter, "allowed"),
            read_ids(given.exclude, (), "item", read, reporter, "excluded"),
            given.min_ratings,
            given.include_seen,
            GroupRule.read(groups, given.most_per_group, given.per_group, reporter)
            if groups
            else None,
        )
        return Request(
            k,
            users=read_ids(given.users, given.user or (), "user", read, reporter),
            rules=rules,
            candidates=table(given.candidates, PAIRS),
            history=table(given.history or None),
            recent=table(given.recent or None),
            edges=table(given.user_graph or None, EDGES),
            explain=given.explain,
        )

    @property
    def group_names(self) -> pa.Array | None:
        """The groups, if each has a list of its own."""
        groups = self.rules.groups
        return groups.names if groups and groups.is_per_group else None
