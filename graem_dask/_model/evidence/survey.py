"""Builds a side's profiles on the workers, and brings them to the tasks that compute features.

Profiles are many times the size of factors. Unless a worker can hold them all, blocks are cut into
slices, each of which fetches only the profiles that it reads (its halo). That changes no result,
and nothing that the client fetches.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, TypeVarTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import Piece, Pieces, each, each_of, ranges
from graem_dask._cluster.exchange import Exchange, Numbering
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.sources import Sources
from graem_dask._cluster.workers import least_memory, memory_per_thread
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.pairs import list_weights
from graem_dask._kernels.sparse import SparseRows, as_rows, sum_rows
from graem_dask._model.data.problem import Problem
from graem_dask._model.data.ratings import Counts, RatingsBlock
from graem_dask._model.evidence.chance import Sample
from graem_dask._model.evidence.profiles import PairFeaturiser, Profiles, join_profiles
from graem_dask._sides import Side, other_side

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

# The share of a worker's memory that all profiles may take, and of a thread's that a halo may.
_WHOLE_SHARE, _HALO_SHARE = 1 / 8, 1 / 24
_LARGEST_HALO = 2**28  # bytes


@dataclass(frozen=True)
class SideProfiles:
    """One side's node profiles, in blocks on the workers, with the sample of training pairs."""

    problem: Problem
    side: Side
    profiles: list[Ref[Profiles]]
    sample: Ref[Sample]
    bytes_per_node: float

    @staticmethod
    def of(
        problem: Problem, side: Side, directions: list[Pieces], sample: Ref[Sample]
    ) -> "SideProfiles":
        """Describe the tasks that build the profiles, and estimate their size for each node."""
        dataset, width = problem.dataset, 2 * LANES * len(directions)
        entries = 2 * dataset.edges[side].count + problem.counts.ratings
        size = 24 + 4 * width + 8 * entries / dataset.nodes(side)
        profiles = _describe_profiles(problem, side, directions)
        return SideProfiles(problem, side, profiles, sample, size)

    def map(
        self,
        needs: Callable[[Profiles, range, Sample], Indices],
        function: Callable[[PairFeaturiser, range, Sample, *Ts], T],
        *args: *Ts,
    ) -> list[Ref[list[T]]]:
        """Describe calls of `function(featuriser, span, sample, *args)` that cover every node.

        Each block's task returns a list: one result if all profiles fit on a worker, and else one
        for each slice of the block. `needs` lists the nodes whose profiles a slice reads.
        """
        problem, blocks = self.problem, self.problem.sides[self.side]
        runner, bounds, sample = problem.runner, blocks.bounds, result_of(self.sample)
        sizes = bounds[-1], problem.dataset.nodes(other_side(self.side))
        if bounds[-1] * self.bytes_per_node <= _WHOLE_SHARE * least_memory(runner):
            whole = Exchange(runner, bounds, bounds)
            table = whole.gathered(self.profiles, Profiles.take, join_profiles, self.bytes_per_node)
            span = blocks.nodes.span
            return blocks.map(_call_on_whole, function, each(table), sizes, span, sample, *args)
        halos = _Halos(needs, each(self.profiles), result_of(runner.offered(self.profiles, bounds)))
        slices = each([self._sliced(span) for span in ranges(bounds)])
        return blocks.map(_call_by_slice, function, halos, sizes, slices, sample, *args)

    def _sliced(self, span: range) -> list[range]:
        """Cut `span` into slices whose nodes' and neighbours' profiles fit a thread's budget."""
        runner, dataset = self.problem.runner, self.problem.dataset
        reads_per_node = 1 + 2 * dataset.edges[self.side].count / dataset.nodes(self.side)
        budget = min(_LARGEST_HALO, _HALO_SHARE * memory_per_thread(runner))
        step = math.ceil(budget / self.bytes_per_node / reads_per_node)
        return [span[first : first + step] for first in range(0, len(span), step)]


