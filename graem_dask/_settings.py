"""What a user may set, with its limits. Flags are made from these fields."""

import re
from collections.abc import Callable
from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from graem_dask._errors import InputError

Side = Literal["user", "item"]
SIDES: tuple[Side, Side] = ("user", "item")
SIDE_TABLES = "user_graph", "user_features", "item_graph", "item_features"
ObjectiveName = Literal["rating", "ranking"]


def other_side(side: Side) -> Side:
    return "item" if side == "user" else "user"


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


USUAL_NEIGHBOURS = USUAL_RANK = 10
RANKING_SETTINGS = "unseen_weight", "popularity_exponent", "confidence_exponent", "neighbour_weight"
# Settings of the data that a model records, for `GRAEM.load`.
READ_AGAIN = "neighbours", "duplicates", "weight_column", "half_life", "missing"
# And for new nodes, whose features must be read alike.
OF_FEATURES = "neighbours", *(f"{s}_feature_{part}" for s in SIDES for part in ("columns", "form"))
DELIMITER_WORDS = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
}


def _optional(description: str, **limits: Any) -> Any:
    return Field(default=None, description=description, **limits)


class ReadSettings(Settings):
    """What settles a table that can be read in two ways."""

    user_column: str | None = _optional("The users' column, by name or by number from 1.")
    item_column: str | None = _optional("The items' column.")
    rating_column: str | None = _optional("The ratings' or counts' column, or none.")
    time_column: str | None = _optional("The timestamps' column, or none.")
    time_format: str | None = _optional("How times are written, such as %d/%m/%Y.")
    layout: Literal["long", "matrix", "lists"] | None = _optional(
        "One rating to a row; a row for each user and a column for each item; or a line for each "
        "user, followed by their items."
    )
    header: Literal["yes", "no"] | None = _optional("Whether the first row holds names.")
    delimiter: str | None = _optional("A character, ::, tab or space.")
    missing: list[str] | None = _optional("A code that stands for no rating; may be repeated.")
    # Those above are for the ratings or pairs alone, and those below for every table.
    encoding: str | None = _optional("Of text that is not Unicode. Default: Windows-1252.")
    decimal: Literal["point", "comma"] | None = _optional("The decimal mark.")
    sheet: str | None = _optional("The sheet, in a workbook that has several.")
    first_index: int | None = _optional(
        "The id of a numbered matrix's first row. Default: 1 in Matrix Market, else 0.", ge=0, le=1
    )
    on_bad_rows: Literal["error", "skip"] = Field(
        default="error", description="What to do with a row that cannot be read."
    )

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, given: str | None) -> str | None:
        found = DELIMITER_WORDS.get(given or "", given)
        if found not in (None, "::") and not re.fullmatch(r"[\t !#-~]", found or ""):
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

    @property
    def skips(self) -> bool:
        return self.on_bad_rows == "skip"

    def for_side_tables(self) -> "ReadSettings":
        shared = {"encoding", "decimal", "sheet", "first_index", "on_bad_rows"}
        return ReadSettings(**self.model_dump(include=shared))


class DataSettings(ReadSettings):
    """What a fit reads beside its ratings, and how."""

    duplicates: Literal["latest", "mean", "error"] | None = _optional(
        "What becomes of a repeated pair. Default: latest; under ranking, its rows add up."
    )
    weight_column: str | None = _optional("A column that says how much each row counts.")
    half_life: float | None = _optional(
        "Days in which a row's weight halves, counted back from the newest row.", ge=1e-3, le=1e9
    )
    user_graph: list[str] | str | None = _optional(
        "Edges between users: source,target[,weight]. Repeat it for a table with several paths."
    )
    item_graph: list[str] | str | None = _optional("Edges between items.")
    user_features: list[str] | str | None = _optional(
        "Attributes of users, for a nearest-neighbour graph."
    )
    item_features: list[str] | str | None = _optional("Attributes of items.")
    neighbours: int | None = _optional(
        f"For each node of features or of a similarity matrix. Default: {USUAL_NEIGHBOURS}.",
        ge=1,
        le=1000,
    )
    user_graph_columns: str | None = _optional("SOURCE,TARGET[,WEIGHT] of the user graph.")
    item_graph_columns: str | None = _optional("The same for the item graph.")
    user_graph_form: str | None = _optional(
        "Any of header or no-header; long, matrix or lists; and a delimiter's name, such as tab."
    )
    item_graph_form: str | None = _optional("The same for the item graph.")
    user_feature_columns: str | None = _optional(
        "The users' features to use, each as NAME or NAME:id|number|category|multi."
    )
    item_feature_columns: str | None = _optional("The same for the items' features.")
    user_feature_form: str | None = _optional(
        "Any of header or no-header; wide, long or matrix; and a delimiter's name."
    )
    item_feature_form: str | None = _optional("The same for the items' features.")


