"""Commands that read ratings and fit."""

import tempfile
from collections.abc import Sequence
from typing import Literal, get_args

import click

from graem_dask._cli import describe, flags
from graem_dask._cli.options import Result, reporting, with_settings
from graem_dask._progress import Reporter
from graem_dask._settings.cluster import ClusterSettings, LayoutSettings
from graem_dask._settings.commands import SplitSettings
from graem_dask._settings.data import SIDE_TABLES, DataSettings, ReadSettings
from graem_dask._settings.model import ModelSettings, ObjectiveName


@click.command()
@flags.paths("table")
@click.option(
    "--as",
    "role",
    type=click.Choice([name.replace("_", "-") for name in ("ratings", "events", *SIDE_TABLES)]),
    help="What the table is. Default: ratings, or events if it has no number.",
)
@click.option(
    "--objective",
    type=click.Choice(get_args(ObjectiveName)),
    help="As for a fit: rating is --as ratings, and ranking --as events.",
)
@flags.data
@reporting(describe.inspection)
def inspect(
    table: Sequence[str],
    role: str | None,
    objective: ObjectiveName | None,
    data: DataSettings,
    reporter: Reporter,
) -> Result:
    """Show how a table would be read, and its first rows. Nothing is written."""
    from graem_dask._jobs.inspecting import inspect
    from graem_dask._tables.sources import Source

    if objective and not role:
        role = "ratings" if objective == "rating" else "events"
    return inspect(Source.of(table), role and role.replace("-", "_"), data, reporter)


@click.command()
@flags.paths("ratings")
@click.option("--out", required=True, metavar="DIR", help="Gets train.parquet and test.parquet.")
@with_settings("settings", SplitSettings)
@flags.read
@flags.cluster
@reporting(describe.split)
def split(
    ratings: Sequence[str],
    out: str,
    settings: SplitSettings,
    read: ReadSettings,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """Set a test set aside, at random or by time."""
    from graem_dask._cluster.connect import connect
    from graem_dask._jobs.splitting import open_for_split, split
    from graem_dask._store.location import Location
    from graem_dask._tables.sources import Source

    table = open_for_split(Source.of(ratings), read, settings, folder := Location.of(out))
    with connect(cluster, reporter, optional=True) as runner:
        return split(runner, table, settings, folder, reporter)


@click.command()
@flags.paths("ratings")
@click.option("--out", required=True, metavar="DATASET", help="The folder to write, or to replace.")
@click.option(
    "--objective",
    type=click.Choice(get_args(ObjectiveName)),
    help="What it will be fitted for. Default: ranking for a table with no number, else rating.",
)
@click.option(
    "--holdout",
    type=click.Choice(["time", "random"]),
    help="time keeps the rows' times, so that a fit can hold out the latest. Default: time under "
    "ranking, else random.",
)
@flags.data
@flags.seed
@flags.cluster
@flags.layout
@reporting(describe.dataset)
def ingest(
    ratings: Sequence[str],
    objective: ObjectiveName | None,
    holdout: Literal["time", "random"] | None,
    seed: int,
    out: str,
    data: DataSettings,
    cluster: ClusterSettings,
    layout: LayoutSettings,
    reporter: Reporter,
) -> Result:
    """Partition ratings and graphs into Zarr/CSR blocks, for many fits."""
    from graem_dask._cluster.connect import connect
    from graem_dask._jobs.data import ingest, is_small, open_for_ingest
    from graem_dask._store.dataset import check_replaceable
    from graem_dask._store.location import Location
    from graem_dask._tables.sources import Source

    inputs = open_for_ingest(Source.of(ratings), data, seed, objective, holdout)
    root = Location.of(out)
    check_replaceable(root)
    with connect(cluster, reporter, optional=is_small(inputs)) as runner:
        summary = ingest(runner, inputs, root, layout, reporter).summary()
    return summary | {"out": str(root), "seconds": {"ingest": round(reporter.seconds["ingest"], 3)}}


@click.command()
@flags.paths("ratings", metavar="RATINGS_OR_DATASET...")
@click.option("--out", required=True, metavar="MODEL", help="The store to add a version to.")
@flags.data
@flags.model
@flags.cluster
@flags.layout
@reporting(describe.fit)
def fit(
    ratings: Sequence[str],
    out: str,
    data: DataSettings,
    settings: ModelSettings,
    cluster: ClusterSettings,
    layout: LayoutSettings,
    reporter: Reporter,
) -> Result:
    """Fit factors, prune the graphs, and publish a new version of MODEL."""
    from graem_dask._cluster.connect import connect
    from graem_dask._jobs.data import is_small, open_training_data
    from graem_dask._jobs.fitting import Fitting
    from graem_dask._store.location import Location
    from graem_dask._store.versions import ModelStore
    from graem_dask._tables.sources import Source

    (store := ModelStore(Location.of(out))).check_writable()
    source, settings = open_training_data(Source.of(ratings), data, settings, store)
    with connect(cluster, reporter, optional=is_small(source)) as runner:
        summary = Fitting(runner, store, settings, layout, reporter).fit(source)
    return summary | {"out": str(store.root)}


@click.command()
@flags.paths("ratings", metavar="RATINGS_OR_DATASET...")
@click.option("--out", metavar="FILE.toml", help="Write the best [model] section to this file.")
@click.option(
    "--folds",
    type=click.IntRange(1, 10),
    help="Cross-validation folds to run, each a tenth of the rows. Default: 1 to 3, by size.",
)
@flags.data
@flags.model
@flags.cluster
@flags.layout
@reporting(describe.tuning)
def tune(
    ratings: Sequence[str],
    out: str | None,
    folds: int | None,
    data: DataSettings,
    settings: ModelSettings,
    cluster: ClusterSettings,
    layout: LayoutSettings,
    reporter: Reporter,
) -> Result:
    """Search methods and settings on training data alone. Model flags that are given stay."""
    from graem_dask._cluster.connect import connect, in_processes
    from graem_dask._jobs.data import open_training_data
    from graem_dask._store.location import Location
    from graem_dask._tables.sources import Source
    from graem_dask._tune.result import check_replaceable
    from graem_dask._tune.search import tune

    source, resolved = open_training_data(Source.of(ratings), data, settings)
    settings = settings.open_to_tuning(resolved)
    if file := Location.of(out) if out else None:
        check_replaceable(file)
    with tempfile.TemporaryDirectory() as temp, connect(in_processes(cluster), reporter) as runner:
        result = tune(runner, source, settings, layout, folds, Location.of(temp), reporter)
    if file:
        file.write(result["model"].encode())
    return result | {"out": file and str(file)}
