"""Checks what was guessed from a table's first lines against all its ids."""

import re
import shlex
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._cluster.sums import fetch_sum
from graem_dask._errors import InputError
from graem_dask._ids.arrays import text
from graem_dask._ingest.nodes import Nodes, Shard
from graem_dask._kernels.jit import Offsets
from graem_dask._progress import Reporter
from graem_dask._sides import SIDES, Side
from graem_dask._tables.formats.field_lists import split
from graem_dask._tables.hints import lists_hint
from graem_dask._tables.kinds import EDGES, EVENTS
from graem_dask._tables.numbers import EMPTY_WORDS, is_number
from graem_dask._tables.profile import SEPARATORS, Holds, Profile
from graem_dask._tables.reader import Table

_RATED_SHARE = 0.8  # ids count as mostly rated from this share up
_DENSE_ROWS_PER_ID = 3  # at this average, an id that occurs only once is suspicious
_MORE_ITEMS = 2  # times the users. Most data has fewer items than users
_EXAMPLES = 20
_FAR_MORE, _ROWS_TO_TELL = 3, 10
_PLACEHOLDERS = (
    *(*EMPTY_WORDS, "0", "-1", "-", "?", "nil", "undefined", "unknown", "missing", "(not set)"),
    *("(null)", "guest", "anonymous", "00000000-0000-0000-0000-000000000000"),
)


class _IdCounts(NamedTuple):
    """How often some ids occur in one table and in the ratings, with that table's totals."""

    entries: Offsets  # (2, the ids asked for): in the ratings, and in that table
    ids: int  # distinct ids in that table
    rated: int  # how many of those have ratings
    total: int  # entries in that table


