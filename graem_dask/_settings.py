"""What a user may set, with its limits. Flags are made from these fields."""

from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from graem_dask._errors import InputError

Side = Literal["user", "item"]
SIDES: tuple[Side, Side] = ("user", "item")


def other_side(side: Side) -> Side:
    return "item" if side == "user" else "user"


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class GraphSettings(Settings):
    """Side information."""

    user_graph: str | None = Field(
        default=None, description="Edges between users: source,target[,weight]."
    )
    item_graph: str | None = Field(
        default=None, description="Edges between items: source,target[,weight]."
    )

    def graph(self, side: Side) -> str | None:
        return self.user_graph if side == "user" else self.item_graph


class ModelSettings(Settings):
    """What to fit."""

    method: Literal["graem", "graem-bayes", "grals", "pmf"] = Field(
        default="graem",
        description="graem prunes the graphs, and graem-bayes also samples the posterior; "
        "grals trusts the graphs, and pmf ignores them.",
    )
    rank: int = Field(default=10, ge=1, le=1000, description="Factors for each user and item.")
    ridge: float | None = Field(
        default=None,
        ge=1e-9,
        le=1e12,
        description="Pull towards zero. Default: found on held-out ratings.",
    )
    graph_weight: float | None = Field(
        default=None, ge=0, le=1e12, description="Pull between neighbours. Default: found likewise."
    )
    sweeps: int | None = Field(
        default=None,
        ge=1,
        description="Exact sweeps in each main phase. Default: until convergence, or by size.",
    )
    prune: Literal["sign", "mixture", "none"] | None = Field(
        default=None,
        description="Drop edges that score below tau, or a low group if there is one, or none. "
        "Default: sign; mixture for graem-bayes.",
    )
    tau: float = Field(default=0.0, description="The lowest score of an edge that is kept.")
    em_rounds: int | None = Field(
        default=None,
        ge=1,
        description="Rounds of pruning and refitting. Default: 1, or until a mixture settles.",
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
        return self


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

    min_workers: int = Field(
        default=1, ge=1, description="Wait for this many workers of an existing cluster."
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
        if self.scheduler or (self.asks_for_local and base.scheduler):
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
        description="Storage for temporary files, seen by all workers. Default: inside --out.",
    )


class SynthSettings(Settings):
    """How a synthetic workload departs from its shape."""

    scale: float = Field(default=1.0, gt=0, le=1000, description="Multiplies every count.")
    corrupted: float = Field(default=0.3, ge=0, le=1, description="The share of corrupted edges.")
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of the data.")


_S = TypeVar("_S", bound=Settings)


def flag_name(field: str) -> str:
    return "--" + field.replace("_", "-")


def validated(kind: type[_S], values: dict[str, Any]) -> _S:
    """Build settings from `values`, or say what is wrong."""
    try:
        return kind(**values)
    except ValidationError as error:
        faults = [
            f"{flag_name(str(fault['loc'][0]))} {fault['input']}: {fault['msg'].lower()}"
            if fault["loc"]
            else fault["msg"].removeprefix("Value error, ")
            for fault in error.errors()
        ]
        raise InputError("; ".join(faults)) from None