class ModelSettings(Settings):
    """What to fit."""

    objective: ObjectiveName | None = _optional(
        "Predict ratings, or rank what users will choose. Default: the store's; in a new one, "
        "ranking for a table with no number, and else rating."
    )
    method: Literal["graem", "graem-bayes", "grals", "pmf", "kpmf"] = Field(
        default="graem",
        description="graem prunes the graphs, and graem-bayes also samples the posterior; "
        "grals and kpmf trust the graphs, and pmf ignores them.",
    )
    rank: int | None = _optional(
        f"Factors for each user and item. Default: {USUAL_RANK}; under ranking, from the data.",
        ge=1,
        le=1000,
    )
    ridge: float | None = Field(
        default=None,
        ge=1e-9,
        le=1e12,
        description="Pull towards zero. Default: found on held-out ratings.",
    )
    graph_weight: float | None = Field(
        default=None, ge=0, le=1e12, description="Pull between neighbours. Default: found likewise."
    )
    unseen_weight: float | None = _optional(
        "Under ranking, how much a pair with no event counts. Default: found likewise.",
        ge=1e-9,
        le=1e6,
    )
    popularity_exponent: float | None = _optional(
        "Under ranking, how far popular items are discounted. Default: found likewise.", ge=0, le=1
    )
    confidence_exponent: float | None = _optional(
        "Under ranking, how much a row's number matters. Default: found likewise.", ge=0, le=8
    )
    neighbour_weight: float | None = _optional(
        "Under ranking, what neighbours' events add to a score. Default: found likewise.",
        ge=0,
        le=1e6,
    )
    item_ridge_ratio: float = Field(
        default=1.0, ge=1e-6, le=1e6, description="The items' ridge over the users'."
    )
    item_weight_ratio: float = Field(
        default=1.0, ge=1e-6, le=1e6, description="The items' graph weight over the users'."
    )
    gamma: float | None = _optional(
        "Under kpmf, the kernel's gamma: graph weight over ridge.", ge=0, le=1e9
    )
    sweeps: int | None = Field(
        default=None,
        ge=1,
        description="Exact sweeps in each main phase. Default: until convergence, or by size.",
    )
    prune: Literal["sign", "mixture", "evidence", "none"] | None = Field(
        default=None,
        description="Drop edges that score below tau, or a low group if there is one; weight them "
        "by how unlike chance they are; or keep all. Default: sign; mixture for graem-bayes; "
        "evidence under ranking.",
    )
    tau: float = Field(default=0.0, description="The lowest score that the sign rule keeps.")
    em_rounds: int | None = Field(
        default=None,
        ge=1,
        description="Under graem, rounds of pruning and refitting. Default: 1, or until a mixture "
        "settles.",
    )
    covariance: Literal["auto", "cholesky", "cg"] = Field(
        default="auto", description="How the M-step draws its samples."
    )
    rated_term: bool = Field(
        default=True, description="Under graem-bayes, also learn from what each user rated."
    )
    plain: bool = Field(
        default=False, description="The paper's own model: no biases, no standardising."
    )
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of every random choice.")

    @model_validator(mode="after")
    def _only_graem_prunes(self) -> Self:
        if not self.method.startswith("graem") and self.prune not in (None, "none"):
            raise ValueError(f"--method {self.method} does not prune; use --method graem")
        if self.gamma is not None and (self.method != "kpmf" or self.graph_weight is not None):
            raise ValueError("--gamma is for --method kpmf, in place of --graph-weight")
        return self

    @model_validator(mode="after")
    def _suits_the_objective(self) -> Self:
        if self.objective == "rating":
            for name in RANKING_SETTINGS:
                if getattr(self, name) is not None:
                    raise ValueError(f"{flag_name(name)} is for --objective ranking")
        if self.objective != "ranking":
            return self
        if self.method in ("graem-bayes", "kpmf"):
            raise ValueError(
                f"--method {self.method} is for ratings; under ranking, use graem, grals or pmf"
            )
        if self.prune in ("sign", "mixture"):
            raise ValueError(
                f"--prune {self.prune} scores edges from ratings; under ranking, use evidence"
            )
        return self

    def resolved(self, objective: ObjectiveName) -> "ModelSettings":
        """With this objective, and its default rank if that does not depend on the data."""
        rank = {"rank": self.rank or USUAL_RANK} if objective == "rating" else {}
        given = self.model_dump(include=self.model_fields_set)
        return validated(ModelSettings, given | rank | {"objective": objective})

    def open_to_tuning(self, resolved: "ModelSettings") -> "ModelSettings":
        """Trials must be told of ranking, but a rating model's default rank is theirs to vary."""
        return resolved if resolved.objective == "ranking" else self

    @property
    def is_of_first_format(self) -> bool:
        """Whether a release that knows only version 1 would read such a model rightly."""
        return self.objective != "ranking" and self.prune != "evidence"

    def stored(self) -> dict[str, Any]:
        """A rating model's lack the newer names, which older releases would refuse."""
        newer = {"objective", *RANKING_SETTINGS} if self.objective == "rating" else None
        return self.model_dump(exclude=newer)


