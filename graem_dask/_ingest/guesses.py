"""Checks what was guessed from a table's first lines against all of its ids, and the ratings'."""

import re
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.sums import fetch_sum
from graem_dask._errors import InputError
from graem_dask._ingest.nodes import Nodes, Shard
from graem_dask._kernels.jit import Offsets
from graem_dask._progress import Reporter
from graem_dask._sides import SIDES, Side
from graem_dask._tables.formats.field_lists import SEPARATORS, split
from graem_dask._tables.ids import text
from graem_dask._tables.kinds import EDGES
from graem_dask._tables.reader import Table

_MOSTLY = 0.8
_OFTEN = 3  # rows for each id, at which one that stands alone is odd
_MORE_ITEMS = 2  # times the users. Most data has fewer items than users
_EXAMPLES = 20


class _Found(NamedTuple):
    """Of one table's ids on one side."""

    entries: Offsets  # (2, the ids asked for): in the ratings, and in that table
    ids: int
    rated: int
    total: int  # entries


def check_guesses(
    nodes: dict[Side, Nodes], ratings: Table, graphs: dict[Side, list[Table]], reporter: Reporter
) -> None:
    _check_order(ratings, nodes["user"].bounds[-1], nodes["item"].bounds[-1], reporter)
    if (first := ratings.first_line) and len(first.doubtful_ids) == len(SIDES):
        found = [
            _find(nodes[s], 0, [own]) for s, own in zip(SIDES, first.doubtful_ids, strict=True)
        ]
        is_alone = all(own.entries.max() == 1 and own.total >= _OFTEN * own.ids for own in found)
        _check_header(ratings, all(own.entries.all() for own in found), is_alone, reporter)
    for side, tables in graphs.items():
        for number, table in enumerate(tables, start=1):
            if table.first_line and (ids := table.first_line.doubtful_ids):
                own = _find(nodes[side], number, [*ids])
                is_alone = not own.entries[0].any() and own.rated >= _MOSTLY * (own.ids - len(ids))
                _check_header(table, bool(own.entries[0].all()), is_alone, reporter)
            if table.reading.kind == EDGES and not table.reading.layout:
                _check_lists(nodes[side], number, table, reporter)


def _check_order(ratings: Table, users: int, items: int, reporter: Reporter) -> None:
    """Nothing in a file with no header says which column is which."""
    if (example := ratings.example) and items > _MORE_ITEMS * users:
        reporter.warn(
            f"{ratings.source} has no header, so its columns went by position: {example['user']!r} "
            f"is a user, and {example['item']!r} an item. That gives {users:,} users and {items:,} "
            "items; if they are swapped, give --user-column 2 --item-column 1"
        )


def _check_header(table: Table, are_known: bool, is_alone: bool, reporter: Reporter) -> None:
    assert table.first_line is not None
    names, advice = " and ".join(map(repr, table.first_line.doubtful_ids)), table.reading.advice
    if table.first_line.has_header and are_known:
        reporter.warn(
            f"{table.source}: its first line is taken for a header, but the ratings have {names} "
            f"as id(s); if it is a row, give {advice('header', 'no')}"
        )
    elif not table.first_line.has_header and is_alone:
        reporter.warn(
            f"{table.source}: its first line is taken for a row, but no other rating has {names}; "
            f"if it is a header, give {advice('header', 'yes')}"
        )


def _check_lists(nodes: Nodes, number: int, table: Table, reporter: Reporter) -> None:
    """A separator that the ratings' ids hold is part of an id. Any other may join several."""
    if not nodes.is_text:
        return
    tasks = map_blocks(nodes.runner, len(nodes.shards), _joined_ids, each(nodes.shards), number)
    strays, rated = ([*chain(*own)] for own in zip(*nodes.runner.fetch(tasks), strict=True))
    layout = table.reading.advice
    separator = table.first_line and table.first_line.list_separator
    if separator and (whole := [name for name in rated if re.search(separator, name)]):
        reporter.warn(
            f"{table.source}: its targets are taken for lists, but the ratings have ids like "
            f"{whole[0][:60]!r}; give {layout('layout', 'long')} if each is one id, or "
            f"{layout('layout', 'lists')} if not"
        )
    for mark in SEPARATORS:
        joined = [name for name in strays[:_EXAMPLES] if mark in name]
        if not joined or any(mark in name for name in rated):
            continue
        members = split(pa.array(joined), f"[{mark}]").flatten().to_pylist()
        if np.mean(_find(nodes, number, members).entries[0] > 0) >= _MOSTLY:
            raise InputError(
                f"{table.source} has ids like {joined[0][:60]!r}, which look like lists of ids; "
                f"give {layout('layout', 'lists')} to split them, or {layout('layout', 'long')} "
                "to keep them"
            )


def _joined_ids(shard: Shard, table: int) -> tuple[list[str], list[str]]:
    """Some ids that hold a separator: of this table alone, and of the ratings."""
    is_joined = pc.match_substring_regex(shard.ids, f"[{''.join(SEPARATORS)}]")
    ids, entries = shard.ids.filter(is_joined), shard.entries[:, np.asarray(is_joined)]
    strays, rated = ids.filter((entries[table] > 0) & (entries[0] == 0)), ids.filter(entries[0] > 0)
    return strays[:_EXAMPLES].to_pylist(), rated[:_EXAMPLES].to_pylist()


def _find(nodes: Nodes, table: int, ids: list[str]) -> _Found:
    tasks = map_blocks(nodes.runner, len(nodes.shards), _in_shard, each(nodes.shards), table, ids)
    return fetch_sum(nodes.runner, tasks)


def _in_shard(shard: Shard, table: int, ids: list[str]) -> _Found:
    entries, wanted = shard.entries[[0, table]], pa.array(ids, pa.large_string())
    at = pc.index_in(wanted, text(shard.ids)).fill_null(-1).to_numpy()
    found, is_own = np.pad(entries, ((0, 0), (0, 1)))[:, at], entries[1] > 0
    return _Found(
        found, int(is_own.sum()), int((is_own & (entries[0] > 0)).sum()), int(entries[1].sum())
    )
