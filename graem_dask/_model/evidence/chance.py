"""Samples a graph's edges, and random pairs of nodes as negative examples to compare with."""

from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import each
from graem_dask._cluster.exchange import Numbering
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.sums import fetch_sum
from graem_dask._kernels.jit import Indices
from graem_dask._kernels.keys import pair_key, stream
from graem_dask._kernels.pairs import NO_NODE, Pairs
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.problem import BlockNodes, Problem
from graem_dask._sides import Side

# The kinds of pair: real edges, and random pairs with ends drawn uniformly or by degree.
EDGES, UNIFORM, BY_DEGREE = range(3)
_SAMPLE_SIZE = 30_000  # pairs of each kind
_DRAWN_PER_EDGE = 4  # in a small graph
_RANDOM_NODES = 512


class Sample(NamedTuple):
    """Training pairs for the edge classifier, each of the kind EDGES, UNIFORM or BY_DEGREE."""

    pairs: Pairs  # in the order of their sources
    kinds: Indices
    random_nodes: Indices  # drawn uniformly, as partners for the spam test

    def within(self, span: range) -> Pairs:
        """Return the pairs whose source node is in `span`."""
        return self.pairs.some(slice(*self.pairs.sources.searchsorted([span.start, span.stop])))


class _BlockSample(NamedTuple):
    """A block's sampled edges, and its sample of the nodes that have edges."""

    sources: Indices
    targets: Indices
    nodes: Indices


def draw_sample(problem: Problem, side: Side) -> Ref[Sample]:
    """Describe a task that samples a side's edges, and random pairs of two kinds."""
    blocks, key = problem.sides[side], stream(problem.seed, "chance", side)
    graph = each(problem.graphs()[side])
    linked = fetch_sum(problem.runner, blocks.map(_count_linked, graph))
    shares = _SAMPLE_SIZE / problem.dataset.edges[side].count, _SAMPLE_SIZE / linked
    picks = blocks.map(_subsample, graph, blocks.neighbours.numbering, blocks.nodes, *shares, key)
    return problem.runner.task(_add_random_pairs, result_of(picks), key, home=0)


def _count_linked(graph: SparseRows) -> int:
    """Count a block's nodes that have at least one edge."""
    return int(np.count_nonzero(graph.lengths))


def _subsample(
    graph: SparseRows,
    numbering: Numbering,
    nodes: BlockNodes,
    edge_share: float,
    node_share: float,
    key: np.uint64,
) -> _BlockSample:
    """Sample about `edge_share` of a block's edges, and `node_share` of its nodes with edges.

    Both are chosen by hash, so the sample does not depend on the blocks.
    """
    sources, targets = graph.owners(numbering.first), numbering.nodes_at(graph.indices)
    once = sources < targets
    sources, targets = sources[once], targets[once]
    hashes = pair_key(pair_key(sources.astype(np.uint64), key), targets.astype(np.uint64))
    picked, rows = hashes / 2**64 <= edge_share, (graph.lengths > 0) & nodes.in_sample(node_share)
    sampled_nodes = np.flatnonzero(rows).astype(np.int32) + np.int32(numbering.first)
    return _BlockSample(sources[picked], targets[picked], sampled_nodes)


def _add_random_pairs(picks: list[_BlockSample], key: np.uint64) -> Sample:
    """Join the blocks' sampled edges, and add random pairs with uniform ends and ends by degree.

    Pairs of a node with itself are dropped, and the rest are sorted by source.
    """
    sources, targets, nodes = map(np.concatenate, zip(*picks, strict=True))
    rng, count = np.random.default_rng(int(key)), min(_SAMPLE_SIZE, _DRAWN_PER_EDGE * len(sources))
    # An edge's features leave out the edge itself. An end drawn by degree comes from some edge, so
    # it skips that edge too, to be comparable.
    ends = np.hstack([[sources, targets], [targets, sources]])
    (first, first_skips), (second, second_skips) = (rng.choice(ends, count, axis=1) for _ in "ij")
    by_kind = [
        np.array(Pairs.of_edges(sources, targets)),
        np.vstack([rng.choice(nodes, (2, count)), np.full((2, count), NO_NODE)]),
        np.array([first, second, first_skips, second_skips]),
    ]
    pairs = np.hstack(by_kind, dtype=np.int32)
    kinds = np.repeat(np.arange(3, dtype=np.int32), [len(columns.T) for columns in by_kind])
    order = np.argsort(pairs[0], kind="stable")
    order = order[(pairs[0] != pairs[1])[order]]
    return Sample(Pairs(*pairs).some(order), kinds[order], rng.permutation(nodes)[:_RANDOM_NODES])