class ClusterSettings(Settings):
    """Where to compute."""

    scheduler: str | None = Field(
        default=None,
        description="Address of a Dask scheduler. Default: DASK_SCHEDULER_ADDRESS, if set.",
    )
    workers: int | None = Field(
        default=None,
        ge=1,
        description="Local worker processes. Default: one worker inside this process.",
    )
    threads: int | None = Field(
        default=None,
        ge=1,
        description="Threads of each local worker. Default: the cores, shared out.",
    )
    memory_limit: str | None = Field(
        default=None, description="Memory of each local worker, such as 4GB."
    )
    dashboard_address: str | None = Field(
        default=None,
        pattern=r"^[^/ ]*:[0-9]{1,5}$",
        description="HOST:PORT of the local dashboard. Default: a free port on 127.0.0.1.",
    )

    min_workers: int | None = _optional(
        "Wait for this many workers of an existing cluster. Default: 1.", ge=1
    )
    wait: float | None = Field(
        default=None,
        gt=0,
        le=1e6,
        description="Seconds to wait for a scheduler or for workers. Default: Dask's connect "
        "timeout, 30.",
    )

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.scheduler and self.asks_for_local:
            raise ValueError(
                "--workers, --threads, --memory-limit and --dashboard-address describe a local "
                "cluster; leave them out, or leave out --scheduler"
            )
        return self

    def over(self, base: "ClusterSettings") -> "ClusterSettings":
        """These settings where they are given, and else `base`, unless it is of the other kind."""
        kept = base.model_dump(include=set(ClusterSettings.model_fields))
        if base.scheduler and self.asks_for_local and not self.workers:
            raise InputError(
                "--threads, --memory-limit and --dashboard-address describe a local cluster, but "
                "the job names a scheduler; leave them out, or add --workers to run on this machine"
            )
        if self.scheduler or (self.workers and base.scheduler):
            kept = {"min_workers": base.min_workers, "wait": base.wait}
        return ClusterSettings(**kept | self.model_dump(exclude_defaults=True))

    @property
    def asks_for_local(self) -> bool:
        return any((self.workers, self.threads, self.memory_limit, self.dashboard_address))


