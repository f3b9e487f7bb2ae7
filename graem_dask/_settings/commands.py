"""The settings of the commands that serve a model, split a table or make a workload."""

from typing import Literal, Self

from pydantic import Field, model_validator

from graem_dask._settings.base import Settings, optional
from graem_dask._settings.model import ObjectiveName

Measure = Literal["shrunk", "cosine"]  # of similarity


class OutputSettings(Settings):
    """Where a table of results goes."""

    out: str = Field(description="A .csv, .tsv or .parquet file.")
    spreadsheet_safe: bool = Field(
        default=False, description="Put ' before ids that a spreadsheet would take for formulas."
    )


class ShownSettings(OutputSettings):
    """Where a table of results goes, for commands that print it if no file is named."""

    out: str | None = optional("A .csv, .tsv or .parquet file. Default: a table is printed.")  # type: ignore[assignment]


class NewcomerSettings(Settings):
    """New users and items to fold into a model (cold start), with no refit."""

    item_history: list[str] | str | None = optional("The first ratings or events of new items.")
    item_graph: list[str] | str | None = optional("Edges that join new items to known ones.")
    item_features: list[str] | str | None = optional(
        "Attributes of new items, and of the known ones to place them among."
    )
    user_features: list[str] | str | None = optional("The same for new users.")

    @property
    def has_newcomers(self) -> bool:
        """Whether any table of new users or items is given."""
        return any(getattr(self, name) for name in NewcomerSettings.model_fields)


class ListSettings(Settings):
    """Which users to recommend for, and which items are candidates. Repeated files add up."""

    users: list[str] | str | None = optional(
        "A list of users. Default: those of --history, or of --candidates, or else all."
    )
    user: list[str] | None = optional("One user; may be repeated.")
    allow: list[str] | str | None = optional("A list of the only items to recommend.")
    exclude: list[str] | str | None = optional("A list of items never to recommend.")
    candidates: list[str] | str | None = optional(
        "A table of user,item. Each user's list comes from their own rows."
    )
    groups: list[str] | str | None = optional(
        "A table of item,group, for --most-per-group or --per-group."
    )
    most_per_group: int | None = optional("The most items of one group in a list.", ge=1)
    per_group: bool = Field(default=False, description="Give each user a list for each group.")
    recent: list[str] | str | None = optional(
        "Events or ratings since the fit, which are added to those that the model has."
    )
    history: list[str] | str | None = optional(
        "Users' whole histories, which replace those that the model has."
    )
    user_graph: list[str] | str | None = optional("Edges of the users in --history or --recent.")
    explain: bool = Field(
        default=False,
        description="Add the columns reason, the term that lifts the item most, and because, the "
        "user's own item that does most for it.",
    )
    include_seen: bool = Field(default=False, description="Leave a user's own items in the list.")
    min_ratings: int = Field(
        default=0, ge=0, description="List only items with at least this many ratings or events."
    )

    @model_validator(mode="after")
    def _check_groups(self) -> Self:
        has_rule = bool(self.most_per_group or self.per_group)
        if has_rule != (self.groups is not None):
            raise ValueError("--groups goes with --most-per-group or --per-group; give both")
        return self

    @property
    def files(self) -> dict[str, list[str] | str]:
        """The input files that these settings name, by field."""
        names = {"users", "allow", "exclude", "candidates", "groups"}
        names |= {"recent", "history", "user_graph"}
        return self.model_dump(include=names, exclude_none=True)


class SplitSettings(Settings):
    """How to set a test set aside."""

    by: Literal["random", "time"] = Field(
        default="random", description="Pairs by a hash of their ids, or the latest rows."
    )
    test_share: float = Field(default=0.2, gt=0, lt=1, description="The share of rows to test on.")
    objective: ObjectiveName | None = optional("What the table is for. Default: as for a fit.")
    weight_column: str | None = optional("A column of weights to keep.")
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of the hash.")


class SynthSettings(Settings):
    """How a synthetic workload departs from its shape."""

    scale: float = Field(default=1.0, gt=0, le=1000, description="Multiplies every count.")
    corrupted: float = Field(default=0.3, ge=0, le=1, description="The share of corrupted edges.")
    noise_variance: float | None = optional("Of the ratings. Default: the shape's.", ge=0, le=1e6)
    observed: float | None = optional(
        "For paper, the share of cells to train on. Default: 0.07.", gt=0, le=0.9
    )
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of the data.")
