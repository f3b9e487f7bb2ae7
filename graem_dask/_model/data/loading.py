"""Loads a data set into blocks on the workers, as its layout prescribes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Parts, each, each_source, map_blocks, ranges
from graem_dask._cluster.exchange import Exchange, Numbering
from graem_dask._cluster.halos import Halos
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.sums import fetch_sum
from graem_dask._cluster.tiles import Tiles
from graem_dask._holdout import Holdout
from graem_dask._kernels.jit import Indices, Keys
from graem_dask._kernels.ordering import distinct, move_held_out_last
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.by_time import TimeSplit
from graem_dask._model.data.problem import BlockNodes, Problem, SideBlocks
from graem_dask._model.data.ratings import Counts, RatingCounts, RatingsBlock, transposed
from graem_dask._model.data.shuffled import ShuffledGraph
from graem_dask._model.form import Form
from graem_dask._model.layout.blocks import Layout, Way
from graem_dask._settings.model import ModelSettings
from graem_dask._sides import SIDES, Side, other_side
from graem_dask._store.arrays import StoredArray
from graem_dask._store.dataset import Dataset, StoredCsr
from graem_dask._store.model import Scaling

_Csr = StoredCsr | ShuffledGraph
_EXCHANGES = {Way.WHOLE: Exchange, Way.HALOS: Halos, Way.TILES: Tiles}


def load_problem(
    runner: Runner,
    dataset: Dataset,
    settings: ModelSettings,
    layout: Layout,
    holdout: Holdout | None = None,
) -> Problem:
    """Load the ratings and graphs onto the workers, standardise the ratings, and hold some out for
    validation: by default, pairs at random."""
    form = Form.of(settings)
    scaling, columns = form.scaling(dataset.statistics), form.columns(layout.rank)
    holdout = holdout or Holdout.for_fit(dataset.statistics.count)
    unrated = {side: _load_side(runner, dataset, layout, side) for side in SIDES}

    def ratings(side: Side, blocks: SideBlocks) -> list[Ref[RatingsBlock]]:
        mean_weight = dataset.statistics.mean_weight
        stored = dataset.ratings(side), dataset.weights(side)
        split: Holdout | TimeSplit = holdout
        if holdout.by == "time":
            rule = dataset.arguments.get("duplicates", "sum")
            split = TimeSplit(dataset.events(side), holdout, None if form.has_targets else rule)
        source, others = _RatingsSource(side, *stored, mean_weight, scaling, split), blocks.others
        keys = others.gathered(unrated[other_side(side)].keys, np.take, np.concatenate, 8)
        return blocks.map(_load_ratings, source, blocks.nodes, others.numbering, each(keys))

    sides, counts = with_ratings(unrated, ratings)
    return Problem(
        runner, dataset, settings, sides, scaling, columns, layout.is_matrix_free, holdout, counts
    )


def with_ratings(
    sides: dict[Side, SideBlocks], describe: Callable[[Side, SideBlocks], list[Ref[RatingsBlock]]]
) -> tuple[dict[Side, SideBlocks], RatingCounts]:
    """Load each side's ratings with the tasks that `describe` returns, and keep them on the
    workers. Return the sides with those ratings, and the ratings' totals.

    A side that is split into tiles gets its ratings by transposing the other side's.
    """
    whole = {side: describe(side, sides[side]) for side in sides if not sides[side].others.is_split}
    loaded = {}
    for side, blocks in sides.items():
        others = blocks.others
        parts: Parts[RatingsBlock]
        if others.is_split:
            numbering, span = sides[other_side(side)].others.numbering, each(ranges(blocks.bounds))
            source = each_source(whole[other_side(side)])
            parts = others.map(transposed, source, numbering._replace(first=0), span)
        else:
            parts = whole[side]
        loaded[side] = replace(blocks, ratings=parts, counts=others.sums(Counts.of, each(parts)))
    users = loaded["user"]
    totals = users.others.map(RatingsBlock.totals, each(users.ratings))
    kept = [
        ref
        for blocks in loaded.values()
        for ref in (*blocks.keys, *blocks.ratings, *blocks.counts, *(blocks.graph or ()))
    ]
    return loaded, fetch_sum(users.runner, totals, kept)


def _load_side(runner: Runner, dataset: Dataset, layout: Layout, side: Side) -> SideBlocks:
    """Return a side's blocks, with tasks that load their id hashes and graph. The ratings are left
    empty, since holding some out needs both sides' hashes."""
    cut, graph = layout.cuts[side], dataset.graph(side)
    bounds, other_bounds = cut.bounds, layout.cuts[other_side(side)].bounds
    others = _EXCHANGES[cut.ways.ratings](runner, bounds, other_bounds)
    others = _exchange_for(others, dataset.ratings(side), with_block_rows=False)
    spans = each(ranges(bounds))
    keys = map_blocks(runner, others.blocks, StoredArray.take, dataset.keys(side), spans)
    neighbours = _EXCHANGES[cut.ways.graph](runner, bounds, bounds)
    blocks = SideBlocks(others, neighbours, keys, [], [], None)
    return with_graph(blocks, graph) if graph else blocks


