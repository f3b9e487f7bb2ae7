"""The kinds of table that are read, the usual names of their columns, and the user's own word."""

import re
from dataclasses import dataclass, field, replace

from graem_dask._errors import InputError
from graem_dask._settings.base import flag_name
from graem_dask._settings.data import DELIMITER_WORDS, DataSettings, ReadSettings
from graem_dask._settings.model import ObjectiveName
from graem_dask._sides import Side


@dataclass(frozen=True)
class Role:
    name: str
    usual_names: tuple[str, ...]  # simplified, best first
    required: bool = True


def _id_names(*stems: str) -> tuple[str, ...]:
    return tuple(f"{stem}id" for stem in stems) + stems


def _ends(number: str, letter: str) -> tuple[str, ...]:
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
_SOURCE = Role(
    "source",
    (*_id_names("source", "src", "from", "truster", "trustor", "follower"), *_ends("1", "a")),
)
_TARGET = Role(
    "target",
    (
        *_id_names("target", "dst", "to", "trustee", "followee", "friend"),
        *_ends("2", "b"),
        *LISTS_NAMES,
    ),
)
_WEIGHT = Role(
    "weight", ("weight", "weights", "strength", "similarity", "trust", "value"), required=False
)
_KEPT = Role("kept", ("kept",), required=False)


@dataclass(frozen=True)
class TableKind:
    """But for features and lists, the first two roles are ids, and a third is a number."""

    name: str
    roles: tuple[Role, ...]

    @property
    def required(self) -> list[Role]:
        return [role for role in self.roles if role.required]

    @property
    def contents(self) -> str:
        """What a usable row of ratings or events has."""
        return "a user and an item" if len(self.required) == 2 else "a user, an item and a rating"


# Logs have more words for their ids. In a table of features, these would be taken for its own.
_ACTOR = replace(USER, usual_names=(*USER.usual_names, "visitorid", "clientid", "accountid"))
_CHOICE = replace(
    ITEM,
    usual_names=(*ITEM.usual_names, "songid", "artistid", "businessid", "videoid", "articleid"),
)
_COUNTS = "count counts plays playcount clicks views purchases quantity confidence weight"
_AMOUNT = Role("rating", (*_RATING.usual_names, *_COUNTS.split()), required=False)
_ROW_WEIGHT = Role("weight", (), required=False)  # only a flag names it

RATINGS = TableKind("ratings", (USER, ITEM, _RATING, TIME, _ROW_WEIGHT))
EVENTS = TableKind("events", (_ACTOR, _CHOICE, _AMOUNT, TIME, _ROW_WEIGHT))
PAIRS = TableKind("pairs", (_ACTOR, _CHOICE))
KIND_FOR: dict[ObjectiveName, TableKind] = {"rating": RATINGS, "ranking": EVENTS}
EDGES = TableKind("edges", (_SOURCE, _TARGET, _WEIGHT, _KEPT))
_IDS = {
    role.name: Role(
        "id",
        (
            *sorted(
                (*role.usual_names, "nodeid", "id", "node"),
                key=lambda name: not name.endswith("id"),
            ),
        ),
    )
    for role in (USER, ITEM)
}
_FEATURE_KINDS = ("id", "number", "category", "multi")
_HEADER_WORDS = {"header": "yes", "no-header": "no"}


