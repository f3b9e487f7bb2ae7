"""Assigns a file's columns to roles such as user and item: by flag, by name, or by their places and
what they hold."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from graem_dask._errors import InputError
from graem_dask._tables.events import fitted_kinds_column, is_kinds_name, likely_kinds_column
from graem_dask._tables.hints import NOT_DATA, Roles, hints, matrix_hints
from graem_dask._tables.kinds import (
    EDGES,
    EVENTS,
    TIME,
    Reading,
    is_id_name,
    normalise_name,
    users_column,
)
from graem_dask._tables.numbers import is_empty, is_fraction, is_number
from graem_dask._tables.parts import FilePreview, Positions
from graem_dask._tables.profile import Holds, Profile, fixed_by

_TIME_NAME = r"timestamp|(rating|review|event)(date|time)"
FEATURE = "feature "  # the prefix of the role of a feature's column


@dataclass(frozen=True)
class ColumnMatch:
    """Which of a file's columns has each role, and what had to be guessed to decide that."""

    positions: Positions
    names: dict[str, str]  # a role's name -> what its column is called
    has_header: bool
    doubts: tuple[str, ...] = ()  # warnings about what had to be guessed
    has_spare_numbers: bool = False  # in a table of events, a column that might be its ratings
    doubtful_ids: tuple[str, ...] = ()  # the first line's ids, if it is unclear if it is a header
    example: dict[str, str] | None = None  # the first row's ids, if their columns went by position
    list_separator: str | None = None  # a regular expression, if each target is a list of ids
    if_users_are_unique: str | None = None  # the flags to advise if no user has a second row
    profiles: tuple[dict[str, str | None], ...] = ()  # of every column, for `graem inspect`
    users_column: str | None = None  # in a list of ids, an unread one that is named like users


def match(opened: FilePreview, reading: Reading, extra: Mapping[str, str]) -> ColumnMatch:
    """Assign a file's columns to roles: by the user's flags, and then by name or by position.

    `extra` has columns that follow the file's own: the keys and values of a partitioned folder.
    """
    header = [*opened.header, *extra] if opened.header else None
    if header:  # files that were joined repeat it
        rows = [row for row in opened.rows if row != opened.header]
        opened = replace(opened, rows=[opened.rows[0], *rows])
    columns = [
        Profile(at, header[at] if header else None, opened.column(at)) for at in range(opened.width)
    ]
    for name, value in extra.items() if header else ():
        columns.append(Profile(len(columns), name, [value] * (len(opened.rows) - 1)))
    names = [column.name for column in columns]
    positions = {
        role: _find_column(column, names, opened, reading)
        for role, column in reading.chosen.items()
        if column != "none"
    }
    if len(set(positions.values())) < len(positions):
        raise InputError(f"{opened.file}: one column is given two roles; check {reading.flag}")
    if reading.is_list or reading.is_features:
        id_at, doubts = (positions["id"], []) if positions else _id_column(names, opened, reading)
        positions = (
            {"id": id_at} if reading.is_list else _feature_positions(id_at, names, opened, reading)
        )
        taken = {role: names[at] for role, at in positions.items()}
        first = {"id": opened.rows[0][id_at]} if id_at < opened.width else {}
        doubtful = (*first.values(),) if opened.is_header_a_guess else ()
        example = None if header or reading.chosen else first
        return ColumnMatch(
            positions,
            taken,
            has_header=bool(header),
            doubts=(*doubts,) * reading.is_features,
            doubtful_ids=doubtful,
            example=example,
            users_column=users_column(name for name in names if name not in taken.values()),
        )
    roles = Roles(
        str(opened.file), reading, columns, {r: columns[at] for r, at in positions.items()}, set()
    )
    if roles.is_open("event") and (kinds := fitted_kinds_column(roles.spare, reading)):
        roles.taken["event"] = kinds
    is_named = header and not (reading.settings.header and _is_default_header(header))
    doubts = (_match_by_name if is_named else _match_by_position)(roles, opened)
    if reading.kind == EVENTS and roles.is_open("event"):
        _match_kinds(roles)
    return _as_match(roles, opened, doubts + hints(roles))


