"""Commands that put a stored model to use."""

from collections.abc import Sequence
from typing import get_args

import click

from graem_dask._cli import describe, flags
from graem_dask._cli.options import Result, reporting
from graem_dask._progress import Reporter
from graem_dask._settings.cluster import ClusterSettings
from graem_dask._settings.commands import ListSettings, Measure, NewcomerSettings, OutputSettings
from graem_dask._settings.data import ReadSettings
from graem_dask._sides import Side


@click.command()
@click.argument("model")
@flags.paths("ratings")
@click.option(
    "-k",
    "--top",
    "k",
    type=click.IntRange(1),
    help="Also give precision, recall, NDCG and coverage at k. Default: 20 for a ranking model.",
)
@click.option(
    "--relevant",
    type=float,
    help="The least rating of a relevant item. Default: the table's mean; for a ranking "
    "model, every row is relevant.",
)
@click.option(
    "--relevant-kind",
    metavar="KIND",
    multiple=True,
    help="Only events of this kind are relevant; may be repeated.",
)
@click.option(
    "--include-seen",
    is_flag=True,
    help="Count items that a user already has as relevant, and let them be listed.",
)
@click.option(
    "--against",
    metavar="VERSION_OR_MODEL",
    multiple=True,
    help="Compare with this one, with a standard error on the difference.",
)
@flags.version
@flags.read
@flags.cluster
@reporting(describe.evaluation)
def evaluate(
    model: str,
    ratings: Sequence[str],
    k: int | None,
    relevant: float | None,
    relevant_kind: Sequence[str],
    include_seen: bool,
    against: Sequence[str],
    read: ReadSettings,
    version: str | None,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """Measure a model's error, or its lists, on a table of ratings or events."""
    from graem_dask._cluster.connect import connect
    from graem_dask._serve.evaluation.comparison import evaluate_and_compare
    from graem_dask._serve.tables import reading_for_test
    from graem_dask._store.location import Location
    from graem_dask._store.model import StoredModel
    from graem_dask._store.names import is_name
    from graem_dask._tables.reader import open_table
    from graem_dask._tables.sources import Source

    stored = StoredModel.open(Location.of(model), version)
    table = open_table(Source.of(ratings), reading_for_test(stored, read, relevant_kind))
    rival = None
    if against:
        *others, last = against
        if others:
            reporter.warn(f"--against takes one model, so {', '.join(others)} is not compared")
        place, name = (model, last) if is_name(last) else (last, None)
        rival = StoredModel.open(Location.of(place), name)
    with connect(cluster, reporter, optional=True) as runner:
        return evaluate_and_compare(
            runner, stored, table, k, relevant, reporter, rival, include_seen
        )


@click.command()
@click.argument("model")
@flags.paths("pairs")
@flags.out_file
@flags.newcomers
@flags.version
@flags.read
@flags.cluster
@reporting(describe.predictions)
def predict(
    model: str,
    pairs: Sequence[str],
    out: OutputSettings,
    new: NewcomerSettings,
    read: ReadSettings,
    version: str | None,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """Predict a rating, or a ranking model's score, for each row of a table of users and items."""
    from graem_dask._cli.serving import Serving
    from graem_dask._cluster.connect import connect
    from graem_dask._serve.predict import predict
    from graem_dask._tables.kinds import PAIRS, Reading
    from graem_dask._tables.reader import open_table
    from graem_dask._tables.sources import Source

    serving = Serving.open(model, version, out, [pairs], reporter, new, read)
    table = open_table(Source.of(pairs), Reading.main(PAIRS, read))
    with connect(cluster, reporter, optional=True) as runner:
        return serving.result(predict(runner, serving.model, table, serving.output, reporter))


@click.command()
@click.argument("model")
@flags.top
@flags.out_file_or_table
@flags.lists
@flags.labels
@flags.newcomers
@flags.version
@flags.read
@flags.cluster
@reporting(describe.recommendations)
def recommend(
    model: str,
    k: int,
    out: OutputSettings,
    lists: ListSettings,
    labels: Sequence[str],
    new: NewcomerSettings,
    version: str | None,
    read: ReadSettings,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """List each user's best items, leaving out those that they already have."""
    from graem_dask._cli.serving import Serving
    from graem_dask._cluster.connect import connect
    from graem_dask._serve.lists.recommend import ID_COLUMNS, recommend
    from graem_dask._serve.lists.request import Request
    from graem_dask._serve.tables import reading_for

    serving = Serving.open(
        model, version, out, [*lists.files.values(), *labels], reporter, new, read
    )
    request = Request.read(k, lists, reading_for(serving.model, read), reporter)
    sink = serving.labelled(labels, **ID_COLUMNS)
    with connect(cluster, reporter, optional=True) as runner:
        return serving.result(recommend(runner, serving.model, request, sink, reporter))


@click.command()
@click.argument("model")
@flags.side
@flags.top
@flags.out_file_or_table
@click.option(
    "--ids",
    metavar="FILE",
    multiple=True,
    help="A list of the users or items to ask about. Default: all.",
)
@click.option("--id", "named", metavar="ID", multiple=True, help="One of them; may be repeated.")
@flags.min_ratings
@click.option(
    "--measure",
    type=click.Choice(get_args(Measure)),
    help="shrunk weighs the factors' cosine by the users that two items share, and uses the "
    "graphs. Default: shrunk, or cosine for a model of release 0.3 or before.",
)
@flags.labels
@flags.newcomers
@flags.version
@flags.read
@flags.cluster
@reporting(describe.neighbours)
def similar(
    model: str,
    side: Side,
    k: int,
    out: OutputSettings,
    ids: tuple[str, ...],
    named: tuple[str, ...],
    min_ratings: int,
    measure: Measure | None,
    labels: Sequence[str],
    new: NewcomerSettings,
    version: str | None,
    read: ReadSettings,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """List the most similar items to each item, or users to each user."""
    from graem_dask._cli.serving import Serving
    from graem_dask._cluster.connect import connect
    from graem_dask._serve.lists.rules import ItemFilter
    from graem_dask._serve.lists.similar import Similarity, similar
    from graem_dask._tables.id_lists import read_ids

    serving = Serving.open(model, version, out, [ids, *labels], reporter, new, read)
    sources = read_ids(ids, named, side, read, reporter)
    asked = Similarity(side, k, sources, ItemFilter(min_ratings=min_ratings), measure)
    sink = serving.labelled(labels, source=side, target=side)
    with connect(cluster, reporter, optional=True) as runner:
        found = similar(runner, serving.model, asked, sink, reporter)
    return serving.result(found)


@click.command()
@click.argument("model")
@flags.side
@flags.out_file
@flags.labels
@flags.version
@flags.read
@reporting(describe.edges)
def edges(
    model: str,
    side: Side,
    out: OutputSettings,
    labels: Sequence[str],
    version: str | None,
    read: ReadSettings,
    reporter: Reporter,
) -> Result:
    """Write every input edge, with its score and whether it was kept."""
    from graem_dask._cli.serving import Serving
    from graem_dask._serve.edges import write_edges

    serving = Serving.open(model, version, out, labels, reporter, read=read)
    sink = serving.labelled(labels, source=side, target=side)
    with reporter.phase("edges"):
        return serving.result(write_edges(serving.model, side, sink))


@click.command()
@click.argument("model")
@flags.side
@flags.out_file
@flags.newcomers
@flags.version
@flags.read
@reporting(describe.vectors)
def export(
    model: str,
    side: Side,
    out: OutputSettings,
    new: NewcomerSettings,
    version: str | None,
    read: ReadSettings,
    reporter: Reporter,
) -> Result:
    """Write vectors whose inner product is the model's score, for a search index."""
    from graem_dask._cli.serving import Serving
    from graem_dask._serve.vectors import write_vectors

    serving = Serving.open(model, version, out, [], reporter, new, read)
    with reporter.phase("export"):
        return serving.result(write_vectors(serving.model, side, serving.output, reporter))
