"""The item-item graph of which items the same users have, as in item-based kNN.

The edge from i to j is `sum over users u who have both of 1 / n_u`, divided by `n_i^0.5 n_j^0.3`,
where n is a node's number of events plus one. Each item keeps its 200 strongest.

Two samples keep the work in step with the events. A hash cuts a heavy user's items into baskets of
about 128, and only pairs within a basket count. A popular item looks at about 512 of its baskets.
Both are weighted up, so that the sums are right on average.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import balanced_bounds, each, map_blocks, ranges
from graem_dask._cluster.refs import result_of
from graem_dask._cluster.sources import Sources
from graem_dask._cluster.sums import added, to_be_summed
from graem_dask._kernels.jit import NO_VECTOR, Indices, Offsets, Vector
from graem_dask._kernels.keys import pair_key
from graem_dask._kernels.ordering import counting_sort, distinct_and_places
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.problem import BlockNodes, Problem
from graem_dask._model.ranking.held_out import describe_block_events
from graem_dask._model.ranking.item_links import (
    Contexts,
    LinkGraph,
    strongest_links,
    with_rows_scaled,
)
from graem_dask._store.arrays import StoredArray

EDGES_OF_AN_ITEM = 200
_BASKET_SIZE, _BASKETS_OF_AN_ITEM = 128, 512
_EVENTS_OF_A_TASK = 2**18
_EVENTS_AT_ONCE = 2**20


class _Baskets(NamedTuple):
    """A block of users' items in baskets, and a sample of those events by item."""

    contents: SparseRows
    weights: Vector  # of each basket
    sampled_items: Indices  # ascending
    sampled_baskets: Indices

    @staticmethod
    def of(
        events: sp.csr_array, users: BlockNodes, item_keys: StoredArray, counts: Offsets
    ) -> "_Baskets":
        """`counts` has every item's number of events, in all blocks."""
        lengths, items = np.diff(events.indptr), events.indices.astype(np.int32, copy=False)
        of_user = -(-lengths // _BASKET_SIZE)
        firsts, (distinct, places) = np.cumsum(of_user) - of_user, distinct_and_places(items)
        keys, shares = item_keys.take(distinct), _sampled_shares(counts[distinct])
        owners = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        pairs, is_sampled = np.column_stack([items, owners]), np.empty(len(items), bool)
        for first in range(0, len(items), _EVENTS_AT_ONCE):
            some = slice(first, first + _EVENTS_AT_ONCE)
            # Hashed twice, since the first hash decides which pairs are held out.
            hashes = pair_key(pair_key(users.keys[owners[some]], keys[places[some]]), np.uint64(1))
            is_sampled[some] = hashes / 2**64 <= shares[places[some]]
            pairs[some, 1] = firsts[owners[some]] + hashes.astype(np.uint32) % of_user[owners[some]]
        contents, indptr = counting_sort(items[:, None], pairs[:, 1], int(of_user.sum()))
        sampled, _ = counting_sort(pairs[is_sampled], items[is_sampled], len(counts))
        weights = np.repeat(of_user / (1 + lengths), of_user).astype(np.float32)
        rows = SparseRows.of(indptr, contents.ravel(), NO_VECTOR)
        return _Baskets(rows, weights, *np.ascontiguousarray(sampled.T))

    def of_items(self, span: range) -> Contexts:
        """Return the sampled events of these items, each with its basket."""
        some = slice(*self.sampled_items.searchsorted(np.array([span.start, span.stop], np.int32)))
        baskets, places = distinct_and_places(self.sampled_baskets[some])
        rows = self.contents.some(baskets)
        stops, items = np.cumsum(rows.lengths), rows.indices[rows.entries()]
        spans = (stops - rows.lengths)[places], stops[places]
        return Contexts(self.sampled_items[some], self.weights[baskets][places], *spans, items)


def co_occurrence_graph(problem: Problem, with_held_out: bool) -> LinkGraph:
    """Describe the graph of the training events, or with `with_held_out` of all events."""
    runner, users = problem.runner, problem.sides["user"]
    events = describe_block_events(problem, "all" if with_held_out else "training")
    counts = runner.task(added, to_be_summed(runner, users.map(_counts, each(events))), home=0)
    bounds = runner.fetch_one(
        runner.task(_bounds, result_of(counts), users.count, home=0), [counts]
    )
    block = each(events), users.nodes, problem.dataset.keys("item"), result_of(counts)
    baskets, spans = result_of(runner.offered(users.map(_Baskets.of, *block))), each(ranges(bounds))
    blocks = map_blocks(runner, len(bounds) - 1, _edges, baskets, spans, result_of(counts))
    return LinkGraph(runner, bounds, blocks)


def _counts(events: sp.csr_array) -> Offsets:
    return np.bincount(events.indices, minlength=events.shape[1])


def _sampled_shares(counts: Offsets) -> Vector:
    return np.minimum(1, _BASKETS_OF_AN_ITEM / counts.clip(1)).astype(np.float32)


def _bounds(counts: Offsets, least: int) -> list[int]:
    """Cut the items into at least `least` ranges of about equal work."""
    work = np.append(0, np.cumsum(counts.clip(max=_BASKETS_OF_AN_ITEM) + EDGES_OF_AN_ITEM // 5))
    return balanced_bounds(work, least * -(-int(work[-1]) // (least * _EVENTS_OF_A_TASK)))


def _edges(blocks: Sources[_Baskets], span: range, counts: Offsets) -> sp.csr_array:
    """Return the rows of the graph for this range of items."""
    parts, scales = blocks.ask_all(_Baskets.of_items, span), (1 + counts).astype("f4") ** -0.3
    longest = max(int((part.stops - part.starts).max(initial=0)) for part in parts)
    edges, _ = strongest_links(parts, span, np.ones(longest, np.float32), scales, EDGES_OF_AN_ITEM)
    counts = counts[span.start : span.stop]
    return with_rows_scaled(edges, (1 + counts) ** -0.5 / _sampled_shares(counts))
