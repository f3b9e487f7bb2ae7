"""A job file's run, from the command line or from Python."""

import datetime
import json
import logging
import os
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from graem_dask._cluster.connect import active_client, check_client, connect, runner_of
from graem_dask._cluster.runner import Runner
from graem_dask._errors import HELD_BACK
from graem_dask._jobs.data import is_small
from graem_dask._progress import Notice, PhaseEnded, Reporter, Update
from graem_dask._refit.job_file import read_job
from graem_dask._refit.metrics import recorded
from graem_dask._refit.run import Refit
from graem_dask._settings.cluster import ClusterSettings
from graem_dask._store.location import Location
from graem_dask._summary import RunResult

logger = logging.getLogger("graem_dask")


class RunOptions(NamedTuple):
    dry_run: bool
    force: bool
    date: datetime.date | None
    metrics: str | os.PathLike[str] | None


def run_job(
    path: str | os.PathLike[str],
    client: Any = None,
    *,
    dry_run: bool = False,
    force: bool = False,
    date: datetime.date | None = None,
    metrics: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Do what `graem run` does with the job file at `path`, and return what its `--json` prints.

    It runs on `client`, a Dask `Client`, or else on the active one. With neither, the job's
    `[cluster]` says where. The other arguments are the command's flags.

    A version that the gate holds back is no error: the result's `outcome` is `"held_back"`. Bad
    input raises a `ValueError`, and a failure of storage or the cluster another exception. Progress
    and warnings go to the logger `graem_dask`.
    """
    reporter, options = Reporter(_log), RunOptions(dry_run, force, date, metrics)
    result = run_night(path, options, ClusterSettings(), reporter, client or active_client())
    return json.loads(json.dumps(result | {"warnings": reporter.warnings}, allow_nan=False))


def run_night(
    path: str | os.PathLike[str],
    options: RunOptions,
    cluster: ClusterSettings,
    reporter: Reporter,
    client: Any = None,
) -> RunResult:
    """Run a job file: connect to a cluster, refit or do a dry run, write metrics, and return the
    result with its exit status. `client`, or else `cluster`, overrides the job's `[cluster]`.
    """
    job = read_job(Location.of(path), options.date or datetime.datetime.now())
    metrics = None if options.dry_run else options.metrics or job.output.metrics
    with recorded(metrics, job.output.store, reporter) as result:
        cluster, refit = cluster.over(job.cluster), Refit.open(job, reporter)
        if client:  # a wrong one is refused even on a night that would not use it
            check_client(client)
        if not (options.dry_run or options.force) and (unchanged := refit.unchanged()):
            result |= unchanged
        else:
            with _connected(refit, cluster, client) as runner:
                result |= (
                    refit.dry_run(runner) if options.dry_run else refit.run(runner, options.force)
                )
    return result | {"exit_status": HELD_BACK if result["outcome"] == "held_back" else 0}


def _connected(
    refit: Refit, cluster: ClusterSettings, client: Any
) -> AbstractContextManager[Runner]:
    """Give a runner on `client`, or else on `cluster`, and warn if the job names another."""
    named, reporter = refit.job.cluster.scheduler, refit.reporter
    if client:
        if named not in (None, client.scheduler.address):
            reporter.warn("a Dask Client is given or active, so the job's scheduler is not used")
        return runner_of(client, cluster, reporter)
    if named and not cluster.scheduler:
        reporter.warn("--workers makes a local cluster, so the job's scheduler is not used")
    return connect(cluster, reporter, optional=is_small(refit.data))


def _log(update: Update) -> None:
    """Send a notice, or the end of a phase, to the `graem_dask` logger."""
    if isinstance(update, Notice):
        logger.log(logging.WARNING if update.warning else logging.INFO, "%s", update.text)
    elif isinstance(update, PhaseEnded):
        logger.info("%s: done in %.1f s", update.phase, update.seconds)
