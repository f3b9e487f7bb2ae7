"""Precision, recall, NDCG and coverage at k on a test table, beside the simplest rivals.

The table's users are split into shards by a hash of their ids. Each task reads the whole table, and
keeps one shard.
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
from graem_dask._ids.arrays import UNKNOWN, IdColumn, node_keys
from graem_dask._kernels.jit import IntMatrix, Offsets, Vector
from graem_dask._kernels.lists import ListQuality, list_quality
from graem_dask._progress import Reporter
from graem_dask._scoring.terms import POPULARITY
from graem_dask._scoring.time_terms import TRENDING
from graem_dask._serve.evaluation.user_sums import UserSums, user_groups
from graem_dask._serve.lists.batching import batch_ranges
from graem_dask._serve.lists.catalogue import Catalogue, start_catalogues
from graem_dask._serve.lists.rules import ItemFilter
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.queries import Queries
from graem_dask._store.model import StoredModel
from graem_dask._tables.batches import Batch, read_part
from graem_dask._tables.kinds import EVENTS, Reading
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import Table, run_on_parts
from graem_dask._tables.whole import read_whole

_LEAST_SHARD_PAIRS, _MOST_SHARD_PAIRS = 2**15, 2**22


class _UserShard(NamedTuple):
    """The users of a test table that one task evaluates."""

    table: Table
    threshold: float | None  # the lowest rating that counts as relevant
    number: int  # of this shard, from 0
    shards: int
    include_seen: bool  # pairs that the model was trained on are relevant too

    def relevant(self, batch: Batch) -> Batch:
        """Return the batch's rows whose user is in this shard, and whose rating reaches the
        threshold if there is one. Dislikes stay, to cancel their pairs."""
        in_shard = node_keys(batch.first.ids) % np.uint64(self.shards) == self.number
        is_kept = in_shard[batch.first.codes]
        numbers = _ratings_or_ones(batch)
        is_dislike = (numbers < 0) & (self.table.reading.kind == EVENTS)
        if self.threshold is not None:
            is_kept &= (numbers >= np.float32(self.threshold)) | is_dislike
        codes = np.arange(is_kept.sum(), dtype=np.int32)  # other shards' ids must not stay
        ends = batch.first, batch.second
        first, second = (IdColumn(codes, end.ids.take(end.codes[is_kept])) for end in ends)
        weights = None if batch.weights is None else batch.weights[is_kept]
        return Batch(first, second, np.where(is_dislike, numbers, 1)[is_kept], weights=weights)


class _GroundTruth(NamedTuple):
    """Each user's relevant items."""

    users: pa.Array
    known: sp.csr_array  # users by items: the relevant items that the model knows
    counts: Offsets  # each user's number of relevant items, unknown ones included
    weights: Vector  # each user's weight: the mean weight of their rows


class _MetricSums(NamedTuple):
    """Ranking metrics summed over some users, so that batches can be merged."""

    users: int
    sums: Any  # the weighted sum of each field of ListQuality
    listed: Any  # the distinct items that were recommended
    by_user: Any  # `UserSums.sums` of the NDCGs

    @staticmethod
    def total(parts: Sequence["_MetricSums"]) -> "_MetricSums":
        """Merge the sums of disjoint sets of users."""
        listed = np.unique(np.concatenate([np.zeros(0, np.int64), *(p.listed for p in parts)]))
        return _MetricSums(
            sum(p.users for p in parts),
            sum(p.sums for p in parts),
            listed,
            sum(p.by_user for p in parts),
        )

    def metrics(self, items: int) -> dict[str, float]:
        """Return the weighted mean precision, recall and NDCG, and the coverage of a catalogue of
        `items` items."""
        total_weight = self.by_user[0].sum()
        means = dict(zip(ListQuality._fields, (self.sums / total_weight).tolist(), strict=True))
        return means | {"coverage": len(self.listed) / items}


