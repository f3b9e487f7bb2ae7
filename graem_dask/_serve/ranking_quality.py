"""Precision, recall, NDCG and coverage at k on a table, beside those of sheer popularity."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._cluster.runner import Runner, result_of
from graem_dask._errors import InputError
from graem_dask._events import Reporter
from graem_dask._kernels.jit import IntMatrix, Offsets
from graem_dask._kernels.lists import ListQuality, list_quality
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.queries import Queries, rated_items
from graem_dask._serve.ranking import over_blocks
from graem_dask._serve.recommend import Catalogue, Request, best_items
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN, find
from graem_dask._tables.reader import Table
from graem_dask._tables.whole import read_whole


class _Likes(NamedTuple):
    users: Queries
    known: sp.csr_array  # the items of the model that each user likes
    counts: Offsets  # with the items that it does not know
    least: float | None


class _Tally(NamedTuple):
    """Of some users' lists."""

    sums: list[float]  # of each field of ListQuality
    listed: Offsets  # the distinct items


def ranking_quality(
    runner: Runner,
    model: StoredModel,
    table: Table,
    k: int,
    least: float | None,
    reporter: Reporter,
) -> dict[str, Any]:
    """An item is relevant if its rating is at least `least`, by default the table's mean; for a
    ranking model, by default every row is."""
    with reporter.phase("ranking"):
        predictor = result_of(runner.task(Predictor.load, model, home=0))
        likes = runner.task(_likes, model, table, predictor, least, home=0)
        items = runner.task(_catalogues, model, predictor, home=0)
        users, least = runner.fetch_one(
            runner.task(_survey, result_of(likes), home=0), [likes, items]
        )
        blocks = over_blocks(
            runner, users, k, reporter, _measure, model, result_of(likes), result_of(items), k
        )
        tallies = zip(*blocks, strict=True)
        ours, popular = (_totals(own, users, model.summary["items"]) for own in tallies)
    return {"k": k, "relevant_from": least, "users": users, **ours, "popularity": popular}


def _totals(tallies: Sequence[_Tally], users: int, items: int) -> dict[str, float]:
    means = np.sum([tally.sums for tally in tallies], axis=0) / users
    listed = np.unique(np.concatenate([tally.listed for tally in tallies]))
    return dict(zip(ListQuality._fields, means.tolist(), strict=True)) | {
        "coverage": len(listed) / items
    }


def _likes(model: StoredModel, table: Table, predictor: Predictor, least: float | None) -> _Likes:
    read = read_whole(table, Reporter())  # `evaluate` has given its warnings
    if least is None and model.objective == "rating":
        least = float(read.numbers.mean(dtype=float))
    if not (liked := read.numbers >= np.float32(-np.inf if least is None else least)).any():
        raise InputError(f"{table.source} has no rating of {least:g} or more; lower --relevant")
    rows, columns = find(read.first, predictor.users.ids), find(read.second, predictor.items.ids)
    distinct, places = np.unique(rows, return_inverse=True)
    liked &= ~(rated_items(model, distinct)[places, columns.clip(0)] & (columns != UNKNOWN))
    if not liked.any():
        raise InputError(
            f"the model was trained on every relevant pair of {table.source}, and so never "
            "recommends one; -k needs ratings that it has not seen"
        )
    users, items = (pc.dictionary_encode(ids.filter(liked)) for ids in (read.first, read.second))
    pairs = sp.csr_array(
        (np.ones(liked.sum(), bool), (users.indices.to_numpy(), items.indices.to_numpy()))
    ).tocoo()
    item_rows = np.empty(len(items.dictionary), np.int32)
    item_rows[items.indices.to_numpy()] = columns[liked]
    known, shape = item_rows[pairs.col] != UNKNOWN, (pairs.shape[0], len(predictor.items.ids))
    matrix = sp.csr_array(
        (pairs.data[known], (pairs.row[known], item_rows[pairs.col][known])), shape
    )
    return _Likes(Queries.of(predictor, users.dictionary), matrix, np.bincount(pairs.row), least)


def _catalogues(model: StoredModel, predictor: Predictor) -> tuple[Catalogue, Catalogue]:
    items = Catalogue.of(model, predictor, Request(0))
    counts = model.array("item", "rating_counts").read().astype(np.float32)
    return items, items._replace(vectors=np.column_stack([np.zeros_like(counts), counts]))


def _survey(likes: _Likes) -> tuple[int, float | None]:
    return len(likes.counts), likes.least


def _measure(
    span: range, model: StoredModel, likes: _Likes, items: tuple[Catalogue, Catalogue], k: int
) -> list[_Tally]:
    users, some = likes.users, slice(span.start, span.stop)
    rated, nobody = users.rated(model, span), np.zeros((len(span), 2), np.float32)
    lists = (
        best_items(
            users.vectors[some], items[0], rated, k, users.bonus(items[0].neighbours, span, rated)
        ),
        best_items(nobody, items[1], rated, k),
    )
    return [_tally(columns, likes.known[some], likes.counts[some], k) for _, columns in lists]


def _tally(columns: IntMatrix, liked: sp.csr_array, counts: Offsets, k: int) -> _Tally:
    sums = [float(measure.sum()) for measure in list_quality(columns, liked, counts, k)]
    return _Tally(sums, np.unique(columns[columns >= 0]))
