"""Precision, recall, NDCG and coverage at k on a table, beside those of sheer popularity.

A hash of their ids deals the table's users into shares. Each task reads the table, and keeps one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._kernels.jit import IntMatrix, Offsets, Vector
from graem_dask._kernels.lists import ListQuality, list_quality
from graem_dask._progress import Reporter
from graem_dask._serve.catalogue import Catalogue, ItemFilter, start_catalogues
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.queries import Queries
from graem_dask._serve.ranking import spans_of
from graem_dask._serve.user_sums import UserSums, groups_of
from graem_dask._store.model import StoredModel
from graem_dask._tables.batches import Batch, read_part
from graem_dask._tables.ids import UNKNOWN, IdColumn, node_keys
from graem_dask._tables.kinds import Reading
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import Table, over_parts
from graem_dask._tables.whole import read_whole

_LEAST_SHARE_PAIRS, _MOST_SHARE_PAIRS = 2**15, 2**22


class _Share(NamedTuple):
    table: Table
    least: float | None  # of a relevant rating
    number: int
    shares: int

    def relevant(self, batch: Batch) -> Batch:
        is_own = node_keys(batch.first.ids) % np.uint64(self.shares) == self.number
        is_kept = is_own[batch.first.codes]
        if self.least is not None:
            is_kept &= _numbers(batch) >= np.float32(self.least)
        codes = np.arange(is_kept.sum(), dtype=np.int32)  # other shares' ids must not stay
        ends = batch.first, batch.second
        first, second = (IdColumn(codes, end.ids.take(end.codes[is_kept])) for end in ends)
        return Batch(
            first, second, weights=None if batch.weights is None else batch.weights[is_kept]
        )


class _GroundTruth(NamedTuple):
    """Each user's relevant items, less those that the model was trained on."""

    users: pa.Array
    known: sp.csr_array  # those that the model knows
    counts: Offsets  # with those that it does not know
    weights: Vector  # of each user: the mean of their rows'


class _Numbers(NamedTuple):
    """Of a part's ratings."""

    rows: int
    total: float
    highest: float


class _Tally(NamedTuple):
    """Of some users' lists."""

    users: int
    sums: Any  # of each field of ListQuality
    listed: Offsets  # the distinct items
    by_user: Any  # the sums of a UserSums

    @staticmethod
    def total(parts: Sequence["_Tally"]) -> "_Tally":
        listed = np.unique(np.concatenate([np.zeros(0, np.int64), *(p.listed for p in parts)]))
        return _Tally(
            sum(p.users for p in parts),
            sum(p.sums for p in parts),
            listed,
            sum(p.by_user for p in parts),
        )

    def figures(self, items: int) -> dict[str, float]:
        means = dict(
            zip(ListQuality._fields, (self.sums / self.by_user[0].sum()).tolist(), strict=True)
        )
        return means | {"coverage": len(self.listed) / items}


