"""What to fit."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from graem_dask._settings.base import Settings, flag_name, optional, validated
from graem_dask._sides import Side

ObjectiveName = Literal["rating", "ranking"]
DEFAULT_RANK = 10
TERM_WEIGHTS = (
    *("neighbour_weight", "user_neighbour_weight", "item_neighbour_weight"),
    "co_occurrence_weight",
)
RANKING_SETTINGS = "unseen_weight", "popularity_exponent", "confidence_exponent", *TERM_WEIGHTS
_RATING_SETTINGS = "user_bias_ridge", "item_bias_ridge"


class ModelSettings(Settings):
    """What to fit."""

    objective: ObjectiveName | None = optional(
        "Predict ratings, or rank what users will choose. Default: the store's; in a new one, "
        "ranking for a table with no number, and else rating."
    )
    method: Literal["graem", "graem-bayes", "grals", "pmf", "kpmf"] = Field(
        default="graem",
        description="graem prunes the graphs, and graem-bayes also samples the posterior; "
        "grals and kpmf trust the graphs, and pmf ignores them.",
    )
    rank: int | None = optional(
        f"Factors for each user and item. Default: {DEFAULT_RANK}; under ranking, from the data.",
        ge=1,
        le=1000,
    )
    ridge: float | None = optional(
        "L2 regularisation of the factors. Default: searched for.", ge=1e-9, le=1e12
    )
    graph_weight: float | None = optional(
        "Graph regularisation between neighbours. Default: searched for.", ge=0, le=1e12
    )
    unseen_weight: float | None = optional(
        "Under ranking, how much a pair with no event counts. Default: searched for.",
        ge=1e-9,
        le=1e6,
    )
    popularity_exponent: float | None = optional(
        "Under ranking, how far popular items are discounted. Default: searched for.", ge=0, le=1
    )
    confidence_exponent: float | None = optional(
        "Under ranking, how much a pair's count matters. Default: searched for.", ge=0, le=8
    )
    neighbour_weight: float | None = optional(
        "Under ranking, what neighbours' events add to a score. Default: searched for.",
        ge=0,
        le=1e6,
    )
    user_neighbour_weight: float | None = optional(
        "The same for the user graph alone.", ge=0, le=1e6
    )
    item_neighbour_weight: float | None = optional(
        "The same for the item graph alone.", ge=0, le=1e6
    )
    co_occurrence_weight: float | None = optional(
        "Under ranking with no times, what the item-to-item term adds to a score. Default: "
        "searched for.",
        ge=0,
        le=1e6,
    )
    user_bias_ridge: float | None = optional(
        "L2 regularisation of the users' biases, up to the ridge. Default: from the data, or a "
        "third of a given --ridge.",
        ge=1e-9,
        le=1e12,
    )
    item_bias_ridge: float | None = optional("The same for the items' biases.", ge=1e-9, le=1e12)
    item_ridge_ratio: float = Field(
        default=1.0, ge=1e-6, le=1e6, description="The items' L2 regularisation over the users'."
    )
    item_weight_ratio: float = Field(
        default=1.0, ge=1e-6, le=1e6, description="The items' graph regularisation over the users'."
    )
    gamma: float | None = optional(
        "Under kpmf, the kernel's gamma: graph regularisation over L2 regularisation.", ge=0, le=1e9
    )
    sweeps: int | None = optional(
        "ALS iterations in each main phase. Default: until convergence; for graem-bayes, 100 to "
        "400.",
        ge=1,
    )
    prune: Literal["sign", "mixture", "evidence", "none"] | None = optional(
        "What becomes of doubtful edges. sign drops those that score below --tau; mixture drops "
        "the low group, if the scores form two; evidence weights each by how unlike a random pair "
        "it is; none keeps all. "
        "Default: sign; mixture for graem-bayes; "
        "evidence under ranking.",
    )
    tau: float = Field(default=0.0, description="The lowest score that the sign rule keeps.")
    em_rounds: int | None = optional(
        "Under graem, rounds of pruning and refitting. Default: 1, or until a mixture settles.",
        ge=1,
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
    holdout: Literal["time", "random"] | None = optional(
        "Which rows judge the fit: the latest, or pairs at random. Default: time under ranking, if "
        "the events have usable times. With random, the score has no term that needs times."
    )
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of every random choice.")

    @model_validator(mode="after")
    def _only_graem_prunes(self) -> Self:
        """Refuse `--prune` for a method that does not prune, and a misplaced `--gamma`."""
        if not self.method.startswith("graem") and self.prune not in (None, "none"):
            raise ValueError(f"--method {self.method} does not prune; use --method graem")
        if self.gamma is not None and (self.method != "kpmf" or self.graph_weight is not None):
            raise ValueError("--gamma is for --method kpmf, in place of --graph-weight")
        return self

    @model_validator(mode="after")
    def _suits_the_objective(self) -> Self:
        """Refuse ranking settings under the rating objective, and the reverse."""
        if self.objective == "rating":
            for name in RANKING_SETTINGS:
                if getattr(self, name) is not None:
                    raise ValueError(f"{flag_name(name)} is for --objective ranking")
        for name in _RATING_SETTINGS:
            if getattr(self, name) and not self._has_point_biases:
                raise ValueError(
                    f"{flag_name(name)} is not for ranking or --plain, which have no biases, or "
                    "for graem-bayes, which learns its priors"
                )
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

    @property
    def _has_point_biases(self) -> bool:
        return not (self.objective == "ranking" or self.plain or self.method == "graem-bayes")

    def leaves_ranking_search(self, has_graphs: bool) -> bool:
        """Whether a ranking fit searches: it does unless the ridge, the unseen weight and, with
        graphs, the graph weight are all given."""
        return None in (self.ridge, self.unseen_weight, *[self.graph_weight] * has_graphs)

    def neighbour_weight_of(self, side: Side) -> float | None:
        """Return the weight that was given for one graph's neighbours, if any."""
        weight = self.user_neighbour_weight if side == "user" else self.item_neighbour_weight
        return self.neighbour_weight if weight is None else weight

    def resolved(self, objective: ObjectiveName) -> "ModelSettings":
        """Return a validated copy with this objective, and with the default rank under rating.

        Under ranking the default rank depends on the data, so it stays unset.
        """
        rank = {"rank": self.rank or DEFAULT_RANK} if objective == "rating" else {}
        given = self.model_dump(include=self.model_fields_set)
        return validated(ModelSettings, given | rank | {"objective": objective})

    def open_to_tuning(self, resolved: "ModelSettings") -> "ModelSettings":
        """Return the settings that the tuner must keep fixed: `resolved` under ranking, else these.

        Trials must be told of ranking, but a rating model's default rank is theirs to vary.
        """
        return resolved if resolved.objective == "ranking" else self

    @property
    def wants_times(self) -> bool:
        """Whether the fit holds out the latest rows, provided that their times are usable."""
        return self.holdout == "time" or (self.objective == "ranking" and not self.holdout)

    @property
    def format_version(self) -> int:
        """The oldest format in which a model with these settings can be stored."""
        has_new_settings = self.holdout or self.user_bias_ridge or self.item_bias_ridge
        if has_new_settings or self.objective == "ranking":
            return 3
        return 2 if self.prune == "evidence" else 1

    def stored(self) -> dict[str, Any]:
        """Return the settings to record, without the unused ones that older releases refuse."""
        unused = {"objective", *RANKING_SETTINGS} if self.objective == "rating" else set()
        unused |= {name for name in ("holdout", *_RATING_SETTINGS) if not getattr(self, name)}
        return self.model_dump(exclude=unused)
