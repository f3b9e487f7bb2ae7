"""The commands: each checks its paths, reaches a cluster if it needs one, and calls one job."""

import tempfile
from contextlib import ExitStack
from datetime import datetime

import click

from graem_dask import __version__
from graem_dask._cli import describe
from graem_dask._cli.options import Result, reporting, with_settings
from graem_dask._errors import HELD_BACK
from graem_dask._events import Reporter
from graem_dask._settings import (
    SIDES,
    ClusterSettings,
    DataSettings,
    LayoutSettings,
    ModelSettings,
    OutputSettings,
    ReadSettings,
    Side,
    SynthSettings,
)
from graem_dask._synth.shapes import SHAPES

_version = click.option("--version", help="A version of MODEL. Default: the current one.")
_out_file = with_settings("out", OutputSettings)
_cluster = with_settings("cluster", ClusterSettings)
_data = with_settings("data", DataSettings)
_read = with_settings("read", ReadSettings)
_seed = click.option(
    "--seed", type=click.IntRange(0, 2**63 - 1), default=0, help="Seed of every random choice."
)
_layout = with_settings("layout", LayoutSettings)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__)
def graem() -> None:
    """Matrix factorisation with side graphs that prunes contested edges, on Dask.

    Every path may be local or a URL such as s3://bucket/key.
    """


@graem.command()
@click.option("--out", metavar="DIR", help="Keep the data and the models in this new folder.")
@_seed
@_cluster
@reporting(describe.demo)
def demo(out: str | None, seed: int, cluster: ClusterSettings, reporter: Reporter) -> Result:
    """Fit generated data, and show what pruning gains."""
    from graem_dask._cluster.connect import connect
    from graem_dask._demo import run_demo
    from graem_dask._store.location import Location

    with ExitStack() as stack:
        folder = Location.of(out or stack.enter_context(tempfile.TemporaryDirectory()))
        return run_demo(stack.enter_context(connect(cluster, reporter)), folder, seed, reporter)


@graem.command()
@click.argument("shape", type=click.Choice(list(SHAPES)))
@click.argument("folder", metavar="DIR")
@with_settings("settings", SynthSettings)
@reporting(describe.workload)
def synth(shape: str, folder: str, settings: SynthSettings, reporter: Reporter) -> Result:
    """Write a synthetic workload whose corrupted edges are known."""
    from graem_dask._store.location import Location
    from graem_dask._synth.workload import write_workload

    out = Location.of(folder)
    with reporter.phase("synth"):
        return write_workload(SHAPES[shape], out, settings, reporter) | {"out": str(out)}


@graem.command()
@click.argument("ratings")
@click.option("--out", required=True, metavar="DATASET", help="The folder to write, or to replace.")
@_data
@_seed
@_cluster
@_layout
@reporting(describe.dataset)
def ingest(
    ratings: str,
    seed: int,
    out: str,
    data: DataSettings,
    cluster: ClusterSettings,
    layout: LayoutSettings,
    reporter: Reporter,
) -> Result:
    """Partition ratings and graphs into Zarr/CSR blocks, for many fits."""
    from graem_dask._cluster.connect import connect
    from graem_dask._ingest.inputs import Inputs
    from graem_dask._jobs.data import ingest
    from graem_dask._store.dataset import check_replaceable
    from graem_dask._store.location import Location

    inputs, root = Inputs.open(Location.of(ratings), data, seed), Location.of(out)
    check_replaceable(root)
    with connect(cluster, reporter) as runner:
        summary = ingest(runner, inputs, root, layout, reporter).summary()
    return summary | {"out": str(root), "seconds": {"ingest": round(reporter.seconds["ingest"], 3)}}


@graem.command()
@click.argument("ratings", metavar="RATINGS_OR_DATASET")
@click.option("--out", required=True, metavar="MODEL", help="The store to add a version to.")
@_data
@with_settings("settings", ModelSettings)
@_cluster
@_layout
@reporting(describe.fit)
def fit(
    ratings: str,
    out: str,
    data: DataSettings,
    settings: ModelSettings,
    cluster: ClusterSettings,
    layout: LayoutSettings,
    reporter: Reporter,
) -> Result:
    """Fit factors, prune the graphs, and publish a new version of MODEL."""
    from graem_dask._cluster.connect import connect
    from graem_dask._jobs.data import open_training_data
    from graem_dask._jobs.fitting import Fitting
    from graem_dask._store.location import Location
    from graem_dask._store.versions import ModelStore

    source = open_training_data(Location.of(ratings), data, settings.seed)
    (store := ModelStore(Location.of(out))).check_writable()
    with connect(cluster, reporter) as runner:
        summary = Fitting(runner, store, settings, layout, reporter).fit(source)
    return summary | {"out": str(store.root)}