def ranking_quality(
    runner: Runner,
    model: StoredModel,
    table: Table,
    k: int,
    least: float | None,
    reporter: Reporter,
    by_user: UserSums | None = None,
) -> dict[str, Any]:
    """An item is relevant if its rating is at least `least`, by default the table's mean; for a
    ranking model, by default every row is. The users' NDCGs are also added to `by_user`."""

    def survey(parts: list[Part]) -> list[_Numbers]:
        return runner.fetch(
            map_blocks(runner, len(parts), _summarise_numbers, each(parts), table.reading)
        )

    with reporter.phase("ranking"):
        pairs, totals, highest = zip(*over_parts(table, survey, Reporter()), strict=True)
        if least is None and served_objective(model).predicts_ratings:
            least = float(sum(totals) / sum(pairs))
        if least is not None and max(highest) < np.float32(least):
            raise InputError(f"{table.source} has no rating of {least:g} or more; lower --relevant")
        count = min(runner.threads, 1 + sum(pairs) // _LEAST_SHARE_PAIRS)
        count *= -(-sum(pairs) // (count * _MOST_SHARE_PAIRS))
        shares = each([_Share(table, least, number, count) for number in range(count)])
        items = each(start_catalogues(runner, model, ItemFilter()))
        tasks = map_blocks(runner, count, _measure, shares, items, k)
        tallies = runner.fetch_counting(tasks, lambda *done: reporter.progress("ranking", *done))
    ours, popular = map(_Tally.total, zip(*tallies, strict=True))
    if not ours.users:
        raise InputError(
            f"the model was trained on every relevant pair of {table.source}, and so never "
            "recommends one; -k needs ratings that it has not seen"
        )
    if by_user:
        by_user.sums += ours.by_user
    figures, baseline = (tally.figures(model.summary["items"]) for tally in (ours, popular))
    return {"k": k, "relevant_from": least, "users": ours.users, **figures, "popularity": baseline}


def _numbers(batch: Batch) -> Vector:
    return np.ones(len(batch.first.codes), np.float32) if batch.numbers is None else batch.numbers


def _summarise_numbers(part: Part, reading: Reading) -> _Numbers:
    batches = (_numbers(batch.usable(reading.kind)) for batch in read_part(part, reading))
    numbers = np.concatenate([np.zeros(0, np.float32), *batches])
    return _Numbers(len(numbers), numbers.sum(dtype=float), numbers.max(initial=-np.inf))


def _ground_truth(share: _Share, predictor: Predictor) -> _GroundTruth | None:
    read = read_whole(share.table, Reporter(), share.relevant)  # `evaluate` has given its warnings
    if not len(read.first):
        return None
    rows, columns = predictor.users.ids.find(read.first), predictor.items.ids.find(read.second)
    is_new = ~predictor.were_rated(rows, columns)
    if not is_new.any():
        return None
    users, items = (pc.dictionary_encode(ids.filter(is_new)) for ids in (read.first, read.second))
    pairs = sp.csr_array(
        (np.ones(is_new.sum(), bool), (users.indices.to_numpy(), items.indices.to_numpy()))
    ).tocoo()
    item_rows = np.empty(len(items.dictionary), np.int32)
    item_rows[items.indices.to_numpy()] = columns[is_new]
    known, shape = item_rows[pairs.col] != UNKNOWN, (pairs.shape[0], predictor.items.size)
    matrix = sp.csr_array(
        (pairs.data[known], (pairs.row[known], item_rows[pairs.col][known])), shape
    )
    # In the model's order, so that each block of them reads few of its chunks.
    order = pc.sort_indices(users.dictionary).to_numpy().astype(np.int64)
    weights = np.bincount(users.indices, read.weights[is_new]) / np.bincount(users.indices)
    counts = np.bincount(pairs.row)[order]
    return _GroundTruth(users.dictionary.take(order), matrix[order], counts, weights[order])


def _measure(share: _Share, items: Catalogue, k: int) -> tuple[_Tally, _Tally]:
    if (truth := _ground_truth(share, items.predictor)) is None:
        return _Tally.total([]), _Tally.total([])
    ours, popular = [], []
    for span in spans_of(len(truth.users), k):
        some = _GroundTruth._make(part[span.start : span.stop] for part in truth)
        users = Queries.of(items.predictor, some.users).users
        ours.append(_tally(items.top(users, k).items, some, k))
        popular.append(_tally(items.most_popular(users, k).items, some, k))
    return _Tally.total(ours), _Tally.total(popular)


def _tally(columns: IntMatrix, truth: _GroundTruth, k: int) -> _Tally:
    quality, by_user = list_quality(columns, truth.known, truth.counts, k), UserSums()
    by_user.add(groups_of(truth.users), quality.ndcg, truth.weights)
    return _Tally(
        len(columns), np.dot(quality, truth.weights), np.unique(columns[columns >= 0]), by_user.sums
    )
