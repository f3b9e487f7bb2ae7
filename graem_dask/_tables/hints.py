"""Warnings that a column's values do not suit the role that it got by its place, or that an unused
one looks useful. Each names the flags that would read the table otherwise."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from graem_dask._errors import InputError
from graem_dask._tables.kinds import EDGES, EVENTS, TIME, Reading, normalise_name
from graem_dask._tables.numbers import is_fraction
from graem_dask._tables.profile import Holds, Profile, fixed_by

NOT_DATA = r"^(|index|unnamed0|[0-9]+|ts|(created|updated)(at)?|.*(time|timestamp|date))$"


@dataclass(frozen=True)
class Roles:
    """A file's columns, and the roles that they have been given."""

    file: str
    reading: Reading
    columns: list[Profile]
    taken: dict[str, Profile]
    guessed: set[str]  # the roles that went by place

    @property
    def ids(self) -> dict[str, Profile]:
        return {role.name: self.taken[role.name] for role in self.reading.kind.roles[:2]}

    @property
    def spare(self) -> list[Profile]:
        used = {column.at for column in self.taken.values()}
        return [column for column in self.columns if column.at not in used]

    def is_open(self, role: str) -> bool:
        return role not in self.taken and role not in self.reading.chosen

    def spare_amounts(self) -> list[Profile]:
        """The unused columns that might be counts or weights, the likeliest first."""
        found = [
            column
            for column in self.spare
            if column.may_be_amounts
            and column.holds != Holds.ROW_NUMBERS
            and (column.is_numeric or column.header is not None)
            and not re.search(NOT_DATA, normalise_name(column.name))
        ]
        return sorted(found, key=lambda c: (not c.is_numeric, bool(fixed_by(c, self.ids))))

    def without(self, misfit: Profile) -> dict[str, Profile] | None:
        """Return the ids' columns if `misfit` is not one of them, or None if no other could be."""
        others = (c for c in self.columns if c is not misfit)
        found = [c for c in others if c.may_be_ids or c in self.ids.values()][:2]
        return dict(zip(self.ids, found, strict=True)) if len(found) == 2 else None

    def flags(self, wanted: dict[str, Profile]) -> str:
        """Return the advice that gives these columns these roles."""
        if not self.reading.flag.startswith("--"):
            return "a table with the header " + ",".join(wanted)
        if self.reading.kind != EDGES:
            return " ".join(f"--{role}-column {column.for_flag}" for role, column in wanted.items())
        return f"{self.reading.flag} " + ",".join(column.for_flag for column in wanted.values())


def hints(roles: Roles) -> list[str]:
    found = *_misplaced_ids(roles), *_doubtful_amounts(roles), *_unused_columns(roles)
    return [f"{roles.file}: {hint}" for hint in found]


def _misplaced_ids(roles: Roles) -> Iterator[str]:
    is_graph, first = roles.reading.kind == EDGES, next(iter(roles.ids.values()))
    for role, column in roles.ids.items():
        is_misfit = column.holds == Holds.TIMES and "time" not in roles.taken
        is_misfit |= column.holds == Holds.ROW_NUMBERS and not is_graph
        is_relation = (
            role == "target"
            and column.holds in (Holds.WORDS, Holds.COUNTS)
            and _is_relation(column, first, roles)
        )
        if role in roles.guessed and (is_misfit or is_relation) and (ids := roles.without(column)):
            has_time = column.holds == Holds.TIMES and TIME in roles.reading.kind.roles
            yield (
                f"{column} is taken for the {role}, but holds "
                f"{'a few values, like relations' if is_relation else column.holds}; if it is no "
                f"id, give {roles.flags(ids | {'time': column} if has_time else ids)}"
            )
    items = None if is_graph or roles.reading.layout else roles.ids["item"]
    if items and items.holds == Holds.LISTS and not items.is_bracketed:
        yield lists_hint(items)


def _is_relation(middle: Profile, source: Profile, roles: Roles) -> bool:
    """Whether edges look like head, relation, tail: the next column is more like the sources."""
    if len(middle.counts) > len(middle.values) / 2 or middle.at + 1 == len(roles.columns):
        return False
    tail = roles.columns[middle.at + 1]
    is_unlike = source.is_numeric != middle.is_numeric or not middle.exceeds_stars
    return is_unlike and tail.may_be_ids and len(tail.counts) > len(middle.counts)


def lists_hint(items: Profile) -> str:
    example = max(items.counts, key=lambda value: value.count(items.separator or ""))
    return (
        f"its items, such as {example[:60]!r}, look like lists of items; give --layout lists to "
        "split them, or --layout long to keep them whole"
    )


def _doubtful_amounts(roles: Roles) -> Iterator[str]:
    for role in roles.guessed & {"rating", "weight"}:
        column, taken = roles.taken[role], f"{roles.taken[role]} is taken for the {role}"
        owner = column.exceeds_stars and fixed_by(column, roles.ids)
        is_code = owner or column.has_long_codes or column.holds == Holds.ROW_NUMBERS
        if column.may_be_times:
            yield f"{taken}, but looks like a time; choose columns with {roles.reading.flag}"
        elif role == "rating" and is_code and roles.reading.may_be_events:
            sign = f"has one value for each {owner}" if owner else "looks like ids or row numbers"
            yield f"{taken}, but {sign}; if the rows are events, give --rating-column none"


def _unused_columns(roles: Roles) -> Iterator[str]:
    kind = roles.reading.kind
    if kind == EVENTS and roles.is_open("rating"):
        for column in roles.spare_amounts()[:1]:
            yield (
                f"every row counts as one event; if {column} says how many, give "
                f"{roles.flags({'rating': column})}, and else --rating-column none"
            )
    if kind == EVENTS and roles.is_open("time"):
        dated = (c for c in roles.spare if c.holds == Holds.TIMES and not fixed_by(c, roles.ids))
        for column in [*dated][:1]:
            yield (
                f"no times are used; if {column} has those of the events, give "
                f"{roles.flags({'time': column})}, and else --time-column none"
            )
    if kind == EDGES and roles.is_open("weight"):
        for column in roles.spare_amounts()[:1]:
            advice = roles.flags(roles.ids | {"weight": column})
            yield f"every edge gets weight 1; if {column} holds weights, give {advice}"


def matrix_hints(roles: Roles) -> list[str]:
    """Return a warning if a headerless, all-numeric table might be a narrow dense matrix.

    The signs are a fractional id and unused columns. With both, the file is refused.
    """
    fraction = next((v for c in roles.ids.values() for v in c.counts if is_fraction(v)), None)
    filled, advice = [c for c in roles.columns if any(c.values)], roles.reading.advice
    spare = len(filled) - max(len(roles.taken), 3)
    numeric = Holds.NOTHING, Holds.ROW_NUMBERS, Holds.COUNTS, Holds.NUMBERS
    if any(c.holds not in numeric or c.may_be_times for c in filled) or not (fraction or spare > 0):
        return []
    sign = f"{fraction} would be an id" if fraction else f"{spare} of them would be ignored"
    finding = (
        f"{roles.file} has {len(filled)} columns of numbers and no header, and {sign}; give "
        f"{advice('layout', 'matrix')} if it is a user-by-item or adjacency matrix, and else "
        f"{advice('layout', 'long')}"
    )
    if fraction and spare > 0:
        raise InputError(finding)
    return [finding]
