"""The kinds of table that are read, and how a file's columns are matched to what each needs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from graem_dask._errors import InputError
from graem_dask._store.location import Location


@dataclass(frozen=True)
class Role:
    name: str
    usual_names: tuple[str, ...]  # simplified, best first
    required: bool = True


def _id_names(*stems: str) -> tuple[str, ...]:
    return tuple(f"{stem}id" for stem in stems) + stems


def _ends(number: str) -> tuple[str, ...]:
    return tuple(f"{stem}{number}" for stem in (*_id_names("user", "item", "node"), "id"))


_NOT_DATA = r"^(|index|unnamed0|[0-9]+|ts|(created|updated)(at)?|.*(time|timestamp|date))$"
_USER = Role("user", (*_id_names("user", "customer", "member", "reviewer"), "uid", "username"))
_ITEM = Role("item", (*_id_names("item", "movie", "product", "film", "book", "track"), "iid"))
_RATING = Role("rating", ("rating", "ratings", "score", "stars", "value"))
_SOURCE = Role(
    "source", (*_id_names("source", "src", "from", "truster", "trustor", "follower"), *_ends("1"))
)
_TARGET = Role(
    "target", (*_id_names("target", "dst", "to", "trustee", "followee", "friend"), *_ends("2"))
)
_WEIGHT = Role(
    "weight", ("weight", "weights", "strength", "similarity", "trust", "value"), required=False
)


@dataclass(frozen=True)
class TableKind:
    """The first two roles are ids, and a third is a number."""

    name: str
    roles: tuple[Role, ...]

    @property
    def required(self) -> list[Role]:
        return [role for role in self.roles if role.required]

    @property
    def header(self) -> str:
        return ",".join(role.name for role in self.required)

    def knows(self, name: str) -> bool:
        return any(_simplified(name) in role.usual_names for role in self.roles)


RATINGS = TableKind("ratings", (_USER, _ITEM, _RATING))
PAIRS = TableKind("pairs", (_USER, _ITEM))
EDGES = TableKind("edges", (_SOURCE, _TARGET, _WEIGHT))

Positions = dict[str, int]  # a role's name -> its column in the file


@dataclass(frozen=True)
class Matching:
    positions: Positions
    names: dict[str, str]  # a role's name -> what its column is called
    has_header: bool
    doubts: tuple[str, ...] = ()


def by_position(kind: TableKind, count: int, file: Location) -> Matching:
    """Match the columns of a file that has no header."""
    if count < len(kind.required):
        raise InputError(
            f"{file} has {count} column(s), but {kind.name} need {len(kind.required)}: "
            f"{kind.header}; separate them with commas, tabs or semicolons"
        )
    positions = {role.name: position for position, role in enumerate(kind.roles[:count])}
    return Matching(positions, {role: f"column {at + 1}" for role, at in positions.items()}, False)


def by_name(kind: TableKind, names: Sequence[str], file: Location) -> Matching:
    """Match columns by their usual names. Where none is spare, the rest go in order."""
    simple = [_simplified(name) for name in names]
    positions = {}
    for role in kind.roles:
        if name := next((name for name in role.usual_names if name in simple), None):
            if simple.count(name) > 1:
                raise InputError(
                    f"{file} has two columns for the {role.name}; remove or rename one"
                )
            positions[role.name] = simple.index(name)
    missing = [role.name for role in kind.required if role.name not in positions]
    spare = [
        position
        for position, name in enumerate(simple)
        if position not in positions.values() and not re.search(_NOT_DATA, name)
    ]
    guessed = positions | dict(zip(missing, spare, strict=False))
    in_order = [guessed.get(role.name) for role in kind.required] == [*range(len(kind.required))]
    if missing and (len(missing) != len(spare) or not in_order or "rating" in missing[:1]):
        raise InputError(
            f"{file} has no column for the {' or the '.join(missing)}: its columns are "
            f"{', '.join(map(repr, names[:12]))}; name them {kind.header}"
        )
    doubts = [
        f"{file}: the column {names[guessed[role]]!r} is taken for the {role}, by its place"
        for role in missing
    ]
    if kind == EDGES and "weight" not in guessed and (unused := spare[len(missing) :]):
        doubts.append(
            f"{file}: every edge gets weight 1; if {names[unused[0]]!r} holds weights, name "
            "it weight"
        )
    return Matching(guessed, {role: names[at] for role, at in guessed.items()}, True, tuple(doubts))


def _simplified(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()
