"""Batch top-k recommendation: each user's best items by unclipped score, without seen items."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._cluster.blocks import Place, each
from graem_dask._cluster.refs import result_of
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN, canonical, has_decimals, positions_in, same_type
from graem_dask._progress import Reporter
from graem_dask._scoring.batches import has_no_factors
from graem_dask._serve.lists.batching import batch_ranges, map_in_waves, ranked_schema, ranked_table
from graem_dask._serve.lists.candidates import Candidates, read_candidates
from graem_dask._serve.lists.catalogue import Catalogue, start_catalogues
from graem_dask._serve.lists.crowding import ListConcentration
from graem_dask._serve.lists.request import Request
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.output import Sink
from graem_dask._serve.queries import FoldedUsers, Queries
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel
from graem_dask._summary import ListsSummary
from graem_dask._tables.messages import listed
from graem_dask._tables.reader import Table

if TYPE_CHECKING:
    from graem_dask._serve.lists.explain import Explainer

ID_COLUMNS: dict[str, Side] = {"user": "user", "because": "item", "item": "item"}
_RANKED = "user", "item"
_COST_OF_EXPLAINING = 128  # by which batches shrink, since each listed item meets each seen one


class _Job(NamedTuple):
    """All that a task needs to make any batch's lists."""

    items: Catalogue
    k: int
    folded: FoldedUsers | None
    candidates: Candidates | None
    explainer: "Explainer | None"
    group_names: pa.Array | None


class _Audience(NamedTuple):
    """Who gets a list: the model's first `stored` users, and then those in `named`."""

    stored: int
    named: pa.Array  # of the type that suits both
    item_type: pa.DataType
    warnings: list[str]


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

    Users with a history, recent events or new edges are folded in first. It warns of cold-start
    users, and of barely rated items that are in most lists.
    """
    objective, names = served_objective(model), request.group_names
    if request.edges and not (request.history or request.recent or objective.folds_in_from_edges):
        raise InputError("--user-graph has the edges of users to fold in, so it needs --history")
    tables = filter(None, (request.history, request.recent, request.edges, request.candidates))
    runner.check_visible(model.probe, *(table.files[-1] for table in tables))
    with reporter.phase("recommend"):
        job, audience = _prepare(runner, model, request, reporter)
        cost = job.k * (1 if names is None else len(names)) * _COST_OF_EXPLAINING**request.explain
        blocks = batch_ranges(audience.stored, cost, runner.threads) + [
            audience.named.take(np.array(span))
            for span in batch_ranges(len(audience.named), cost, runner.threads)
        ]
        counts = ListsSummary(users=sum(map(len, blocks)), cold=0, rows=0, k=request.k)
        concentration = ListConcentration()
        examples: list[int | str] = []

        def batches() -> Iterator[pa.Table]:
            for lists in map_in_waves(runner, blocks, reporter, _recommend_batch, job):
                counts["rows"] += len(lists.table)
                counts["cold"] += len(lists.unknown)
                examples.extend(lists.unknown[: 3 - len(examples)].to_pylist())
                concentration.add(lists.concentration)
                yield lists.table

        sink.write(_schema(request, audience), batches())
        if examples:
            fallback = "trending items" if model.has("item", "trend") else objective.cold_start_list
            reporter.warn(
                f"{counts['cold']:,} of the {counts['users']:,} users, such as "
                f"{listed(pa.array([*map(str, examples)]))}, are unknown, and get the {fallback}"
            )
        if request.rules.allow is None and not (request.candidates or request.rules.groups):
            concentration.report(model, "item", job.k, reporter)
    return counts


def _prepare(
    runner: Runner, model: StoredModel, request: Request, reporter: Reporter
) -> tuple[_Job, _Audience]:
    """Load the model and the request's tables on the workers, and fold users in. Return an argument
    for the batches' tasks, and who gets a list."""
    catalogues = start_catalogues(runner, model, request.rules)
    first, folded, candidates, explainer = result_of(catalogues.at(Place(0))), None, None, None
    if request.history or request.recent or request.edges:
        tables = request.history, request.recent, request.edges
        folded = runner.task(_fold_in, model, first, *tables, home=0)
    if request.candidates:
        candidates = read_candidates(runner, request.candidates, catalogues, reporter)
    if request.explain:
        explainer = runner.task(_explainer, model, first, home=0)
    job = _Job(
        each(catalogues),
        min(request.k, model.summary["items"]),
        result_of(folded) if folded else None,
        result_of(candidates) if candidates else None,
        result_of(explainer) if explainer else None,
        request.group_names,
    )
    only_folded = bool(request.history or (request.edges and not request.recent))
    who = request.users, only_folded, job.folded, job.candidates
    kept = [ref for ref in (folded, candidates, explainer) if ref]
    audience = runner.fetch_one(runner.task(_audience, first, *who, home=0), kept)
    reporter.warn(*audience.warnings)
    return job, audience