@dataclass(frozen=True)
class Reading:
    """How to read one table."""

    kind: TableKind
    settings: ReadSettings = field(default_factory=ReadSettings)
    chosen: dict[str, str] = field(default_factory=dict)  # a role -> a column's name or number
    flag: str = "--user-column, --item-column and --rating-column"  # what chooses its columns
    features: dict[str, str] = field(default_factory=dict)  # a column -> its kind, or ""
    neighbours: int | None = None  # to keep of each row of a similarity matrix
    seed: int = 0
    needs_times: str = ""  # the flag, if any, for which a row with no time is bad
    form_flag: str | None = None  # of a side table: what settles its header, layout and delimiter
    layout: str | None = None  # as the user gave it
    escapes: bool = False  # backslashes in its text are known to escape

    @staticmethod
    def main(kind: TableKind, settings: ReadSettings) -> "Reading":
        named = {role.name: getattr(settings, f"{role.name}_column", None) for role in kind.roles}
        chosen = {role: name for role, name in named.items() if name}
        needs_times = "--half-life" if getattr(settings, "half_life", 0) else ""
        return Reading(kind, settings, chosen, needs_times=needs_times, layout=settings.layout)

    @staticmethod
    def of_graph(side: Side, settings: DataSettings, seed: int) -> "Reading":
        flag = flag_name(key := f"{side}_graph_columns")
        names = _listed(getattr(settings, key))
        if names and len(names) not in (2, 3):
            raise InputError(f"{flag} takes two or three columns: SOURCE,TARGET[,WEIGHT]")
        chosen = dict(zip(("source", "target", "weight"), [*names, "none"], strict=False))
        own = settings.for_side_tables(), chosen if names else {}, flag
        reading = Reading(EDGES, *own, neighbours=settings.neighbours, seed=seed)
        return reading._in_form(settings, f"{side}_graph_form", ("long", "matrix", "lists"))

    @staticmethod
    def of_features(side: Side, settings: DataSettings) -> "Reading":
        flag, features = flag_name(key := f"{side}_feature_columns"), dict[str, str]()
        for entry in _listed(getattr(settings, key)):
            name, _, kind = entry.rpartition(":")
            features |= {name: kind} if kind in _FEATURE_KINDS else {entry: ""}
        chosen = {kind: name for name, kind in features.items() if kind == "id"}
        features = {name: kind for name, kind in features.items() if kind != "id"}
        table = TableKind("features", (_IDS[side],))
        reading = Reading(table, settings.for_side_tables(), chosen, flag, features)
        return reading._in_form(settings, f"{side}_feature_form", ("wide", "long", "matrix"))

    @staticmethod
    def of_list(side: Side, settings: ReadSettings) -> "Reading":
        return Reading(TableKind("list", (_IDS[side],)), settings.for_side_tables())

    def _in_form(self, given: DataSettings, key: str, layouts: tuple[str, ...]) -> "Reading":
        told, layout = dict[str, str](), None
        for word in _listed(getattr(given, key)):
            if word in _HEADER_WORDS:
                told["header"] = _HEADER_WORDS[word]
            elif word in DELIMITER_WORDS:
                told["delimiter"] = DELIMITER_WORDS[word]
            elif (layout := word) not in layouts:
                words = ", ".join((*_HEADER_WORDS, *layouts, *filter(str.isalpha, DELIMITER_WORDS)))
                raise InputError(f"{flag_name(key)} has no word {word!r}; it takes {words}")
        settings = self.settings.model_copy(update=told)
        return replace(self, settings=settings, form_flag=flag_name(key), layout=layout)

    def advice(self, setting: str, word: str) -> str:
        """The flag that gives this table's header, layout or delimiter."""
        if self.form_flag:
            return f"{self.form_flag} {({v: k for k, v in _HEADER_WORDS.items()}).get(word, word)}"
        return (
            "rows under the header source,target" if self.kind == EDGES else f"--{setting} {word}"
        )

    @property
    def is_list(self) -> bool:
        return self.kind.name == "list"

    @property
    def is_features(self) -> bool:
        return self.kind.name == "features"

    def knows(self, name: str) -> bool:
        """Whether a header might hold this word."""
        given = [word for word in (*self.chosen.values(), *self.features) if not word.isdigit()]
        usual = (word for role in self.kind.roles[:3] for word in role.usual_names)
        return simplified(name) in (*usual, *map(simplified, given))


def is_id_name(name: str) -> bool:
    return bool(re.search(r"(?i:(^|[\W_])id)$|[a-z](Id|ID)$", name))


def simplified(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _listed(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]
