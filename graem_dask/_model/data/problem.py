"""A data set as blocks on the workers: standardised, and with a slice of ratings held out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar, TypeVarTuple

import numpy as np

from graem_dask._cluster.blocks import (
    PerWorker,
    each,
    map_blocks,
    on_each_worker,
    ranges,
)
from graem_dask._cluster.exchange import Exchange, plan_exchange
from graem_dask._cluster.runner import Ref, Runner
from graem_dask._kernels.jit import Indices, Keys, Offsets, Vector
from graem_dask._kernels.ordering import move_held_out_last
from graem_dask._kernels.simd import padded
from graem_dask._kernels.sparse import SparseRows, degrees
from graem_dask._model.data.layout import Layout
from graem_dask._model.method import Method
from graem_dask._settings import SIDES, ModelSettings, Side, other_side
from graem_dask._store.arrays import StoredArray
from graem_dask._store.dataset import Dataset, StoredCsr
from graem_dask._store.model import Scaling

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

Graph = list[Ref[SparseRows]]  # an adjacency, in its side's blocks
Graphs = dict[Side, Graph]

_HELD_OUT_SHARE, _ENOUGH_HELD_OUT = 0.1, 250_000


class Tally(NamedTuple):
    ratings: int
    held_out: int
    held_out_weight: float

    @staticmethod
    def total(parts: list["Tally"]) -> "Tally":
        return Tally(*map(sum, zip(*parts, strict=True)))


class RatingsBlock(NamedTuple):
    """CSR rows of standardised ratings. Within a row, the held-out ones come last."""

    indptr: Offsets
    splits: Offsets
    indices: Indices
    targets: Vector
    weights: Vector | None = None  # None counts each rating once

    def training(self, with_held_out: bool = False) -> SparseRows:
        stops = self.indptr[1:] if with_held_out else self.splits
        return SparseRows(self.indptr[:-1], stops, self.indices, self.targets)

    def counts(self, with_held_out: bool = False) -> Offsets:
        return (self.indptr[1:] if with_held_out else self.splits) - self.indptr[:-1]

    def total_weights(self, with_held_out: bool = False) -> Vector:
        if self.weights is None:
            return self.counts(with_held_out).astype(np.float32)
        return degrees(self.training(with_held_out)._replace(values=self.weights))

    def tally(self) -> "Tally":
        rows = self.held_out()
        weights = (
            rows.lengths if self.weights is None else degrees(rows._replace(values=self.weights))
        )
        return Tally(len(self.indices), int(rows.lengths.sum()), float(weights.sum(dtype=float)))

    def held_out(self) -> SparseRows:
        return SparseRows(self.splits, self.indptr[1:], self.indices, self.targets)


class BlockNodes(NamedTuple):
    """Which nodes a block holds."""

    span: range
    all_keys: Keys  # of the whole side

    @property
    def first(self) -> int:
        return self.span.start

    @property
    def keys(self) -> Keys:
        return self.all_keys[self.span.start : self.span.stop]


@dataclass(frozen=True)
class SideBlocks:
    runner: Runner
    bounds: list[int]
    keys: PerWorker[Keys]
    ratings: list[Ref[RatingsBlock]]
    graph: Graph | None
    for_all: Exchange  # of this side's rows, to the other side's ratings and to its own graph
    for_graph: Exchange

    @property
    def count(self) -> int:
        return len(self.ratings)

    @property
    def nodes(self) -> BlockNodes:
        """An argument for `map`."""
        return BlockNodes(each(ranges(self.bounds)), each(self.keys))

    def map(self, function: Callable[[*Ts], T], *args: *Ts) -> list[Ref[T]]:
        """Describe one task for each block. `each` marks the arguments that differ among them."""
        return map_blocks(self.runner, self.count, function, *args)


@dataclass(frozen=True)
class Problem:
    runner: Runner
    dataset: Dataset
    settings: ModelSettings
    sides: dict[Side, SideBlocks]
    scaling: Scaling
    columns: int  # the rank, and one more for the bias if the model has one
    held_out_share: float
    ratings: int  # the held-out ones among them
    held_out: int
    held_out_weight: float  # their total, where the mean weight of all ratings is 1

    @property
    def method(self) -> Method:
        return Method.of(self.settings)

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def spread(self) -> float:
        """The standard deviation of what is fitted: 1, unless the ratings are left as they are."""
        return Scaling.of(self.dataset.statistics, biased=True).scale / self.scaling.scale

    @property
    def rank(self) -> int:
        return self.columns - self.scaling.biased

    @property
    def width(self) -> int:
        """The width of a table of factors. For ratings, kernels put the target beside them."""
        return padded(self.columns + (self.settings.objective != "ranking"))

    def graphs(self) -> Graphs:
        """The given graphs that have edges."""
        given = {side: self.sides[side].graph for side in SIDES}
        return {
            side: graph for side, graph in given.items() if graph and self.dataset.edges[side].count
        }


def load_problem(
    runner: Runner, dataset: Dataset, settings: ModelSettings, layout: Layout
) -> Problem:
    bounds = {side: cut.bounds for side, cut in layout.cuts.items()}
    scaling = Scaling.of(dataset.statistics, biased=not settings.plain)
    if settings.objective == "ranking":
        scaling = Scaling.of_scores()
    share = held_out_share(dataset.statistics.count)
    keys = {side: on_each_worker(runner, StoredArray.read, dataset.keys(side)) for side in SIDES}
    ratings, graphs = {}, {}
    for side in SIDES:
        count, rows, stored = len(bounds[side]) - 1, each(ranges(bounds[side])), dataset.graph(side)
        mean_weight = dataset.statistics.total_weight / dataset.statistics.count
        source = _Source(side, dataset.ratings(side), dataset.weights(side), mean_weight)
        nodes, other_keys = BlockNodes(rows, each(keys[side])), each(keys[other_side(side)])
        ratings[side] = map_blocks(
            runner, count, _load_ratings, source, nodes, other_keys, scaling, share
        )
        graphs[side] = map_blocks(runner, count, _load_graph, stored, rows) if stored else []
    tallies = map_blocks(runner, len(ratings["user"]), RatingsBlock.tally, each(ratings["user"]))
    keep = [ref for side in SIDES for ref in (*keys[side], *ratings[side], *graphs[side])]
    tally, columns = Tally.total(runner.fetch(tallies, keep)), layout.rank + scaling.biased

    def side_blocks(side: Side) -> SideBlocks:
        plan = partial(plan_exchange, runner, bounds[side], columns, graphs[side])
        for_all = plan(ratings[other_side(side)])
        for_graph = plan() if graphs[side] else for_all
        return SideBlocks(
            runner,
            bounds[side],
            keys[side],
            ratings[side],
            graphs[side] or None,
            for_all,
            for_graph,
        )

    sides = {side: side_blocks(side) for side in SIDES}
    return Problem(runner, dataset, settings, sides, scaling, columns, share, **tally._asdict())


def held_out_share(ratings: int) -> float:
    """A tenth, halved while that leaves enough. It moves in steps, so that growing data seldom
    moves it, and each slice lies inside the larger ones."""
    share = _HELD_OUT_SHARE
    while ratings * share / 2 >= _ENOUGH_HELD_OUT:
        share /= 2
    return share


class _Source(NamedTuple):
    side: Side
    ratings: StoredCsr
    weights: StoredCsr | None
    mean_weight: float


def _load_ratings(
    source: _Source, nodes: BlockNodes, other_keys: Keys, scaling: Scaling, share: float
) -> RatingsBlock:
    def read(stored: StoredCsr) -> RatingsBlock:
        indptr, indices, values = stored.read(nodes.span.start, nodes.span.stop)
        splits, are_users = np.empty(len(nodes.span), np.int64), source.side == "user"
        threshold = np.uint64(share * 2**64)
        move_held_out_last(
            indptr, indices, values, nodes.keys, other_keys, are_users, threshold, splits
        )
        return RatingsBlock(indptr, splits, indices, values)

    block = read(source.ratings)
    block.targets[:] /= np.float32(scaling.scale)
    block.targets[:] -= np.float32(scaling.mean / scaling.scale)
    if source.weights is None:
        return block
    return block._replace(weights=read(source.weights).targets / np.float32(source.mean_weight))


def _load_graph(stored: StoredCsr, rows: range) -> SparseRows:
    return SparseRows.of(*stored.read(rows.start, rows.stop))
