"""The kinds of input table, the usual names of their columns, and the options for reading one."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TypeVar

from graem_dask._errors import InputError
from graem_dask._settings.base import flag_name
from graem_dask._settings.data import DELIMITER_WORDS, DataSettings, ReadSettings
from graem_dask._settings.model import ObjectiveName
from graem_dask._sides import Side

T = TypeVar("T")


@dataclass(frozen=True)
class Role:
    """What a column is for, such as the user or the rating, with its usual header names."""

    name: str
    usual_names: tuple[str, ...]  # as `normalise_name` gives them, in order of preference
    required: bool = True


def _id_names(*stems: str) -> tuple[str, ...]:
    """Return each stem with the suffix "id", and then the bare stems."""
    return tuple(f"{stem}id" for stem in stems) + stems


def _endpoint_names(number: str, letter: str) -> tuple[str, ...]:
    """Return the usual column names for one end of an edge, such as `user1` or `nodea`."""
    stems = (*_id_names("user", "item", "node"), "id", *_id_names("movie", "product"))
    return tuple(f"{stem}{mark}" for mark in (number, letter) for stem in stems)


USER = Role("user", (*_id_names("user", "customer", "member", "reviewer"), "uid", "username"))
ITEM = Role(
    "item",
    (*_id_names("item", "movie", "product", "film", "book", "track"), "iid", "asin", "isbn", "sku"),
)
_RATING = Role("rating", ("rating", "ratings", "score", "stars", "value", "overall", "bookrating"))
TIME = Role(
    "time",
    (
        *("timestamp", "ts", "updatedat", "ratedat", "createdat", "datetime", "unixreviewtime"),
        *("date", "time"),
    ),
    required=False,
)
LISTS_NAMES = "friends", "friendids", "neighbours", "neighbors"
_SOURCE_NAMES = _id_names("source", "src", "from", "truster", "trustor", "follower")
_TARGET_NAMES = _id_names("target", "dst", "to", "trustee", "followee", "friend")
_SOURCE = Role("source", (*_SOURCE_NAMES, *_endpoint_names("1", "a"), "head"))
_TARGET = Role("target", (*_TARGET_NAMES, *_endpoint_names("2", "b"), *LISTS_NAMES, "tail"))
_WEIGHT = Role(
    "weight", ("weight", "weights", "strength", "similarity", "trust", "value"), required=False
)
_KEPT = Role("kept", ("kept",), required=False)


@dataclass(frozen=True)
class TableKind:
    """A kind of input table, such as ratings or edges, and the roles of its columns.

    Except in features and id lists, the first two roles are ids, and a third is a number.
    """

    name: str
    roles: tuple[Role, ...]

    @property
    def required(self) -> list[Role]:
        return [role for role in self.roles if role.required]

    @property
    def contents(self) -> str:
        """The fields that a usable row of ratings or events has, in words for a message."""
        return "a user and an item" if len(self.required) == 2 else "a user, an item and a rating"

    def by_role(self, values: Iterable[T]) -> dict[str, T]:
        """Key `values` by the names of the roles, in order, until either runs out."""
        return {role.name: value for role, value in zip(self.roles, values, strict=False)}


# Event logs have more names for their ids. These are kept out of USER and ITEM, since in a table
# of features such a column is a feature, and would be mistaken for the id.
_EVENT_USER = replace(USER, usual_names=(*USER.usual_names, "visitorid", "clientid", "accountid"))
_EVENT_ITEM = replace(
    ITEM,
    usual_names=(
        *ITEM.usual_names,
        "songid",
        "artistid",
        "businessid",
        "videoid",
        "articleid",
        *("itemids", "items"),
    ),
)
_COUNTS = "count counts plays playcount clicks views purchases quantity confidence weight"
_EVENT_COUNT = Role("rating", (*_RATING.usual_names, *_COUNTS.split()), required=False)
_ROW_WEIGHT = Role("weight", (), required=False)  # only a flag names it
_KIND = Role("event", (), required=False)  # found by its values too, in events.py

RATINGS = TableKind("ratings", (USER, ITEM, _RATING, TIME, _ROW_WEIGHT))
EVENTS = TableKind("events", (_EVENT_USER, _EVENT_ITEM, _EVENT_COUNT, TIME, _ROW_WEIGHT, _KIND))
PAIRS = TableKind("pairs", (_EVENT_USER, _EVENT_ITEM))
_GROUP_NAMES = _id_names("group", "category", "brand", "department", "genre", "tag")
GROUPS = TableKind(
    "groups",
    (replace(ITEM, usual_names=(*_EVENT_ITEM.usual_names, "id")), Role("group", _GROUP_NAMES)),
)
KIND_FOR: dict[ObjectiveName, TableKind] = {"rating": RATINGS, "ranking": EVENTS}
EDGES = TableKind("edges", (_SOURCE, _TARGET, _WEIGHT, _KEPT))
BY_HEADER = "a header"  # what a message advises where no flag can name columns
_FEATURE_KINDS = ("id", "number", "category", "multi")
_HEADER_WORDS = {"header": "yes", "no-header": "no"}


@dataclass(frozen=True)
class Reading:
    """The options for reading one table: its kind, and what the user said of its columns and
    format.
    """

    kind: TableKind
    settings: ReadSettings = field(default_factory=ReadSettings)
    chosen: dict[str, str] = field(default_factory=dict)  # a role -> a column's name or number
    flag: str = "--user-column, --item-column and --rating-column"  # the flags that choose columns
    features: dict[str, str] = field(default_factory=dict)  # a column -> its kind, or ""
    neighbours: int | None = None  # how many to keep in each row of a similarity matrix
    seed: int = 0
    needs_times: str = ""  # the flag, if any, that requires every row to have a time
    form_flag: str | None = None  # sets the header, layout and delimiter of a graph or features
    layout: str | None = None  # as the user gave it
    escapes: bool = False  # backslashes in the text are known to be escape characters
    may_be_events: bool = False  # the command takes --objective, so a message may advise it
    fitted_kinds: str | None = None  # the column in which a fit found kinds
    # False when the kinds' weights come from a model, so this table may lack that column.
    needs_kinds: bool = True
    is_inspected: bool = False  # the columns' profiles are wanted

    @staticmethod
    def main(kind: TableKind, settings: ReadSettings) -> "Reading":
        """Return the options for a table of ratings, events or pairs, from the column flags."""
        if kind == RATINGS and settings.has_kinds:
            raise InputError(
                "--event-column and --event-weight are for ranking, and not for ratings"
            )
        named = {role.name: getattr(settings, f"{role.name}_column", None) for role in kind.roles}
        chosen = {role: name for role, name in named.items() if name}
        needs_times = next(
            (flag_name(n) for n in ("half_life", "window") if getattr(settings, n, 0)), ""
        )
        return Reading(kind, settings, chosen, needs_times=needs_times, layout=settings.layout)

    @staticmethod
    def of_graph(side: Side, settings: DataSettings, seed: int) -> "Reading":
        """Return the options for the user or item graph, from its column and form flags."""
        flag = flag_name(key := f"{side}_graph_columns")
        names = _split_commas(getattr(settings, key))
        if names and len(names) not in (2, 3):
            raise InputError(f"{flag} takes two or three columns: SOURCE,TARGET[,WEIGHT]")
        roles = ("source", "target", "weight") if names else ()
        chosen = dict(zip(roles, [*names, "none"], strict=False))
        reading = Reading(EDGES, settings.for_side_tables(), chosen, flag)
        reading = replace(reading, neighbours=settings.neighbours, seed=seed)
        return reading._with_form(settings, f"{side}_graph_form", ("long", "matrix", "lists"))

    @staticmethod
    def of_features(side: Side, settings: DataSettings) -> "Reading":
        """Return the options for user or item features, from their column and form flags.

        Each chosen column is written NAME or NAME:KIND, and the kind `id` marks the id column.
        """
        flag, features = flag_name(key := f"{side}_feature_columns"), dict[str, str]()
        for entry in _split_commas(getattr(settings, key)):
            name, _, kind = entry.rpartition(":")
            features |= {name: kind} if kind in _FEATURE_KINDS else {entry: ""}
        chosen = {kind: name for name, kind in features.items() if kind == "id"}
        features = {name: kind for name, kind in features.items() if kind != "id"}
        table = TableKind("features", (_id_role(side),))
        reading = Reading(table, settings.for_side_tables(), chosen, flag, features)
        return reading._with_form(settings, f"{side}_feature_form", ("wide", "long", "matrix"))

    @staticmethod
    def of_list(side: Side, settings: ReadSettings) -> "Reading":
        """Return the options for a list of user or item ids."""
        return Reading(TableKind("list", (_id_role(side),)), settings.for_side_tables())

    def _with_form(self, given: DataSettings, key: str, layouts: tuple[str, ...]) -> "Reading":
        """Return a copy with the header, delimiter and layout that the setting `key` lists.

        That setting is a flag such as `--user-graph-form`, and `layouts` are those that it allows.
        """
        overrides, layout = dict[str, str](), None
        for word in _split_commas(getattr(given, key)):
            if word in _HEADER_WORDS:
                overrides["header"] = _HEADER_WORDS[word]
            elif word in DELIMITER_WORDS:
                overrides["delimiter"] = DELIMITER_WORDS[word]
            elif (layout := word) not in layouts:
                words = ", ".join((*_HEADER_WORDS, *layouts, *filter(str.isalpha, DELIMITER_WORDS)))
                raise InputError(f"{flag_name(key)} has no word {word!r}; it takes {words}")
        settings = self.settings.model_copy(update=overrides)
        return replace(self, settings=settings, form_flag=flag_name(key), layout=layout)

    def advice(self, setting: str, word: str) -> str:
        """Return, for a message, what the user must give to set this table's `setting` (header,
        layout or delimiter) to `word`.
        """
        if self.form_flag:
            return f"{self.form_flag} {({v: k for k, v in _HEADER_WORDS.items()}).get(word, word)}"
        if self.kind == EDGES:
            return "rows under the header source,target"
        return "a CSV file with a header" if self.flag == BY_HEADER else f"--{setting} {word}"

    def without_flags(self) -> "Reading":
        """Return these options for a command that has no flags for this table's columns or form."""
        return replace(self, flag=BY_HEADER, form_flag=None)

    @property
    def is_list(self) -> bool:
        return self.kind.name == "list"

    @property
    def is_features(self) -> bool:
        return self.kind.name == "features"

    def knows(self, name: str) -> bool:
        """Whether `name` is a usual column name for this kind of table, or one the user gave."""
        given = [word for word in (*self.chosen.values(), *self.features) if not word.isdigit()]
        usual = (word for role in self.kind.roles[:3] for word in role.usual_names)
        return normalise_name(name) in (*usual, *map(normalise_name, given))


def _id_role(side: Side) -> Role:
    """Return the role of the id column in features or an id list. Names ending in "id" are
    preferred.
    """
    names = (*(USER if side == "user" else ITEM).usual_names, "nodeid", "id", "node")
    return Role("id", tuple(sorted(names, key=lambda name: not name.endswith("id"))))


def users_column(names: Iterable[str]) -> str | None:
    """Return the first of these column names that is a usual one for users' ids."""
    return next((name for name in names if normalise_name(name) in _EVENT_USER.usual_names), None)


def is_id_name(name: str) -> bool:
    """Whether a column's name ends in the word "id", as `id`, `user_id` and `userId` do."""
    return bool(re.search(r"(?i:(^|[\W_])id)$|[a-z](Id|ID)$", name))


def normalise_name(name: str) -> str:
    """Return a column's name in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", name).lower()


def _split_commas(text: str | None) -> list[str]:
    """Split a flag's comma-separated value into trimmed, non-empty words."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]