def _audience(
    items: Catalogue,
    named: pa.Array | None,
    only_folded: bool,
    folded: FoldedUsers | None,
    candidates: Candidates | None,
) -> _Audience:
    """Choose the users: those who are `named`, or else the folded-in ones if `only_folded`, or else
    those with candidates, or else all whom the model or the fold-in knows."""
    users, item_type = items.predictor.users, items.predictor.items.examples.type
    warnings = [*(folded.warnings if folded else ()), *items.warnings]
    if named is not None:
        named = pc.unique(users.normalise_ids(named)) if has_decimals(named) else named
    elif folded and only_folded:
        named = folded.ids
    elif candidates:
        return _Audience(0, candidates.users, item_type, warnings)
    else:
        new = users.examples[:0]
        if folded and (is_new := users.ids.find(folded.ids) == UNKNOWN).any():
            new = same_type([canonical(folded.ids.filter(is_new)), new])[0]
        return _Audience(users.size, pa.concat_arrays([new]), item_type, warnings)
    if candidates and (has_none := positions_in(named, candidates.users) == UNKNOWN).any():
        warnings.append(
            f"{has_none.sum():,} of the {len(named):,} users, such as "
            f"{listed(named.filter(has_none)[:3])}, have no candidates, and so get no list"
        )
        named = named.filter(~has_none)
    return _Audience(0, named, item_type, warnings)


def _schema(request: Request, audience: _Audience) -> pa.Schema:
    schema = ranked_schema(_RANKED, [audience.named.type, audience.item_type])
    if request.group_names is not None:
        schema = schema.insert(1, pa.field("group", request.group_names.type))
    if request.explain:
        return pa.schema([*schema, ("reason", pa.large_string()), ("because", audience.item_type)])
    return schema


def _fold_in(
    model: StoredModel,
    items: Catalogue,
    history: Table | None,
    recent: Table | None,
    edges: Table | None,
) -> FoldedUsers:
    from graem_dask._serve.folding.fold_in import fold_in  # the solvers are slow to import

    return fold_in(model, items.predictor, history, recent, edges)


def _explainer(model: StoredModel, items: Catalogue) -> "Explainer":
    from graem_dask._serve.lists.explain import Explainer

    return Explainer.of(model, items.predictor)


def _recommend_batch(block: range | pa.Array, job: _Job) -> _BatchResult:
    """Return the top k items of a batch of users, who are given as ids or as a range of rows, and
    note which of them are cold-start users."""
    predictor, names = job.items.predictor, job.group_names
    ids, rows, users, _ = queries = Queries.of(predictor, block, job.folded)
    candidates = job.candidates.of_users(ids, predictor.items.size) if job.candidates else None
    scores, lists = job.items.top(users, job.k, candidates=candidates)
    is_cold = (rows == UNKNOWN) & (np.diff(users.seen.indptr) == 0)
    if predictor.objective.folds_in_from_edges:
        is_cold &= has_no_factors(users)
    scores, per_user = predictor.scaling.unstandardise(scores), len(lists) // len(ids)
    owners = ids if names is None else ids.take(np.arange(len(lists)) // per_user)
    table = ranked_table(_RANKED, owners, predictor.items.ids, scores, lists)
    if names is not None or job.explainer:
        of_user, of_group = np.divmod(np.nonzero(lists >= 0)[0], per_user)
        if names is not None:
            table = table.add_column(1, "group", names.take(of_group))
        if job.explainer:
            why = job.explainer.explain(predictor, queries, job.folded, of_user, lists[lists >= 0])
            table = table.append_column("reason", why[0]).append_column("because", why[1])
    return _BatchResult(table, ids.filter(is_cold), ListConcentration.of(lists))
