"""Commands that make up their own data."""

import tempfile
from contextlib import ExitStack

import click

from graem_dask._cli import describe, flags
from graem_dask._cli.options import Result, reporting, with_settings
from graem_dask._progress import Reporter
from graem_dask._settings.cluster import ClusterSettings
from graem_dask._settings.commands import SynthSettings
from graem_dask._synth.shapes import SHAPES


@click.command()
@click.option("--out", metavar="DIR", help="Keep the data and the models in this new folder.")
@click.option(
    "--report", metavar="FILE.html", help="Default: report.html in --out, or else graem-demo.html."
)
@flags.seed
@flags.cluster
@reporting(describe.demo)
def demo(
    out: str | None, report: str | None, seed: int, cluster: ClusterSettings, reporter: Reporter
) -> Result:
    """Fit generated data, and show what pruning gains."""
    from graem_dask._cluster.connect import connect
    from graem_dask._demo import run_demo
    from graem_dask._store.location import Location

    with ExitStack() as stack:
        folder = Location.of(out or stack.enter_context(tempfile.TemporaryDirectory()))
        usual_page = folder / "report.html" if out else Location.of("graem-demo.html")
        page = Location.of(report) if report else usual_page
        runner = stack.enter_context(connect(cluster, reporter, optional=True))
        return run_demo(runner, folder, seed, page, reporter)


@click.command()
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
        return write_workload(shape, out, settings, reporter) | {"out": str(out)}