def ranking_quality(
    runner: Runner,
    model: StoredModel,
    table: Table,
    k: int,
    threshold: float | None,
    reporter: Reporter,
    by_user: UserSums | None = None,
    include_seen: bool = False,
) -> dict[str, Any]:
    """Return the precision, recall, NDCG and coverage of the model's top-k lists against a test
    table, and the same for the most popular items and, if the model has times, the trending ones.

    An item is relevant if its rating is at least `threshold`. By default that is the table's mean
    rating; for a ranking model, by default every row is relevant. Without `include_seen`, rows that
    the model was trained on are left out, and counted. The users' NDCGs are added to `by_user`.
    """

    def summarise(parts: list[Part]) -> list[tuple[int, float, float]]:
        tasks = map_blocks(runner, len(parts), _rating_statistics, each(parts), table.reading)
        return runner.fetch(tasks)

    with reporter.phase("ranking"):
        pairs, totals, highest = zip(*run_on_parts(table, summarise, Reporter()), strict=True)
        if threshold is None and served_objective(model).predicts_ratings:
            threshold = float(sum(totals) / sum(pairs))
        if threshold is not None and max(highest) < np.float32(threshold):
            raise InputError(
                f"{table.source} has no rating of {threshold:g} or more; lower --relevant"
            )
        count = min(runner.threads, 1 + sum(pairs) // _LEAST_SHARD_PAIRS)
        count *= -(-sum(pairs) // (count * _MOST_SHARD_PAIRS))
        shards = each(
            [_UserShard(table, threshold, number, count, include_seen) for number in range(count)]
        )
        items = each(start_catalogues(runner, model, ItemFilter(include_seen=include_seen)))
        tasks = map_blocks(runner, count, _evaluate_shard, shards, items, k)
        results = runner.fetch_counting(tasks, lambda *done: reporter.progress("ranking", *done))
    sums, seen = zip(*results, strict=True)
    of_model, popular, trending = map(_MetricSums.total, zip(*sums, strict=True))
    if not of_model.users:
        raise InputError(
            f"the model was trained on every relevant pair of {table.source}, and so never "
            "recommends one; -k needs ratings that it has not seen, or --include-seen"
        )
    if by_user:
        by_user.sums += of_model.by_user
    size = model.size("item")
    return {
        "k": k,
        "relevant_from": threshold,
        "include_seen": include_seen,
        "seen_left_out": sum(seen),
        "users": of_model.users,
        **of_model.metrics(size),
        "popularity": popular.metrics(size),
        "trending": trending.metrics(size) if trending.users else None,
    }


def _ratings_or_ones(batch: Batch) -> Vector:
    return np.ones(len(batch.first.codes), np.float32) if batch.numbers is None else batch.numbers


def _rating_statistics(part: Part, reading: Reading) -> tuple[int, float, float]:
    """Return the count, the sum and the maximum of the ratings in one part of a table."""
    batches = (_ratings_or_ones(batch.usable(reading.kind)) for batch in read_part(part, reading))
    numbers = np.concatenate([np.zeros(0, np.float32), *batches])
    return len(numbers), numbers.sum(dtype=float), numbers.max(initial=-np.inf)


def _ground_truth(shard: _UserShard, predictor: Predictor) -> tuple[_GroundTruth | None, int]:
    """Read the relevant items of a shard's users, or None if there are none. Also return how many
    rows were left out since the model was trained on their pairs."""
    read = read_whole(shard.table, Reporter(), shard.relevant)  # `evaluate` has given its warnings
    if not len((read := read.without_dislikes()[0]).first):
        return None, 0
    rows, columns = predictor.users.ids.find(read.first), predictor.items.ids.find(read.second)
    is_new = ~predictor.were_rated(rows, columns) | shard.include_seen
    if not is_new.any():
        return None, len(rows)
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
    # In the model's order, so that each batch of users reads few of its stored chunks.
    order = pc.sort_indices(users.dictionary).to_numpy().astype(np.int64)
    weights = np.bincount(users.indices, read.weights[is_new]) / np.bincount(users.indices)
    counts = np.bincount(pairs.row)[order]
    truth = _GroundTruth(users.dictionary.take(order), matrix[order], counts, weights[order])
    return truth, int((~is_new).sum())


def _evaluate_shard(shard: _UserShard, items: Catalogue, k: int) -> tuple[list[_MetricSums], int]:
    """Recommend k items to each of a shard's users. Return the summed metrics of the model's lists,
    of the most popular items and of the trending ones; and how many rows were already seen."""
    truth, seen = _ground_truth(shard, items.predictor)
    rivals = [None, POPULARITY] + [TRENDING] * (items.predictor.items.trend is not None)
    sums: list[list[_MetricSums]] = [[], [], []]
    if truth is None:
        return [*map(_MetricSums.total, sums)], seen
    for span in batch_ranges(len(truth.users), k):
        some = _GroundTruth._make(part[span.start : span.stop] for part in truth)
        users = Queries.of(items.predictor, some.users).users
        for of_rival, baseline in zip(sums, rivals, strict=False):
            of_rival.append(_score_lists(items.top(users, k, baseline).items, some, k))
    return [*map(_MetricSums.total, sums)], seen


def _score_lists(columns: IntMatrix, truth: _GroundTruth, k: int) -> _MetricSums:
    """Sum the ranking metrics of top-k lists against the ground truth. `columns` has a row of items
    for each user, padded with -1."""
    quality, by_user = list_quality(columns, truth.known, truth.counts, k), UserSums()
    by_user.add(user_groups(truth.users), quality.ndcg, truth.weights)
    recommended = np.unique(columns[columns >= 0])
    return _MetricSums(len(columns), np.dot(quality, truth.weights), recommended, by_user.sums)