class _Halos(NamedTuple):
    """Lets a block's task fetch, from other workers, the profiles that a slice reads."""

    needs: Callable[[Profiles, range, Sample], Indices]
    block_profiles: Profiles
    sources: Sources[Profiles]

    def table(self, span: range, sample: Sample) -> Profiles:
        """Fetch the profiles that are needed for the nodes in `span`."""
        nodes = self.needs(self.block_profiles, span, sample)
        return join_profiles(self.sources.look_up(Profiles.take, nodes))


def _call_on_whole(
    function: Callable[[PairFeaturiser, *Ts], T],
    table: Profiles,
    sizes: tuple[int, int],
    *args: *Ts,
) -> list[T]:
    """Call `function` once, with a featuriser of all profiles, and return a list of its result."""
    return [function(PairFeaturiser(table, *sizes), *args)]


def _call_by_slice(
    function: Callable[[PairFeaturiser, range, Sample, *Ts], T],
    halos: _Halos,
    sizes: tuple[int, int],
    slices: list[range],
    sample: Sample,
    *args: *Ts,
) -> list[T]:
    """Call `function` for each slice, with a featuriser of only the profiles that it needs."""
    return [
        function(PairFeaturiser(halos.table(span, sample), *sizes), span, sample, *args)
        for span in slices
    ]


def _describe_profiles(
    problem: Problem, side: Side, directions: list[Pieces]
) -> list[Ref[Profiles]]:
    """Describe a task for each block that builds its nodes' profiles."""
    blocks, others = problem.sides[side], problem.sides[other_side(side)]
    graph = each(problem.graphs()[side])
    weights = blocks.others.tables(others.map(_rating_weights, each(others.counts)), 1)
    ratings = each(blocks.ratings), blocks.others.numbering
    rated = blocks.others.sums(_rated_lists, *ratings, each(weights), others.bounds[-1])
    rows = blocks.map(_with_weights, each_of(directions), graph)
    table = blocks.neighbours.tables(rows, LANES * len(directions) + 1)
    edges = graph, blocks.neighbours.numbering, each(table)
    return blocks.map(_profiles, *edges, each(rated), each(blocks.counts))


def _rating_weights(counts: Counts) -> Piece:
    """Return each node's weight as a co-rated node, which falls as `1 / sqrt(its ratings)`."""
    return Piece(list_weights(counts.training)[:, None])


def _rated_lists(
    ratings: RatingsBlock, numbering: Numbering, weights: Matrix, nodes: int
) -> sp.csr_array:
    """Return a block's rating pattern as CSR, with each rated node's weight as the value.

    A held-out rating is marked by -1, since adding sparse tiles would drop a 0.
    """
    values, rows = weights[ratings.indices, 0], ratings.training(with_held_out=True)
    values[ratings.held_out().entries()] = -1
    matrix = numbering.by_node(rows._replace(values=values)).as_scipy(nodes)
    matrix.sort_indices()
    return matrix


def _with_weights(directions: list[Piece], graph: SparseRows) -> Piece:
    """Return a block's embeddings side by side, and a last column of weights as neighbours."""
    embeddings = [piece.rows for piece in directions]
    return Piece(np.column_stack([*embeddings, list_weights(graph.lengths)]))


def _profiles(
    graph: SparseRows, numbering: Numbering, table: Matrix, rated: sp.csr_array, counts: Counts
) -> Profiles:
    """Assemble a block's profiles from its edges, its rated lists and the embeddings.

    `table` has a row for each of its nodes and their neighbours: the embeddings, and then a weight.
    """
    count, first, width = len(graph.starts), numbering.first_row, table.shape[1] - 1
    parts = table[first : first + count, :width], sum_rows(graph, table, width)
    directions = np.stack([part.reshape(count, -1, LANES) for part in parts], axis=2)
    return Profiles(
        nodes=np.arange(numbering.first, numbering.first + count, dtype=np.int32),
        neighbours=numbering.by_node(graph._replace(values=table[graph.indices, -1])),
        rated=as_rows(rated)._replace(values=rated.data.clip(0)),
        sizes=counts.training,
        directions=directions.reshape(count, -1),
    )
