"""Batch top-k recommendation: each user's best items by unclipped score, without seen items."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._cluster.blocks import Place, each
from graem_dask._cluster.refs import result_of
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._scoring.batches import has_no_factors
from graem_dask._serve.catalogue import Catalogue, ItemFilter, start_catalogues
from graem_dask._serve.crowding import ListConcentration
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.output import Sink
from graem_dask._serve.queries import FoldedUsers, Queries
from graem_dask._serve.ranking import batch_ranges, map_in_waves, ranked_schema, ranked_table
from graem_dask._settings.commands import ListSettings
from graem_dask._store.model import StoredModel
from graem_dask._summary import ListsSummary
from graem_dask._tables.id_lists import read_ids
from graem_dask._tables.ids import UNKNOWN, has_decimals
from graem_dask._tables.kinds import EDGES, Reading
from graem_dask._tables.messages import listed
from graem_dask._tables.reader import Table, open_table
from graem_dask._tables.sources import Paths, Source

_ID_COLUMNS = "user", "item"


@dataclass(frozen=True)
class Request:
    """What to recommend: how many items, for which users, from which candidate items, and any
    histories to fold in."""

    k: int
    users: pa.Array | None = None  # by default those of `history`, or else all
    allow: pa.Array | None = None
    exclude: pa.Array | None = None
    history: Table | None = None
    edges: Table | None = None  # of the users in `history`
    min_ratings: int = 0  # that an item must have
    include_seen: bool = False

    @staticmethod
    def read(
        k: int,
        given: ListSettings,
        reading: Reading,
        reporter: Reporter,
    ) -> "Request":
        """Build a request from a command's settings, reading its lists of ids and opening its
        tables. `reading` is that of a history."""
        read = reading.settings

        def table(path: Paths | None, reading: Reading) -> Table | None:
            return open_table(Source.of(path), reading) if path else None

        return Request(
            k,
            users=read_ids(given.users, given.user or (), "user", read, reporter),
            allow=read_ids(given.allow, (), "item", read, reporter, "allowed"),
            exclude=read_ids(given.exclude, (), "item", read, reporter, "excluded"),
            history=table(given.history, reading),
            edges=table(given.user_graph, Reading(EDGES, read.for_side_tables()).without_flags()),
            min_ratings=given.min_ratings,
            include_seen=given.include_seen,
        )

    @property
    def item_filter(self) -> ItemFilter:
        return ItemFilter(self.allow, self.exclude, self.min_ratings, self.include_seen)


class _BatchResult(NamedTuple):
    """The recommendations for one batch of users."""

    table: pa.Table
    unknown: pa.Array  # the ids of the cold-start users
    concentration: ListConcentration


def recommend(
    runner: Runner, model: StoredModel, request: Request, sink: Sink, reporter: Reporter
) -> ListsSummary:
    """Compute the requested users' top-k lists on the workers, write them to `sink`, and return
    counts of users and rows.

    Users with a history or new edges are folded in first. It warns of cold-start users, and of
    barely rated items that are in most lists.
    """
    objective = served_objective(model)
    if request.edges and not (request.history or objective.folds_in_from_edges):
        raise InputError("--user-graph has the edges of users to fold in, so it needs --history")
    tables = filter(None, (request.history, request.edges))
    runner.check_visible(model.probe, *(table.files[-1] for table in tables))
    with reporter.phase("recommend"):
        k, item_filter = min(request.k, model.summary["items"]), request.item_filter
        catalogues = start_catalogues(runner, model, item_filter)
        first, folded = result_of(catalogues.at(Place(0))), None
        if request.users is not None and has_decimals(request.users):
            normalised = runner.task(_normalise_user_ids, first, request.users, home=0)
            request = replace(request, users=runner.fetch_one(normalised))
        if request.history or request.edges:
            folded = runner.task(_fold_in, model, first, request, home=0)
        folded_users = result_of(folded) if folded else None
        layout = runner.task(_describe_output, first, folded_users, home=0)
        user_type, item_type, users, warnings = runner.fetch_one(layout, [folded] if folded else [])
        reporter.warn(*warnings)
        if (named := request.users) is not None:
            users, user_type = len(named), named.type
        spans = batch_ranges(users, k, runner.threads)
        blocks = spans if named is None else [named.take(np.array(span)) for span in spans]
        counts = ListsSummary(users=users, cold=0, rows=0, k=request.k)
        concentration = ListConcentration()
        examples: list[int | str] = []

        def batches() -> Iterator[pa.Table]:
            shared = folded_users, each(catalogues), k
            for lists in map_in_waves(runner, blocks, reporter, _recommend_batch, *shared):
                counts["rows"] += len(lists.table)
                counts["cold"] += len(lists.unknown)
                examples.extend(lists.unknown[: 3 - len(examples)].to_pylist())
                concentration.add(lists.concentration)
                yield lists.table

        sink.write(ranked_schema(_ID_COLUMNS, [user_type, item_type]), batches())
        if examples:
            cold_start_list = (
                "trending items" if model.has("item", "trend") else objective.cold_start_list
            )
            reporter.warn(
                f"{counts['cold']:,} of the {users:,} users, such as {listed(pa.array(examples))}, "
                f"are unknown, and get the {cold_start_list}"
            )
        if request.allow is None:
            concentration.report(model, "item", k, reporter)
    return counts


def _describe_output(
    items: Catalogue, folded: FoldedUsers | None
) -> tuple[pa.DataType, pa.DataType, int, list[str]]:
    """Return what the client needs before it writes the lists: the types of user and item ids, how
    many users get a list if none are named, and any warnings."""
    users, item_type = items.predictor.users, items.predictor.items.examples.type
    if folded is None:
        return users.examples.type, item_type, users.size, [*items.warnings]
    return folded.ids.type, item_type, len(folded.ids), [*folded.warnings, *items.warnings]


def _normalise_user_ids(items: Catalogue, users: pa.Array) -> pa.Array:
    """Return the distinct user ids, with "7.0" read as 7 if the model's ids are integers."""
    return pc.unique(items.predictor.users.normalise_ids(users))


def _fold_in(model: StoredModel, items: Catalogue, request: Request) -> FoldedUsers:
    from graem_dask._serve.folding.fold_in import fold_in  # the solvers are slow to import

    return fold_in(model, items.predictor, request.history, request.edges)


def _recommend_batch(
    block: range | pa.Array, folded: FoldedUsers | None, items: Catalogue, k: int
) -> _BatchResult:
    """Return the top k items of a batch of users, who are given as ids or as a range of rows, and
    note which of them are cold-start users."""
    predictor = items.predictor
    ids, rows, users = Queries.of(predictor, block, folded)
    scores, lists = items.top(users, k)
    is_cold = (rows == UNKNOWN) & (np.diff(users.seen.indptr) == 0)
    if predictor.objective.folds_in_from_edges:
        is_cold &= has_no_factors(users)
    scores = predictor.scaling.unstandardise(scores)
    table = ranked_table(_ID_COLUMNS, ids, predictor.items.ids, scores, lists)
    return _BatchResult(table, ids.filter(is_cold), ListConcentration.of(lists))