def _match_kinds(roles: Roles) -> None:
    reading = roles.reading
    if kinds := likely_kinds_column(roles.spare, roles.ids, reading):
        roles.taken["event"] = kinds
    elif reading.settings.event_weight and reading.needs_kinds and roles.columns[0].values:
        raise InputError(
            f"{roles.file} has no column that looks like kinds of event, which --event-weight "
            f"needs: its columns are {_format_names([c.name for c in roles.columns])}; name one "
            "with --event-column"
        )


def _as_match(roles: Roles, opened: FilePreview, doubts: list[str]) -> ColumnMatch:
    """Record the roles, with what ingest needs to check them against the whole table."""
    reading, taken, ids = roles.reading, roles.taken, roles.ids
    first = {role: opened.rows[0][c.at] for role, c in ids.items() if c.at < opened.width}
    has_spare_numbers = reading.kind == EVENTS and roles.is_open("rating") and roles.spare_amounts()
    user = ids.get("user") if "user" in roles.guessed else None
    shifted = (
        roles.without(user)
        if user and user.is_distinct and user.holds != Holds.ROW_NUMBERS
        else None
    )
    role_of = {column.at: role for role, column in taken.items()}
    profiles = (
        {
            "column": column.name,
            "role": role_of.get(column.at),
            "holds": column.holds,
            "fixed_by": None if column in ids.values() else fixed_by(column, ids),
            "example": next(iter(column.counts), None),
        }
        for column in (roles.columns if reading.is_inspected else ())
    )
    return ColumnMatch(
        positions={role: column.at for role, column in taken.items()},
        names={role: column.name for role, column in taken.items()},
        has_header=opened.has_header,
        doubts=(*doubts,),
        has_spare_numbers=bool(opened.has_header and has_spare_numbers),
        doubtful_ids=(*first.values(),) if opened.is_header_a_guess else (),
        example=None if opened.has_header or ids.keys() & reading.chosen else first,
        if_users_are_unique=roles.flags(shifted) if shifted else None,
        profiles=(*profiles,),
    )


def _is_default_header(header: list[str]) -> bool:
    """Whether the header is 0, 1, 2..., as pandas writes for columns with no names."""
    return header == [*map(str, range(len(header)))]


def _find_column(column: str, names: list[str], opened: FilePreview, reading: Reading) -> int:
    """Return the index of a column given by its name (exact or simplified) or number from 1."""
    simple = list(map(normalise_name, names))
    if column in names:
        return names.index(column)
    if simple.count(normalise_name(column)) == 1:
        return simple.index(normalise_name(column))
    if column.isdecimal() and 1 <= int(column) <= opened.width:
        return int(column) - 1
    raise InputError(
        f"{opened.file} has no column {column!r}: its columns are {_format_names(names)}; give "
        f"{reading.flag} names, or numbers from 1"
    )


