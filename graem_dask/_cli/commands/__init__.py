"""The commands: each checks its paths, reaches a cluster if it needs one, and calls one job."""

import click

from graem_dask._cli.commands import operating, samples, serving, training
from graem_dask._version import __version__

_COMMANDS = [
    *(samples.demo, samples.synth),
    *(training.inspect, training.split, training.ingest, training.fit, training.tune),
    *(serving.evaluate, serving.predict, serving.recommend, serving.similar, serving.edges),
    serving.export,
    *(operating.report, operating.run, operating.versions, operating.rollback),
]


@click.group(
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__)
def graem() -> None:
    """A recommender for event logs and ratings, with side graphs, on Dask.

    Every path may be local or a URL such as s3://bucket/key.
    """
