"""The settings of the commands that serve a model, split a table or make a workload."""

from typing import Literal

from pydantic import Field

from graem_dask._settings.base import Settings, optional
from graem_dask._settings.model import ObjectiveName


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


class ListSettings(Settings):
    """Which users to recommend for, and which items are candidates. Repeated files add up."""

    users: list[str] | str | None = optional(
        "A list of users. Default: all, or those of --history."
    )
    user: list[str] | None = optional("One user; may be repeated.")
    allow: list[str] | str | None = optional("A list of the only items to recommend.")
    exclude: list[str] | str | None = optional("A list of items never to recommend.")
    history: list[str] | str | None = optional("Ratings of users to fold in, with no refit.")
    user_graph: list[str] | str | None = optional("Edges of the users in --history.")
    include_seen: bool = Field(default=False, description="Leave a user's own items in the list.")
    min_ratings: int = Field(
        default=0, ge=0, description="List only items with at least this many ratings or events."
    )

    @property
    def files(self) -> dict[str, list[str] | str]:
        """The input files that these settings name, by field."""
        names = {"users", "allow", "exclude", "history", "user_graph"}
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
