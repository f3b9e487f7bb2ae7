"""Which tables to read, and how."""

import re
from typing import Literal

from pydantic import Field, field_validator

from graem_dask._settings.base import Settings, optional
from graem_dask._sides import SIDES

SIDE_TABLES = "user_graph", "user_features", "item_graph", "item_features"
DEFAULT_NEIGHBOURS = 10
# Settings of the data that a model records, for `GRAEM.load`.
RECORDED_SETTINGS = (
    *("neighbours", "duplicates", "weight_column", "half_life", "window", "missing"),
    *("event_column", "event_weight", "missing_id"),
)
OTHER_KINDS = "*"  # in `event_weight`, all the kinds that are not named
# And for new nodes, whose features must be read alike.
FEATURE_SETTINGS = (
    "neighbours",
    *(f"{s}_feature_{part}" for s in SIDES for part in ("columns", "form")),
)
DELIMITER_WORDS = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "hive": "\x01",
    **dict.fromkeys(("\\x01", "\\001", "\\u0001", "^A"), "\x01"),
}


class ReadSettings(Settings):
    """How to parse a table, wherever detection could go either way."""

    user_column: str | None = optional("The users' column, by name or by number from 1.")
    item_column: str | None = optional("The items' column.")
    rating_column: str | None = optional("The ratings' or counts' column, or none.")
    time_column: str | None = optional("The timestamps' column, or none.")
    event_column: str | None = optional("The column of each row's kind of event, or none.")
    event_weight: list[str] | None = optional(
        "KIND=NUMBER: how much that kind counts. 0 leaves it out, and a negative number makes it a "
        "dislike. Others count 1, or as *=NUMBER says. May be repeated."
    )
    time_format: str | None = optional("How times are written, such as %d/%m/%Y.")
    layout: Literal["long", "matrix", "lists"] | None = optional(
        "One rating to a row; a row for each user and a column for each item; or a line for each "
        "user, followed by their items."
    )
    header: Literal["yes", "no"] | None = optional("Whether the first row holds names.")
    delimiter: str | None = optional("A character, ::, tab, space, or hive for the byte 0x01.")
    missing: list[str] | None = optional("A code that stands for no rating; may be repeated.")
    # Those above are for the ratings or pairs alone, and those below for every table.
    missing_id: list[str] | None = optional(
        "A placeholder that is no id, such as NA; may be repeated."
    )
    encoding: str | None = optional("Of text that is not Unicode. Default: Windows-1252.")
    decimal: Literal["point", "comma"] | None = optional("The decimal mark.")
    sheet: str | None = optional("The sheet, in a workbook that has several.")
    first_index: int | None = optional(
        "The id of a numbered matrix's first row. Default: 1 in Matrix Market, else 0.", ge=0, le=1
    )
    on_bad_rows: Literal["error", "skip"] = Field(
        default="error", description="What to do with a row that cannot be read."
    )

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, given: str | None) -> str | None:
        """Turn a name such as "tab" into its delimiter, and refuse what cannot be one."""
        found = DELIMITER_WORDS.get(given or "", given)
        if found not in (None, "::") and not re.fullmatch(
            r"[\x01-\t\x1c\x1d\x1f !#-~]", found or ""
        ):
            raise ValueError("it must be one ASCII character, ::, tab or space")
        return found

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            b"text".decode(name or "ascii", "replace")
        except LookupError:
            raise ValueError(
                "there is no such encoding; try one like cp1251 or shift_jis"
            ) from None
        return name

    @field_validator("event_weight")
    @classmethod
    def _kinds_with_numbers(cls, given: list[str] | None) -> list[str] | None:
        for entry in given or ():
            number = re.fullmatch(r"(?s).*=\s*([+-]?[0-9]*\.?[0-9]+([eE][+-]?[0-9]+)?)\s*", entry)
            if not number or (float(number[1]) and not 1e-9 <= abs(float(number[1])) <= 1e9):
                raise ValueError(
                    "each must be KIND=NUMBER, such as purchase=5, from 1e-9 to 1e9 or 0"
                )
        return given

    @property
    def kind_weights(self) -> dict[str, float]:
        """The weight of each kind of event that is named, in lower case."""
        entries = (entry.rpartition("=") for entry in self.event_weight or ())
        return {kind.strip().lower(): float(number) for kind, _, number in entries}

    @property
    def has_kinds(self) -> bool:
        """Whether the user has said that the rows are events of several kinds."""
        return bool(self.event_weight) or self.event_column not in (None, "none")

    @property
    def skips(self) -> bool:
        """Whether unreadable rows are skipped, instead of raising an error."""
        return self.on_bad_rows == "skip"

    def for_side_tables(self) -> "ReadSettings":
        """Return only the settings that apply to every table, and not just to the ratings."""
        shared = {"missing_id", "encoding", "decimal", "sheet", "first_index", "on_bad_rows"}
        return ReadSettings(**self.model_dump(include=shared))


class DataSettings(ReadSettings):
    """What a fit reads beside its ratings, and how."""

    duplicates: Literal["latest", "mean", "error"] | None = optional(
        "What becomes of a repeated pair. Default: latest; under ranking, its rows add up."
    )
    weight_column: str | None = optional("A column that says how much each row counts.")
    half_life: float | None = optional(
        "Days in which a row's weight halves, counted back from the newest row.", ge=1e-3, le=1e9
    )
    window: float | None = optional(
        "Use only the rows of this many days, counted back from the newest row.", gt=0, le=1e9
    )
    user_graph: list[str] | str | None = optional(
        "Edges between users: source,target[,weight]. Repeat it for a table with several paths."
    )
    item_graph: list[str] | str | None = optional("Edges between items.")
    user_features: list[str] | str | None = optional(
        "Attributes of users, for a nearest-neighbour graph."
    )
    item_features: list[str] | str | None = optional("Attributes of items.")
    neighbours: int | None = optional(
        "How many edges each user or item gets in a graph built from features or similarities. "
        f"Default: {DEFAULT_NEIGHBOURS}.",
        ge=1,
        le=1000,
    )
    user_graph_columns: str | None = optional("SOURCE,TARGET[,WEIGHT] of the user graph.")
    item_graph_columns: str | None = optional("The same for the item graph.")
    user_graph_form: str | None = optional(
        "Any of header or no-header; long, matrix or lists; and a delimiter's name, such as tab."
    )
    item_graph_form: str | None = optional("The same for the item graph.")
    user_feature_columns: str | None = optional(
        "The users' features to use, each as NAME or NAME:id|number|category|multi."
    )
    item_feature_columns: str | None = optional("The same for the items' features.")
    user_feature_form: str | None = optional(
        "Any of header or no-header; wide, long or matrix; and a delimiter's name."
    )
    item_feature_form: str | None = optional("The same for the items' features.")