class LayoutSettings(Settings):
    """How the work is laid out. These do not change the result beyond rounding."""

    blocks: int | None = Field(
        default=None,
        ge=1,
        le=100_000,
        description="Row blocks per side. Default: from data and cluster.",
    )
    scratch: str | None = Field(
        default=None,
        description="Storage for temporary files, seen by all workers. Default: inside --out; for "
        "tune, a folder on this machine.",
    )


class OutputSettings(Settings):
    """Where a table of results goes."""

    out: str = Field(description="A .csv, .tsv or .parquet file.")
    spreadsheet_safe: bool = Field(
        default=False, description="Put ' before ids that a spreadsheet would take for formulas."
    )


class ShownSettings(OutputSettings):
    out: str | None = _optional("A .csv, .tsv or .parquet file. Default: a table is printed.")  # type: ignore[assignment]


class NewcomerSettings(Settings):
    """Nodes to add to a model, with no refit."""

    item_history: list[str] | str | None = _optional("The first ratings or events of new items.")
    item_graph: list[str] | str | None = _optional("Edges that join new items to known ones.")
    item_features: list[str] | str | None = _optional(
        "Attributes of new items, and of the known ones to place them among."
    )
    user_features: list[str] | str | None = _optional("The same for new users.")


class ListSettings(Settings):
    """Whose lists to make, and of which items."""

    users: str | None = _optional("A list of users. Default: all, or those of --history.")
    user: list[str] | None = _optional("One user; may be repeated.")
    allow: str | None = _optional("A list of the only items to recommend.")
    exclude: str | None = _optional("A list of items never to recommend.")
    history: str | None = _optional("Ratings of users to fold in, with no refit.")
    user_graph: str | None = _optional("Edges of the users in --history.")
    include_seen: bool = Field(default=False, description="Leave a user's own items in the list.")
    min_ratings: int = Field(
        default=0, ge=0, description="List only items with at least this many ratings or events."
    )

    @property
    def files(self) -> dict[str, str]:
        names = {"users", "allow", "exclude", "history", "user_graph"}
        return self.model_dump(include=names, exclude_none=True)


class SplitSettings(Settings):
    """How to set a test set aside."""

    by: Literal["random", "time"] = Field(
        default="random", description="Pairs by a hash of their ids, or the latest rows."
    )
    test_share: float = Field(default=0.2, gt=0, lt=1, description="The share of rows to test on.")
    weight_column: str | None = _optional("A column of weights to keep.")
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of the hash.")


class SynthSettings(Settings):
    """How a synthetic workload departs from its shape."""

    scale: float = Field(default=1.0, gt=0, le=1000, description="Multiplies every count.")
    corrupted: float = Field(default=0.3, ge=0, le=1, description="The share of corrupted edges.")
    noise_variance: float | None = _optional("Of the ratings. Default: the shape's.", ge=0, le=1e6)
    observed: float | None = _optional(
        "For paper, the share of cells to train on. Default: 0.07.", gt=0, le=0.9
    )
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of the data.")


_S = TypeVar("_S", bound=Settings)


def flag_name(field: str) -> str:
    return "--" + field.replace("_", "-")


def explained(message: str) -> str:
    """One of pydantic's messages, to go in mid-sentence."""
    message = message.removeprefix("Value error, ")
    return message[0].lower() + message[1:]


def validated(
    kind: type[_S], values: dict[str, Any], spell: Callable[[str], str] = flag_name
) -> _S:
    """Build settings from `values`, or say what is wrong."""
    try:
        return kind(**values)
    except ValidationError as error:
        faults = [
            (f"{spell(str(fault['loc'][0]))} {fault['input']}: " if fault["loc"] else "")
            + explained(fault["msg"])
            for fault in error.errors()
        ]
        raise InputError("; ".join(faults)) from None
