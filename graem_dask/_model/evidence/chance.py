"""Samples of a graph's edges, and of the pairs that chance would make in their place."""

from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import each
from graem_dask._cluster.exchange import Numbering
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.sums import fetch_sum
from graem_dask._kernels.jit import Indices
from graem_dask._kernels.keys import pair_key, stream
from graem_dask._kernels.pairs import NOBODY, Pairs
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.problem import BlockNodes, Problem
from graem_dask._sides import Side

EDGES, UNIFORM, BY_DEGREE = range(3)
_SAMPLE = 30_000  # pairs of each kind
_DRAWN_PER_EDGE = 4  # in a small graph
_PANEL = 512


class Sample(NamedTuple):
    pairs: Pairs  # in the order of their sources
    kinds: Indices
    panel: Indices  # nodes, drawn uniformly

    def within(self, span: range) -> Pairs:
        return self.pairs.some(slice(*self.pairs.sources.searchsorted([span.start, span.stop])))


class _Picks(NamedTuple):
    """A block's share of the edges, and of the nodes that have any."""

    sources: Indices
    targets: Indices
    nodes: Indices


def draw_sample(problem: Problem, side: Side) -> Ref[Sample]:
    blocks, key = problem.sides[side], stream(problem.seed, "chance", side)
    graph = each(problem.graphs()[side])
    linked = fetch_sum(problem.runner, blocks.map(_count_linked, graph))
    shares = _SAMPLE / problem.dataset.edges[side].count, _SAMPLE / linked
    picks = blocks.map(_pick, graph, blocks.neighbours.numbering, blocks.nodes, *shares, key)
    return problem.runner.task(_draw, result_of(picks), key, home=0)


def _count_linked(graph: SparseRows) -> int:
    return int(np.count_nonzero(graph.lengths))


def _pick(
    graph: SparseRows,
    numbering: Numbering,
    nodes: BlockNodes,
    edge_share: float,
    node_share: float,
    key: np.uint64,
) -> _Picks:
    sources, targets = graph.owners(numbering.first), numbering.nodes_at(graph.indices)
    once = sources < targets
    sources, targets = sources[once], targets[once]
    lots = pair_key(pair_key(sources.astype(np.uint64), key), targets.astype(np.uint64))
    picked, rows = lots / 2**64 <= edge_share, (graph.lengths > 0) & nodes.in_sample(node_share)
    own = np.flatnonzero(rows).astype(np.int32) + np.int32(numbering.first)
    return _Picks(sources[picked], targets[picked], own)


def _draw(picks: list[_Picks], key: np.uint64) -> Sample:
    sources, targets, nodes = map(np.concatenate, zip(*picks, strict=True))
    rng, count = np.random.default_rng(int(key)), min(_SAMPLE, _DRAWN_PER_EDGE * len(sources))
    # An end that is drawn by degree stands where an edge's end stood, so it goes without that edge.
    ends = np.hstack([[sources, targets], [targets, sources]])
    (first, first_skips), (second, second_skips) = (rng.choice(ends, count, axis=1) for _ in "ij")
    by_kind = [
        np.array(Pairs.of_edges(sources, targets)),
        np.vstack([rng.choice(nodes, (2, count)), np.full((2, count), NOBODY)]),
        np.array([first, second, first_skips, second_skips]),
    ]
    pairs = np.hstack(by_kind, dtype=np.int32)
    kinds = np.repeat(np.arange(3, dtype=np.int32), [len(own.T) for own in by_kind])
    order = np.argsort(pairs[0], kind="stable")
    order = order[(pairs[0] != pairs[1])[order]]
    return Sample(Pairs(*pairs).some(order), kinds[order], rng.permutation(nodes)[:_PANEL])