def with_graph(blocks: SideBlocks, stored: _Csr) -> SideBlocks:
    """Return a side's blocks with tasks that load `stored` as their graph."""
    neighbours = _exchange_for(blocks.neighbours, stored, with_block_rows=True)
    graph = blocks.map(_load_graph, stored, blocks.nodes.span, neighbours.numbering)
    return replace(blocks, neighbours=neighbours, graph=graph)


def _exchange_for(exchange: Exchange, stored: _Csr, with_block_rows: bool) -> Exchange:
    """Return `exchange`, set up to bring each block the rows that its entries of `stored` point to,
    and with `with_block_rows` the block's own rows too."""
    runner, spans = exchange.runner, each(ranges(exchange.bounds))
    return exchange.reading(
        map_blocks(runner, exchange.blocks, _nodes_read, stored, spans, with_block_rows)
    )


class _RatingsSource(NamedTuple):
    side: Side
    ratings: StoredCsr
    weights: StoredCsr | None
    mean_weight: float
    scaling: Scaling
    holdout: Holdout | TimeSplit


def _nodes_read(stored: _Csr, span: range, with_block_rows: bool) -> Indices:
    """Return the distinct column indices in the rows `span` of a sparse matrix, and with
    `with_block_rows` those rows' own indices too."""
    rows = np.arange(span.start, span.stop if with_block_rows else span.start, dtype=np.int32)
    return distinct(np.concatenate([stored.read(span.start, span.stop)[1], rows]))


def _load_ratings(
    source: _RatingsSource, nodes: BlockNodes, numbering: Numbering, keys: Keys
) -> RatingsBlock:
    """Read one block's ratings, standardise them and their weights, and move the held-out ones to
    the end of each row. `keys` are the other side's id hashes, in the order of `numbering`."""
    indptr, indices, targets = source.ratings.read(nodes.span.start, nodes.span.stop)
    indices, splits, weights = numbering.rows_of(indices), np.empty(len(nodes.span), np.int64), None
    if source.weights:
        weights = source.weights.read(nodes.span.start, nodes.span.stop)[2]
    if isinstance(source.holdout, TimeSplit):
        mask, targets, weights = source.holdout.of_block(nodes.span, targets, weights)
    else:
        mask = source.holdout.of_block(indptr, indices, nodes.keys, keys, source.side == "user")
    if weights is not None:
        weights /= np.float32(source.mean_weight)
        move_held_out_last(indptr, mask.view(np.uint8), indices.copy(), weights, splits)
    move_held_out_last(indptr, mask.view(np.uint8), indices, targets, splits)
    targets /= np.float32(source.scaling.scale)
    targets -= np.float32(source.scaling.mean / source.scaling.scale)
    return RatingsBlock(indptr, splits, indices, targets, weights)


def _load_graph(stored: _Csr, span: range, numbering: Numbering) -> SparseRows:
    """Read one block of a graph, with neighbours renumbered as rows of the block's table."""
    indptr, indices, values = stored.read(span.start, span.stop)
    return SparseRows.of(indptr, numbering.rows_of(indices), values)
