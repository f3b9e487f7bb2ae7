"""Commands that look after a model store."""

from collections.abc import Sequence
from datetime import datetime

import click

from graem_dask._cli import describe, flags
from graem_dask._cli.options import Result, reporting
from graem_dask._progress import Reporter
from graem_dask._settings.cluster import ClusterSettings
from graem_dask._settings.data import ReadSettings


@click.command()
@click.argument("job_file", metavar="JOB.toml")
@click.option("--dry-run", is_flag=True, help="Check the file, inputs, write access and cluster.")
@click.option("--force", is_flag=True, help="Publish even if nothing changed, or the gate objects.")
@click.option(
    "--date",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="YYYY-MM-DD",
    help="What {date} stands for. Default: today, by the local clock.",
)
@click.option("--metrics", metavar="FILE.prom", help="Write the run's figures for Prometheus.")
@flags.cluster
@reporting(describe.refit)
def run(
    job_file: str,
    dry_run: bool,
    force: bool,
    date: datetime | None,
    metrics: str | None,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """Refit from a job file, and publish the new version if it passes the quality gate."""
    from graem_dask._refit.night import RunOptions, run_night

    return run_night(job_file, RunOptions(dry_run, force, date, metrics), cluster, reporter)


@click.command()
@click.argument("model")
@click.option("--verify", is_flag=True, help="Read every object, and name those that are damaged.")
@click.option(
    "--remove",
    metavar="VERSION",
    multiple=True,
    help="Delete one that is not current; may be repeated.",
)
@reporting(describe.versions)
def versions(model: str, verify: bool, remove: tuple[str, ...], reporter: Reporter) -> Result:
    """List the versions of MODEL, oldest first."""
    from graem_dask._jobs.listing import list_versions
    from graem_dask._store.location import Location
    from graem_dask._store.retention import remove_version
    from graem_dask._store.versions import ModelStore

    store, removed = ModelStore(Location.of(model)), [*dict.fromkeys(remove)]
    for version in removed:
        remove_version(store, version)
    return list_versions(store, verify, reporter) | {"removed": removed}


@click.command()
@click.argument("model")
@click.option("--version", help="Any version. Default: the one that was current before.")
@reporting(describe.rollback)
def rollback(model: str, version: str | None, reporter: Reporter) -> Result:
    """Verify an earlier version of MODEL, and make it current."""
    from graem_dask._store.location import Location
    from graem_dask._store.versions import ModelStore

    before, now = ModelStore(Location.of(model)).roll_back(version)
    return {"version": now, "current": now, "replaced": before}


@click.command()
@click.argument("model")
@click.option("--out", required=True, metavar="FILE.html", help="The page to write.")
@click.option("--no-users", is_flag=True, help="Leave out users' ids and histories.")
@flags.labels
@flags.version
@flags.read
@reporting(describe.report)
def report(
    model: str,
    out: str,
    no_users: bool,
    labels: Sequence[str],
    version: str | None,
    read: ReadSettings,
    reporter: Reporter,
) -> Result:
    """Write one HTML page on a model's scores, lists, graphs and versions."""
    from graem_dask._report.page import write_report
    from graem_dask._serve.labels import read_labels, side_to_label
    from graem_dask._store.location import Location
    from graem_dask._store.model import StoredModel

    stored = StoredModel.open(root := Location.of(model), version)
    named = read_labels(labels, side_to_label(stored.summary), read, reporter)
    return write_report(stored, root, Location.of(out), reporter, named, not no_users)