def _match_by_position(roles: Roles, opened: FilePreview) -> list[str]:
    """Give the roles that no flag chose to the free columns, from left to right, passing over those
    whose values rule it out. Updates `roles`, and returns warnings about doubtful guesses."""
    reading, kind, taken, doubts = roles.reading, roles.reading.kind, roles.taken, []
    free = [column for column in roles.spare if column.at < opened.width]
    while len(free) > len(kind.required) and not any(free[0].values):  # it is indented
        del free[0]
    open_ids = [role.name for role in kind.roles[:2] if roles.is_open(role.name)]
    if not open_ids and free and free[0].at == 0 and free[0].holds == Holds.ROW_NUMBERS:
        del free[0]
    if dates := _dates_before_ids(free, len(open_ids), roles):
        free.remove(dates)
        taken |= {"time": dates} if TIME in kind.roles else {}
    open_roles = [role.name for role in kind.roles[:3] if roles.is_open(role.name)]
    taken |= dict(zip(open_roles, free, strict=False))
    if any(role.name not in taken for role in kind.required):
        raise InputError(
            f"{opened.file} has {opened.width} column(s), but {kind.name} need "
            f"{len(kind.required)}: {','.join(role.name for role in kind.required)}; separate them "
            f"with commas, tabs or semicolons, or give {reading.advice('delimiter', 'NAME')}"
            + "; for bare pairs, give --objective ranking"
            * (opened.width > 1 and reading.may_be_events)
        )
    if kind == EVENTS and "rating" in open_roles and (third := taken.get("rating")):
        is_code = third.has_long_codes and fixed_by(third, roles.ids)
        if is_code or not third.may_be_amounts:
            del taken["rating"]
    roles.guessed.update(taken.keys() & open_roles)
    left = [column for column in free if column not in taken.values()]
    if TIME in kind.roles and roles.is_open("time"):
        dated = (column for column in (left if kind == EVENTS else left[:1]) if column.may_be_times)
        taken |= dict(zip(["time"], dated, strict=False))
    if dates:
        doubts.append(
            f"{opened.file}: {dates} holds dates, so it is not taken for an id; confirm that with "
            + roles.flags(roles.ids | ({"time": dates} if "time" in taken else {}))
        )
    if opened.rows[0][:3] == ["0", "1", "2"] and TIME in kind.roles and not reading.settings.header:
        doubts.append(
            f"{opened.file}: its first line, 0,1,2, is read as a row; if it is a header, give "
            "--header yes"
        )
    return doubts if reading.chosen or reading.layout else matrix_hints(roles) + doubts


def _dates_before_ids(free: list[Profile], ids: int, roles: Roles) -> Profile | None:
    """Return a column of written dates in an id's place, if the text after the ids would otherwise
    be dropped. With a number there, days might really be the items."""
    if roles.reading.kind == EDGES or not roles.is_open("time") or len(free) <= ids:
        return None
    dates = [c for c in free[:ids] if c.holds == Holds.TIMES and not any(map(is_number, c.counts))]
    return (
        dates[0]
        if len(dates) == 1 and free[ids].may_be_ids and not free[ids].may_be_amounts
        else None
    )


def _match_by_name(roles: Roles, opened: FilePreview) -> list[str]:
    """Assign roles to columns by their usual header names, and return warnings about guesses.

    Updates `roles`. Required roles that match no name take the remaining columns in order, if that
    is unambiguous; otherwise the file is refused.
    """
    reading, kind, taken = roles.reading, roles.reading.kind, roles.taken
    for role in (role for role in kind.roles if roles.is_open(role.name)):
        # A folder's name is too weak a sign of a time or a count.
        usable = [
            c
            for c in roles.spare
            if c.at < opened.width or role.required or c.name == role.name == "rating"
        ]
        simple = [normalise_name(column.name) for column in usable]
        if name := next((name for name in role.usual_names if name in simple), None):
            if simple[: sum(c.at < opened.width for c in usable)].count(name) > 1 and role != TIME:
                raise InputError(
                    f"{opened.file} has two columns for the {role.name}; choose one by its number "
                    f"with {reading.flag}"
                )
            taken[role.name] = usable[simple.index(name)]
    if TIME in kind.roles and roles.is_open("time"):
        dated = (
            c
            for c in roles.spare
            if c.at < opened.width and re.search(_TIME_NAME, normalise_name(c.name))
        )
        taken |= dict(zip(["time"], dated, strict=False))
    return [
        f"{opened.file}: the column {taken[role]} is taken for the {role}, by its place; confirm "
        f"it with {reading.flag}"
        for role in _match_the_rest(roles, opened)
    ]


