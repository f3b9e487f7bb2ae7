"""Commands that put a stored model to use."""

from collections.abc import Sequence

import click

from graem_dask._cli import describe, flags
from graem_dask._cli.options import Result, reporting
from graem_dask._events import Reporter
from graem_dask._scores import LIST_LENGTH
from graem_dask._settings import (
    ClusterSettings,
    OutputSettings,
    ReadSettings,
    Side,
)


@click.command()
@click.argument("model")
@flags.paths("ratings")
@click.option(
    "-k",
    "--top",
    "k",
    type=click.IntRange(1),
    help="Also give precision, recall, NDCG and coverage at k. A ranking model: 20.",
)
@click.option(
    "--relevant",
    type=float,
    help="The least rating of a relevant item. Default: the table's mean; for a ranking "
    "model, every row is relevant.",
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
    read: ReadSettings,
    version: str | None,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """Measure a model's error, or its lists, on a table of ratings or events."""
    from graem_dask._cluster.connect import connect
    from graem_dask._serve.evaluate import evaluate
    from graem_dask._serve.ranking_quality import ranking_quality
    from graem_dask._store.location import Location
    from graem_dask._store.model import StoredModel
    from graem_dask._tables.kinds import KIND_FOR, Reading
    from graem_dask._tables.reader import open_table
    from graem_dask._tables.sources import Source

    stored = StoredModel.open(Location.of(model), version)
    table = open_table(Source.of(ratings), Reading.main(KIND_FOR[stored.objective], read))
    if stored.objective == "ranking":
        k = k or LIST_LENGTH
    with connect(cluster, reporter, optional=True) as runner:
        result = evaluate(runner, stored, table, reporter) | {"version": stored.version}
        if k or relevant is not None:
            result["ranking"] = ranking_quality(runner, stored, table, k or 10, relevant, reporter)
    return result


@click.command()
@click.argument("model")
@flags.paths("pairs")
@flags.out_file
@flags.version
@flags.read
@flags.cluster
@reporting(describe.predictions)
def predict(
    model: str,
    pairs: Sequence[str],
    out: OutputSettings,
    read: ReadSettings,
    version: str | None,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """Predict a rating, or a ranking model's score, for each row of a table of users and items."""
    from graem_dask._cluster.connect import connect
    from graem_dask._serve.output import TableOutput
    from graem_dask._serve.predict import predict
    from graem_dask._store.location import Location
    from graem_dask._store.model import StoredModel
    from graem_dask._tables.kinds import PAIRS, Reading
    from graem_dask._tables.reader import open_table
    from graem_dask._tables.sources import Source

    stored = StoredModel.open(Location.of(model), version)
    table, output = (
        open_table(Source.of(pairs), Reading.main(PAIRS, read)),
        TableOutput.of(out, reporter),
    )
    output.check_apart_from(pairs)
    with connect(cluster, reporter, optional=True) as runner:
        result = predict(runner, stored, table, output, reporter)
    return result | {"version": stored.version, "out": str(output.file)}


@click.command()
@click.argument("model")
@flags.top
@flags.out_file
@click.option(
    "--users", metavar="FILE", help="A list of users. Default: all, or those of --history."
)
@click.option("--user", "named", metavar="ID", multiple=True, help="One user; may be repeated.")
@click.option("--allow", metavar="FILE", help="A list of the only items to recommend.")
@click.option("--exclude", metavar="FILE", help="A list of items never to recommend.")
@click.option("--history", metavar="FILE", help="Ratings of users to fold in, with no refit.")
@click.option("--user-graph", metavar="FILE", help="Edges of the users in --history.")
@click.option("--include-seen", is_flag=True, help="Leave a user's own items in the list.")
@flags.min_ratings
@flags.version
@flags.read
@flags.cluster
@reporting(describe.recommendations)
def recommend(
    model: str,
    k: int,
    out: OutputSettings,
    users: str | None,
    named: tuple[str, ...],
    allow: str | None,
    exclude: str | None,
    history: str | None,
    user_graph: str | None,
    include_seen: bool,
    min_ratings: int,
    version: str | None,
    read: ReadSettings,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """Write each user's best items, less those that they have rated."""
    from graem_dask._cluster.connect import connect
    from graem_dask._serve.output import TableOutput
    from graem_dask._serve.recommend import Request, recommend
    from graem_dask._store.location import Location
    from graem_dask._store.model import StoredModel
    from graem_dask._tables.id_lists import read_ids
    from graem_dask._tables.kinds import EDGES, KIND_FOR, Reading
    from graem_dask._tables.reader import open_table

    stored, output = StoredModel.open(Location.of(model), version), TableOutput.of(out, reporter)
    output.check_apart_from(users, allow, exclude, history, user_graph)
    request = Request(
        k,
        read_ids(users, named, "user", read, reporter),
        read_ids(allow, (), "item", read, reporter),
        read_ids(exclude, (), "item", read, reporter),
        open_table(Location.of(history), Reading.main(KIND_FOR[stored.objective], read))
        if history
        else None,
        open_table(Location.of(user_graph), Reading(EDGES, read.for_side_tables(), flag="a header"))
        if user_graph
        else None,
        min_ratings,
        include_seen,
    )
    with connect(cluster, reporter, optional=True) as runner:
        result = recommend(runner, stored, request, output, reporter)
    return result | {"version": stored.version, "out": str(output.file)}


@click.command()
@click.argument("model")
@flags.side
@flags.top
@flags.out_file
@click.option("--ids", metavar="FILE", help="A list of the nodes to ask about. Default: all.")
@click.option("--id", "named", metavar="ID", multiple=True, help="One node; may be repeated.")
@flags.min_ratings
@flags.version
@flags.cluster
@reporting(describe.neighbours)
def similar(
    model: str,
    side: Side,
    k: int,
    out: OutputSettings,
    ids: str | None,
    named: tuple[str, ...],
    min_ratings: int,
    version: str | None,
    cluster: ClusterSettings,
    reporter: Reporter,
) -> Result:
    """Write each node's nearest others in factor space."""
    from graem_dask._cluster.connect import connect
    from graem_dask._serve.output import TableOutput
    from graem_dask._serve.similar import similar
    from graem_dask._store.location import Location
    from graem_dask._store.model import StoredModel
    from graem_dask._tables.id_lists import read_ids

    stored, output = StoredModel.open(Location.of(model), version), TableOutput.of(out, reporter)
    output.check_apart_from(ids)
    asked = read_ids(ids, named, side, ReadSettings(), reporter)
    with connect(cluster, reporter, optional=True) as runner:
        result = similar(runner, stored, side, k, asked, output, reporter, min_ratings)
    return result | {"version": stored.version, "out": str(output.file)}


@click.command()
@click.argument("model")
@flags.side
@flags.out_file
@flags.version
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