class _RatedIds(NamedTuple):
    """What the ids of a side that have ratings look like."""

    distinct: int
    rows: int
    suspects: dict[str, int]  # the rows of those that are spelt like placeholders
    most_of_others: int  # rows
    are_others_numbers: bool
    sample: list[str]  # if they are text

    @staticmethod
    def of(shard: Shard) -> "_RatedIds":
        ids, rows = shard.ids.filter(shard.entries[0] > 0), shard.entries[0][shard.entries[0] > 0]
        is_text = ids.type != pa.int64()
        spelt = (
            (pc.utf8_lower(ids), pa.array(_PLACEHOLDERS)) if is_text else (ids, pa.array([0, -1]))
        )
        is_suspect = np.asarray(pc.is_in(*spelt))
        names, others = map(str, ids.filter(is_suspect).to_pylist()), ids.filter(~is_suspect)
        sample = (
            others.take(np.arange(0, len(others), 1 + len(others) // 200)).to_pylist() * is_text
        )
        suspects = dict(zip(names, rows[is_suspect].tolist(), strict=True))
        most = int(rows[~is_suspect].max(initial=0))
        return _RatedIds(
            len(ids), int(rows.sum()), suspects, most, all(map(is_number, sample)), sample
        )

    @staticmethod
    def joined(parts: list["_RatedIds"]) -> "_RatedIds":
        counts, rows, suspects, most, are_numbers, samples = zip(*parts, strict=True)
        named = {name: n for some in suspects for name, n in some.items()}
        sample = [*chain(*samples)][:: len(parts)]
        return _RatedIds(sum(counts), sum(rows), named, max(most), all(are_numbers), sample)

    def likely_placeholders(self) -> Iterator[tuple[str, int]]:
        """0 or -1 must stand far above every other id; a word, above most, or among numbers."""
        usual = (self.rows - sum(self.suspects.values())) / max(
            1, self.distinct - len(self.suspects)
        )
        for name, rows in self.suspects.items():
            if is_number(name):
                is_likely = rows >= max(_ROWS_TO_TELL, _FAR_MORE * self.most_of_others)
            else:
                is_likely = self.are_others_numbers or rows >= _FAR_MORE * usual
            if is_likely and self.most_of_others:
                yield name, rows


def check_guesses(
    nodes: dict[Side, Nodes], ratings: Table, graphs: dict[Side, list[Table]], reporter: Reporter
) -> None:
    """Warn if the full set of ids contradicts a guessed column order, header or list layout."""
    _check_column_order(ratings, nodes["user"].bounds[-1], nodes["item"].bounds[-1], reporter)
    _check_rated_ids(nodes, ratings, reporter)
    if (first := ratings.first_match) and len(first.doubtful_ids) == len(SIDES):
        first_ids = zip(SIDES, first.doubtful_ids, strict=True)
        found = [_count_ids(nodes[side], 0, [name]) for side, name in first_ids]
        are_known = all(counts.entries.all() for counts in found)
        are_isolated = all(
            counts.entries.max() == 1 and counts.total >= _DENSE_ROWS_PER_ID * counts.ids
            for counts in found
        )
        _check_header(ratings, are_known, are_isolated, reporter)
    for side, tables in graphs.items():
        for number, table in enumerate(tables, start=1):
            if table.first_match and (ids := table.first_match.doubtful_ids):
                counts = _count_ids(nodes[side], number, [*ids])
                others_are_rated = counts.rated >= _RATED_SHARE * (counts.ids - len(ids))
                are_isolated = not counts.entries[0].any() and others_are_rated
                _check_header(table, bool(counts.entries[0].all()), are_isolated, reporter)
            if table.reading.kind == EDGES and not table.reading.layout:
                _check_lists(nodes[side], number, table, reporter)


def _check_column_order(ratings: Table, users: int, items: int, reporter: Reporter) -> None:
    """Warn if ratings with no header give far more items than users, as swapped columns would."""
    if (example := ratings.example) and items > _MORE_ITEMS * users:
        reporter.warn(
            f"{ratings.source} has no header, so its columns went by position: {example['user']!r} "
            f"is a user, and {example['item']!r} an item. That gives {users:,} users and {items:,} "
            "items; if they are swapped, give --user-column 2 --item-column 1"
        )


def _check_rated_ids(nodes: dict[Side, Nodes], ratings: Table, reporter: Reporter) -> None:
    """Warn of placeholders among the ids, of users that only number the rows, and of items that
    are lists."""
    tasks = [nodes[side].map_shards(_RatedIds.of) for side in SIDES]
    found = dict(
        zip(SIDES, map(_RatedIds.joined, nodes["user"].runner.fetch_groups(tasks)), strict=True)
    )
    for side, ids in found.items():
        for name, rows in ids.likely_placeholders():
            reporter.warn(
                f"{ratings.source}: the {side} {name!r} has {rows:,} of the {ids.rows:,} rows; "
                f"if it stands for no {side}, give --missing-id={shlex.quote(name)}"
            )
    shifted = ratings.first_match and ratings.first_match.if_users_are_unique
    if shifted and found["user"].distinct == found["user"].rows >= _ROWS_TO_TELL:
        reporter.warn(
            f"{ratings.source}: no user has a second row, so {ratings.columns['user']} may only "
            f"name the rows; if so, give {shifted}"
        )
    is_split = ratings.first_match and ratings.first_match.list_separator
    is_settled = is_split or ratings.reading.layout or "--layout lists" in " ".join(ratings.doubts)
    items = Profile(0, None, found["item"].sample)
    if ratings.reading.kind == EVENTS and not is_settled and items.holds == Holds.LISTS:
        reporter.warn(f"{ratings.source}: {lists_hint(items)}")


def _check_header(table: Table, are_known: bool, are_isolated: bool, reporter: Reporter) -> None:
    """Warn if a table's first line seems wrongly taken for a header, or wrongly for data.

    `are_known` says that its fields occur as ids in the ratings. `are_isolated` says that they
    occur in no other rating, although most ids do.
    """
    assert table.first_match is not None
    names, advice = " and ".join(map(repr, table.first_match.doubtful_ids)), table.reading.advice
    if table.first_match.has_header and are_known:
        reporter.warn(
            f"{table.source}: its first line is taken for a header, but the ratings have {names} "
            f"as id(s); if it is a row, give {advice('header', 'no')}"
        )
    elif not table.first_match.has_header and are_isolated:
        reporter.warn(
            f"{table.source}: its first line is taken for a row, but no other rating has {names}; "
            f"if it is a header, give {advice('header', 'yes')}"
        )


def _check_lists(nodes: Nodes, number: int, table: Table, reporter: Reporter) -> None:
    """Check whether the targets in graph table `number` are single ids or delimited lists of ids.

    A separator that also occurs in rated ids is part of an id, so splitting on it gets a warning.
    If any other separator joins ids that mostly have ratings, this raises InputError.
    """
    if not nodes.is_text:
        return
    tasks = nodes.map_shards(_ids_with_separators, number)
    unrated, rated = ([*chain(*lists)] for lists in zip(*nodes.runner.fetch(tasks), strict=True))
    advice = table.reading.advice
    separator = table.first_match and table.first_match.list_separator
    if separator and (whole := [name for name in rated if re.search(separator, name)]):
        reporter.warn(
            f"{table.source}: its targets are taken for lists, but the ratings have ids like "
            f"{whole[0][:60]!r}; give {advice('layout', 'long')} if each is one id, or "
            f"{advice('layout', 'lists')} if not"
        )
    for mark in SEPARATORS:
        joined = [name for name in unrated[:_EXAMPLES] if mark in name]
        if not joined or any(mark in name for name in rated):
            continue
        members = split(pa.array(joined), f"[{mark}]").flatten().to_pylist()
        if np.mean(_count_ids(nodes, number, members).entries[0] > 0) >= _RATED_SHARE:
            raise InputError(
                f"{table.source} has ids like {joined[0][:60]!r}, which look like lists of ids; "
                f"give {advice('layout', 'lists')} to split them, or {advice('layout', 'long')} "
                "to keep them"
            )


def _ids_with_separators(shard: Shard, table: int) -> tuple[list[str], list[str]]:
    """Return examples of ids that contain a list separator: unrated in `table`, and rated."""
    is_joined = pc.match_substring_regex(shard.ids, f"[{''.join(SEPARATORS)}]")
    ids, entries = shard.ids.filter(is_joined), shard.entries[:, np.asarray(is_joined)]
    unrated = ids.filter((entries[table] > 0) & (entries[0] == 0))
    rated = ids.filter(entries[0] > 0)
    return unrated[:_EXAMPLES].to_pylist(), rated[:_EXAMPLES].to_pylist()


def _count_ids(nodes: Nodes, table: int, ids: list[str]) -> _IdCounts:
    """Count, over all shards, how often `ids` occur in the ratings and in table number `table`."""
    return fetch_sum(nodes.runner, nodes.map_shards(_count_ids_in_shard, table, ids))


def _count_ids_in_shard(shard: Shard, table: int, ids: list[str]) -> _IdCounts:
    """Count, in one shard, how often `ids` occur in the ratings and in table number `table`."""
    entries, wanted = shard.entries[[0, table]], pa.array(ids, pa.large_string())
    at = pc.index_in(wanted, text(shard.ids)).fill_null(-1).to_numpy()
    found = np.pad(entries, ((0, 0), (0, 1)))[:, at]  # an absent id, at -1, reads the zero padding
    rated, listed = entries > 0
    return _IdCounts(found, int(listed.sum()), int((listed & rated).sum()), int(entries[1].sum()))