@graem.command()
@click.argument("job_file", metavar="JOB.toml")
@click.option("--dry-run", is_flag=True, help="Check the file, inputs, write access and cluster.")
@click.option("--force", is_flag=True, help="Publish even if nothing changed, or the gate objects.")
@click.option(
    "--date",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="YYYY-MM-DD",
    help="What {date} stands for. Default: today, by the local clock.",
)
@_cluster
@reporting(describe.refit)
def run(
    job_file: str,
    dry_run: bool,
    force: bool,
    date: datetime | None,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """Refit from a job file, and publish the new version if it passes the quality gate."""
    from graem_dask._cluster.connect import connect
    from graem_dask._refit.job_file import read_job
    from graem_dask._refit.run import Refit
    from graem_dask._store.location import Location

    job = read_job(Location.of(job_file), date or datetime.now())
    refit = Refit.open(job, reporter)
    with connect(cluster.over(job.cluster), reporter) as runner:
        result = refit.rehearse(runner) if dry_run else refit.run(runner, force)
    return result | {"exit_status": HELD_BACK if result["outcome"] == "held_back" else 0}


@graem.command()
@click.argument("model")
@click.option("--verify", is_flag=True, help="Read every object, and name those that are damaged.")
@reporting(describe.versions)
def versions(model: str, verify: bool, reporter: Reporter) -> Result:
    """List the versions of MODEL, oldest first."""
    from graem_dask._refit.listing import list_versions
    from graem_dask._store.location import Location
    from graem_dask._store.versions import ModelStore

    return list_versions(ModelStore(Location.of(model)), verify, reporter)


@graem.command()
@click.argument("model")
@click.option("--version", help="Any version. Default: the one that was current before.")
@reporting(describe.rollback)
def rollback(model: str, version: str | None, reporter: Reporter) -> Result:
    """Verify an earlier version of MODEL, and make it current."""
    from graem_dask._store.location import Location
    from graem_dask._store.versions import ModelStore

    before, now = ModelStore(Location.of(model)).roll_back(version)
    return {"version": now, "current": now, "replaced": before}


@graem.command()
@click.argument("model")
@click.argument("ratings")
@_version
@_read
@_cluster
@reporting(describe.evaluation)
def evaluate(
    model: str,
    ratings: str,
    read: ReadSettings,
    version: str | None,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """Measure a model's error on a table of ratings."""
    from graem_dask._cluster.connect import connect
    from graem_dask._ingest.kinds import RATINGS, Reading
    from graem_dask._ingest.reader import open_table
    from graem_dask._serve.evaluate import evaluate
    from graem_dask._store.location import Location
    from graem_dask._store.model import StoredModel

    stored = StoredModel.open(Location.of(model), version)
    table = open_table(Location.of(ratings), Reading.main(RATINGS, read))
    with connect(cluster, reporter, optional=True) as runner:
        return evaluate(runner, stored, table, reporter) | {"version": stored.version}


@graem.command()
@click.argument("model")
@click.argument("pairs")
@_out_file
@_version
@_read
@_cluster
@reporting(describe.predictions)
def predict(
    model: str,
    pairs: str,
    out: OutputSettings,
    read: ReadSettings,
    version: str | None,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """Predict a rating for each row of a table of users and items."""
    from graem_dask._cluster.connect import connect
    from graem_dask._ingest.kinds import PAIRS, Reading
    from graem_dask._ingest.reader import open_table
    from graem_dask._serve.output import TableOutput
    from graem_dask._serve.predict import predict
    from graem_dask._store.location import Location
    from graem_dask._store.model import StoredModel

    stored = StoredModel.open(Location.of(model), version)
    table, output = (
        open_table(Location.of(pairs), Reading.main(PAIRS, read)),
        TableOutput.of(out, reporter),
    )
    table.check_apart_from(output.file)
    with connect(cluster, reporter, optional=True) as runner:
        result = predict(runner, stored, table, output, reporter)
    return result | {"version": stored.version, "out": str(output.file)}


@graem.command()
@click.argument("model")
@click.option("--side", type=click.Choice(SIDES), required=True, help="Whose graph.")
@_out_file
@_version
@reporting(describe.edges)
def edges(
    model: str, side: Side, out: OutputSettings, version: str | None, reporter: Reporter
) -> Result:
    """Write every input edge, with its score and whether it was kept."""
    from graem_dask._serve.edges import write_edges
    from graem_dask._serve.output import TableOutput
    from graem_dask._store.location import Location
    from graem_dask._store.model import StoredModel

    stored, output = StoredModel.open(Location.of(model), version), TableOutput.of(out, reporter)
    with reporter.phase("edges"):
        result = write_edges(stored, side, output)
    return result | {"version": stored.version, "out": str(output.file)}
