"""Reads a data set into blocks on the workers, in the ways that its layout has."""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
from graem_dask._model.data.layout import Layout, Way
from graem_dask._model.data.problem import BlockNodes, Problem, SideBlocks
from graem_dask._model.data.ratings import Counts, RatingCounts, RatingsBlock, transposed
from graem_dask._model.data.shuffled import ShuffledGraph
from graem_dask._model.form import Form
from graem_dask._settings.model import ModelSettings
from graem_dask._sides import SIDES, Side, other_side
from graem_dask._store.arrays import StoredArray
from graem_dask._store.dataset import Dataset, StoredCsr
from graem_dask._store.model import Scaling

_Csr = StoredCsr | ShuffledGraph
_EXCHANGES = {Way.WHOLE: Exchange, Way.HALOS: Halos, Way.TILES: Tiles}


def load_problem(
    runner: Runner, dataset: Dataset, settings: ModelSettings, layout: Layout
) -> Problem:
    form = Form.of(settings)
    scaling, columns = form.scaling(dataset.statistics), form.columns(layout.rank)
    holdout, loader = Holdout.for_fit(dataset.statistics.count), _Loader(runner, dataset, layout)

    unrated = {side: loader.side(side) for side in SIDES}

    def ratings(side: Side, blocks: SideBlocks) -> list[Ref[RatingsBlock]]:
        mean_weight = dataset.statistics.total_weight / dataset.statistics.count
        stored = dataset.ratings(side), dataset.weights(side)
        source, others = _Source(side, *stored, mean_weight, scaling, holdout), blocks.others
        keys = others.gathered(unrated[other_side(side)].keys, np.take, np.concatenate, 8)
        return blocks.map(_load_ratings, source, blocks.nodes, others.numbering, each(keys))

    sides, tally = with_ratings(unrated, ratings)
    return Problem(
        runner, dataset, settings, sides, scaling, columns, layout.is_matrix_free, holdout, tally
    )


def with_ratings(
    sides: dict[Side, SideBlocks], describe: Callable[[Side, SideBlocks], list[Ref[RatingsBlock]]]
) -> tuple[dict[Side, SideBlocks], RatingCounts]:
    """Compute the sides with other ratings. A split side takes its own from the other's."""
    whole = {side: describe(side, own) for side, own in sides.items() if not own.others.is_split}
    loaded = {}
    for side, blocks in sides.items():
        others = blocks.others
        parts: Parts[RatingsBlock]
        if others.is_split:
            numbering, own = sides[other_side(side)].others.numbering, each(ranges(blocks.bounds))
            source = each_source(whole[other_side(side)])
            parts = others.map(transposed, source, numbering._replace(first=0), own)
        else:
            parts = whole[side]
        loaded[side] = replace(blocks, ratings=parts, counts=others.sums(Counts.of, each(parts)))
    users = loaded["user"]
    tallies = users.others.map(RatingsBlock.tally, each(users.ratings))
    kept = [
        ref
        for blocks in loaded.values()
        for ref in (*blocks.keys, *blocks.ratings, *blocks.counts, *(blocks.graph or ()))
    ]
    return loaded, fetch_sum(users.runner, tallies, kept)


@dataclass(frozen=True)
class _Loader:
    runner: Runner
    dataset: Dataset
    layout: Layout

    def side(self, side: Side) -> SideBlocks:
        """Describe the loading of a side's keys and graph. Its ratings need both sides' keys."""
        runner, cut, graph = self.runner, self.layout.cuts[side], self.dataset.graph(side)
        bounds, other_bounds = cut.bounds, self.layout.cuts[other_side(side)].bounds
        others = _EXCHANGES[cut.ways.ratings](runner, bounds, other_bounds)
        others = _reading(others, self.dataset.ratings(side), with_own=False)
        spans = each(ranges(bounds))
        keys = map_blocks(runner, others.blocks, StoredArray.take, self.dataset.keys(side), spans)
        neighbours = _EXCHANGES[cut.ways.graph](runner, bounds, bounds)
        blocks = SideBlocks(others, neighbours, keys, [], [], None)
        return with_graph(blocks, graph) if graph else blocks


def with_graph(blocks: SideBlocks, stored: _Csr) -> SideBlocks:
    neighbours = _reading(blocks.neighbours, stored, with_own=True)
    graph = blocks.map(_load_graph, stored, blocks.nodes.span, neighbours.numbering)
    return replace(blocks, neighbours=neighbours, graph=graph)


def _reading(exchange: Exchange, stored: _Csr, with_own: bool) -> Exchange:
    runner, spans = exchange.runner, each(ranges(exchange.bounds))
    return exchange.reading(
        map_blocks(runner, exchange.blocks, _nodes_read, stored, spans, with_own)
    )


class _Source(NamedTuple):
    side: Side
    ratings: StoredCsr
    weights: StoredCsr | None
    mean_weight: float
    scaling: Scaling
    holdout: Holdout


def _nodes_read(stored: _Csr, span: range, with_own: bool) -> Indices:
    own = np.arange(span.start, span.stop if with_own else span.start, dtype=np.int32)
    return distinct(np.concatenate([stored.read(span.start, span.stop)[1], own]))


def _load_ratings(
    source: _Source, nodes: BlockNodes, numbering: Numbering, keys: Keys
) -> RatingsBlock:
    """`keys` are those of the other side's nodes, in the order of `numbering`."""
    indptr, indices, targets = source.ratings.read(nodes.span.start, nodes.span.stop)
    indices, splits, weights = numbering.rows_of(indices), np.empty(len(nodes.span), np.int64), None
    mask = source.holdout.of_block(indptr, indices, nodes.keys, keys, source.side == "user")
    if source.weights:
        weights = source.weights.read(nodes.span.start, nodes.span.stop)[2]
        weights /= np.float32(source.mean_weight)
        move_held_out_last(indptr, mask.view(np.uint8), indices.copy(), weights, splits)
    move_held_out_last(indptr, mask.view(np.uint8), indices, targets, splits)
    targets /= np.float32(source.scaling.scale)
    targets -= np.float32(source.scaling.mean / source.scaling.scale)
    return RatingsBlock(indptr, splits, indices, targets, weights)


def _load_graph(stored: _Csr, span: range, numbering: Numbering) -> SparseRows:
    indptr, indices, values = stored.read(span.start, span.stop)
    return SparseRows.of(indptr, numbering.rows_of(indices), values)
