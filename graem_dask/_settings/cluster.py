"""Where to compute, and how the work is laid out."""

from typing import Self

from pydantic import Field, model_validator

from graem_dask._errors import InputError
from graem_dask._settings.base import Settings, optional


class ClusterSettings(Settings):
    """Where to compute."""

    scheduler: str | None = optional(
        "Address of a Dask scheduler. Default: DASK_SCHEDULER_ADDRESS, if set.",
    )
    workers: int | None = optional(
        "Local worker processes. Default: one worker inside this process.", ge=1
    )
    threads: int | None = optional(
        "Threads of each local worker. Default: the cores, shared out.", ge=1
    )
    memory_limit: str | None = optional(
        "Memory of each local worker, such as 4GB.",
    )
    dashboard_address: str | None = Field(
        default=None,
        pattern=r"^[^/ ]*:[0-9]{1,5}$",
        description="HOST:PORT of the local dashboard. Default: a free port on 127.0.0.1.",
    )

    min_workers: int | None = optional(
        "Wait for this many workers of an existing cluster. Default: 1.", ge=1
    )
    wait: float | None = optional(
        "Seconds to wait for a scheduler or for workers. Default: Dask's connect timeout, 30.",
        gt=0,
        le=1e6,
    )

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        """Refuse a scheduler's address together with settings for a local cluster."""
        if self.scheduler and self.asks_for_local:
            raise ValueError(
                "--workers, --threads, --memory-limit and --dashboard-address describe a local "
                "cluster; leave them out, or leave out --scheduler"
            )
        return self

    def over(self, base: "ClusterSettings") -> "ClusterSettings":
        """Return `base`, a job file's cluster settings, overridden by those that are given here.

        If these name a scheduler, or local workers in place of one, only `min_workers` and `wait`
        are kept from `base`.
        """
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
        """Whether any setting is given that applies only to a local cluster."""
        return any((self.workers, self.threads, self.memory_limit, self.dashboard_address))


class LayoutSettings(Settings):
    """How the work is laid out. These do not change the result beyond rounding."""

    blocks: int | None = optional(
        "Row blocks per side. Default: from data and cluster.", ge=1, le=100_000
    )
    scratch: str | None = optional(
        "Storage for temporary files, seen by all workers. Default: inside --out; for "
        "tune, a folder on this machine.",
    )