def _match_the_rest(roles: Roles, opened: FilePreview) -> list[str]:
    """Give the required roles that no name has matched to the columns that are left, or raise an
    InputError. Returns those roles."""
    reading, kind, taken = roles.reading, roles.reading.kind, roles.taken
    missing = [role.name for role in kind.required if role.name not in taken]
    spare = [
        c
        for c in roles.spare
        if c.at < opened.width and not re.search(NOT_DATA, normalise_name(c.name))
    ]
    keys = [column for column in spare if is_id_name(column.name)]
    is_only_key = missing in (["user"], ["item"]) and len(keys) == 1 and "rating" in taken
    spare, placed = keys if is_only_key else spare, [role.name for role in kind.required]
    if (
        kind == EVENTS
        and roles.is_open("rating")
        and all(taken[role].at == at for at, role in enumerate(placed) if role in taken)
        and [column.at for column in spare[len(missing) :]] == [2]
        and spare[-1].may_be_amounts
        and not is_kinds_name(spare[-1].name, strictly=not reading.settings.event_weight)
    ):
        missing, placed = [*missing, "rating"], [*placed, "rating"]
    taken |= dict(zip(missing, spare, strict=False))
    in_order = [taken[role].at for role in placed if role in taken] == [*range(len(placed))]
    if missing and (len(missing) != len(spare) or not (in_order or is_only_key)):
        others = ", or give --layout matrix" if TIME in kind.roles else ""
        if missing == ["rating"] and reading.may_be_events:
            others += "; for clicks or other events, give --objective ranking"
        raise InputError(
            f"{opened.file} has no column for the {' or the '.join(missing)}: its columns are "
            f"{_format_names([c.name for c in roles.columns])}; name them with "
            f"{reading.flag}{others}"
        )
    roles.guessed.update(missing)
    return missing


def _id_column(names: list[str], opened: FilePreview, reading: Reading) -> tuple[int, list[str]]:
    """Return the index of the id column of features or an id list, and any warnings.

    It is found by a usual name, or else is the first column that is not a row number.
    """

    def could_be_ids(at: int) -> bool:
        """Whether over 90% of the column's values are distinct, and none is a fraction."""
        ids = [text for text in opened.column(at) if not is_empty(text)]
        return len(set(ids)) > 0.9 * len(ids) and not any(map(is_fraction, ids))

    simple, (role,) = list(map(normalise_name, names)), reading.kind.roles
    usual = [simple.index(name) for name in role.usual_names if name in simple]
    if likely := [*filter(could_be_ids, usual), *(at for at in usual if simple[at].endswith("id"))]:
        return likely[0], []
    if not (opened.has_header and opened.has_row_numbers()):
        return 0 if could_be_ids(0) else next(iter(usual), 0), []
    if named := [at for at, name in enumerate(names) if is_id_name(name) and could_be_ids(at)]:
        return named[0], []
    taken = repr(names[1]) if could_be_ids(1) else "the first column, which has no name,"
    return int(could_be_ids(1)), [
        f"{opened.file}: {taken} is taken for the id; NAME:id in {reading.flag} names another"
    ]


def _feature_positions(
    id_at: int, names: list[str], opened: FilePreview, reading: Reading
) -> Positions:
    """Return the positions of the id and the features: the chosen columns, or all named ones."""
    simple = list(map(normalise_name, names))
    chosen = {name: _find_column(name, names, opened, reading) for name in reading.features}
    others = [at for at, name in enumerate(simple) if name not in ("", "index", "unnamed0")]
    every = {
        names[at] if names.count(names[at]) == 1 else f"column {at + 1}": at
        for at in others
        if at != id_at
    }
    if not (chosen or every):
        raise InputError(f"{opened.file} has no column beside the id; check its delimiter")
    return {"id": id_at} | {FEATURE + name: at for name, at in (chosen or every).items()}


def _format_names(names: list[str]) -> str:
    """Format up to 12 column names for a message."""
    return ", ".join(repr(name[:40]) for name in names[:12]) + ", ..." * (len(names) > 12)
