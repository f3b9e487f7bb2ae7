"""Assigns a file's columns to roles such as user and item: by flag, by name, or by position."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from graem_dask._errors import InputError
from graem_dask._tables.kinds import EDGES, EVENTS, TIME, Reading, is_id_name, normalise_name
from graem_dask._tables.numbers import is_empty, is_fraction, is_number, is_number_or_empty
from graem_dask._tables.parts import FilePreview, Positions
from graem_dask._tables.times import looks_like_time

_NOT_DATA = r"^(|index|unnamed0|[0-9]+|ts|(created|updated)(at)?|.*(time|timestamp|date))$"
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


def match(opened: FilePreview, reading: Reading, extra: Sequence[str] = ()) -> ColumnMatch:
    """Assign a file's columns to roles: by the user's flags, and then by name or by position.

    `extra` names columns that follow the file's own: the keys of a partitioned folder.
    """
    header = [*opened.header, *extra] if opened.header else None
    names = header or [f"column {at + 1}" for at in range(opened.width)]
    positions = {
        role: _find_column(column, names, opened, reading)
        for role, column in reading.chosen.items()
        if column != "none"
    }
    if reading.is_list:
        positions, doubts = {"id": _id_column(names, opened, reading)[0]}, list[str]()
    elif reading.is_features:
        id_at, doubts = (positions["id"], []) if positions else _id_column(names, opened, reading)
        positions = _feature_positions(id_at, names, opened, reading)
    elif header and not (reading.settings.header and _is_default_header(header)):
        doubts = _match_by_name(positions, header, opened, reading)
    else:
        doubts = _match_by_position(positions, opened, reading)
    if len(set(positions.values())) < len(positions):
        raise InputError(f"{opened.file}: one column is given two roles; check {reading.flag}")
    unused = _unused_count_columns(positions, opened, reading) if reading.kind == EVENTS else []
    doubts += [
        f"{opened.file}: every row counts as one event; if {names[at]!r} says how many, name it "
        "with --rating-column, and else give --rating-column none"
        for at in unused[:1]
    ]
    taken = {role: names[at] for role, at in positions.items()}
    ends = {role.name: positions[role.name] for role in reading.kind.roles[:2]}
    first = {role: opened.rows[0][at] for role, at in ends.items() if at < opened.width}
    doubtful = (*first.values(),) if opened.is_header_a_guess else ()
    example = None if header or ends.keys() & reading.chosen else first
    return ColumnMatch(positions, taken, bool(header), (*doubts,), bool(unused), doubtful, example)


def _is_default_header(header: list[str]) -> bool:
    """Whether the header is 0, 1, 2..., as pandas writes for columns with no names."""
    return header == [*map(str, range(len(header)))]


def _unused_count_columns(positions: Positions, opened: FilePreview, reading: Reading) -> list[int]:
    """If no column has the rating role, return the unused ones that could hold event counts."""
    if "rating" in positions | reading.chosen or not opened.header:
        return []
    return [
        at
        for at, name in enumerate(opened.header)
        if at not in positions.values()
        and not re.search(_NOT_DATA, normalise_name(name))
        and _could_be_amounts(opened, at)
    ]


def _could_be_amounts(opened: FilePreview, at: int) -> bool:
    """Whether column `at` could hold ratings or counts: it has some numbers or is empty, and holds
    neither times nor ids.
    """
    values = opened.column(at)
    is_numeric = not values or any(map(is_number, values)) or all(map(is_empty, values))
    is_id = opened.header is not None and normalise_name(opened.header[at]).endswith("id")
    return is_numeric and not is_id and not looks_like_time(values)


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


def _match_by_position(positions: Positions, opened: FilePreview, reading: Reading) -> list[str]:
    """Give the roles that no flag chose to the free columns, from left to right.

    Updates `positions` in place, and returns warnings about doubtful guesses.
    """
    kind, free = reading.kind, [at for at in range(opened.width) if at not in positions.values()]
    if opened.width < len(kind.required):
        raise InputError(
            f"{opened.file} has {opened.width} column(s), but {kind.name} need "
            f"{len(kind.required)}: {','.join(role.name for role in kind.required)}; separate them "
            f"with commas, tabs or semicolons, or give {reading.advice('delimiter', 'NAME')}"
            + "; for bare pairs, give --objective ranking"
            * (opened.width == 2)
        )

    def holds_times(at: int) -> bool:
        return looks_like_time(opened.column(at))

    while len(free) > len(kind.required) and not any(opened.column(free[0])):  # it is indented
        del free[0]
    open_roles = [role.name for role in kind.roles[:3] if role.name not in reading.chosen]
    has_amounts = len(free) >= len(open_roles) and "rating" in open_roles
    if kind == EVENTS and has_amounts and not _could_be_amounts(opened, free[len(open_roles) - 1]):
        open_roles.remove("rating")
    positions |= dict(zip(open_roles, free, strict=False))
    left = free[len(open_roles) :]
    if TIME in kind.roles and "time" not in reading.chosen:
        dated = filter(holds_times, left if kind == EVENTS else left[:1])
        positions |= dict(zip(["time"], dated, strict=False))
    is_layout_given = reading.chosen or reading.layout
    doubts = [] if is_layout_given else _matrix_warnings(positions, opened, reading)
    if opened.rows[0][:3] == ["0", "1", "2"] and TIME in kind.roles and not reading.settings.header:
        doubts.append(
            f"{opened.file}: its first line, 0,1,2, is read as a row; if it is a header, give "
            "--header yes"
        )
    return doubts + [
        f"{opened.file}: column {at + 1} is taken for the {role}, but looks like a time; choose "
        f"columns with {reading.flag}"
        for role, at in positions.items()
        if role in ("rating", "weight") and role in open_roles and holds_times(at)
    ]


def _matrix_warnings(positions: Positions, opened: FilePreview, reading: Reading) -> list[str]:
    """Return a warning if a headerless, all-numeric table might be a narrow dense matrix.

    The signs are a fractional id and unused columns. With both, the file is refused.
    """
    ends = [positions[role.name] for role in reading.kind.roles[:2] if role.name in positions]
    fraction = next((text for at in ends for text in opened.column(at) if is_fraction(text)), None)
    columns = [values for at in range(opened.width) if any(values := opened.column(at))]
    spare = len(columns) - max(len(positions), 3)
    are_numbers = all(is_number_or_empty(text) for values in columns for text in values)
    if not (are_numbers and (fraction or spare > 0)) or any(map(looks_like_time, columns)):
        return []
    sign = f"{fraction} would be an id" if fraction else f"{spare} would be ignored"
    finding = (
        f"{opened.file} has {len(columns)} columns of numbers and no header, and {sign}; give "
        f"{reading.advice('layout', 'matrix')} if it is one, and else "
        f"{reading.advice('layout', 'long')}"
    )
    if fraction and spare > 0:
        raise InputError(finding)
    return [finding]


def _match_by_name(
    positions: Positions, names: list[str], opened: FilePreview, reading: Reading
) -> list[str]:
    """Assign roles to columns by their usual header names, and return warnings about guesses.

    Updates `positions` in place. Required roles that match no name take the remaining columns in
    order, if that is unambiguous; otherwise the file is refused.
    """
    kind, file = reading.kind, opened.file
    simple = ["" if at in positions.values() else normalise_name(n) for at, n in enumerate(names)]
    for role in (role for role in kind.roles if role.name not in reading.chosen):
        usable = simple if role.required else simple[: opened.width]
        if name := next((name for name in role.usual_names if name in usable), None):
            if usable[: opened.width].count(name) > 1 and role.name != "time":
                raise InputError(
                    f"{file} has two columns for the {role.name}; choose one by its number with "
                    f"{reading.flag}"
                )
            positions[role.name] = simple.index(name)
    if TIME in kind.roles and "time" not in positions | reading.chosen:
        free = (at for at in range(opened.width) if at not in positions.values())
        if dated := [at for at in free if re.search(_TIME_NAME, simple[at])]:
            positions["time"] = dated[0]
    missing = [role.name for role in kind.required if role.name not in positions]
    spare = [
        at
        for at, name in enumerate(simple[: opened.width])
        if at not in positions.values() and not re.search(_NOT_DATA, name)
    ]
    keys = [at for at in spare if is_id_name(names[at])]
    is_only_key = missing in (["user"], ["item"]) and len(keys) == 1 and "rating" in positions
    spare, placed = keys if is_only_key else spare, [role.name for role in kind.required]
    if (
        kind == EVENTS
        and "rating" not in positions | reading.chosen
        and all(positions.get(role, at) == at for at, role in enumerate(placed))
        and spare[len(missing) :] == [2]
        and _could_be_amounts(opened, 2)
    ):
        missing, placed = [*missing, "rating"], [*placed, "rating"]
    positions |= dict(zip(missing, spare, strict=False))
    in_order = [positions.get(role) for role in placed] == [*range(len(placed))]
    if missing and (len(missing) != len(spare) or not (in_order or is_only_key)):
        matrix = ", or give --layout matrix" if TIME in kind.roles else ""
        if missing == ["rating"]:
            matrix += "; for clicks or other events, give --objective ranking"
        raise InputError(
            f"{file} has no column for the {' or the '.join(missing)}: its columns are "
            f"{_format_names(names)}; name them with {reading.flag}{matrix}"
        )
    doubts = [
        f"{file}: the column {names[positions[role]]!r} is taken for the {role}, by its place; "
        f"confirm it with {reading.flag}"
        for role in missing
    ]
    is_unweighted = kind == EDGES and "weight" not in positions | reading.chosen
    if is_unweighted and (unused := spare[len(missing) :]):
        doubts.append(
            f"{file}: every edge gets weight 1; if {names[unused[0]]!r} holds weights, say so with "
            f"{reading.flag}"
        )
    return doubts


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
