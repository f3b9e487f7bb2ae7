"""Scores edges by atanh of the cosine of their ends' centred factors, and random pairs too."""

from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.exchange import Numbering, stack
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.sums import fetch_sum
from graem_dask._kernels.dense import unit_rows
from graem_dask._kernels.edges import edge_products
from graem_dask._kernels.jit import Indices, Matrix, Offsets, Vector
from graem_dask._kernels.keys import pair_key
from graem_dask._kernels.lanes import padded
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.centring import mean_of_rated
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import BlockNodes
from graem_dask._model.data.ratings import Counts
from graem_dask._sides import Side

BIN_EDGES = np.linspace(-5, 5, 201)
_LARGEST_COSINE = 0.9999
# Rows with fewer ratings copy their neighbours, and their cosines near 1 would pass for a group.
_MIN_RATINGS = 3
_POOL = 2**15  # nodes


class Histograms(NamedTuple):
    """Counts in BIN_EDGES, of pairs whose ends both have enough ratings."""

    edges: Offsets
    random: Offsets


class Cosines(NamedTuple):
    scores: list[Ref[Vector]]  # one for each entry of the input graph
    histograms: Histograms


class _Pool(NamedTuple):
    """Nodes with enough ratings, among which random partners are drawn."""

    nodes: Indices
    rows: Matrix


def score_by_cosine(factors: Factors, side: Side) -> Cosines:
    """Score a side's edges by the cosine of their ends' centred factors.

    Returns each block's scores, and histograms of the scores of edges and of random pairs.
    """
    problem, blocks = factors.problem, factors.problem.sides[side]
    runner, share = problem.runner, _POOL / blocks.bounds[-1]
    mean = result_of(mean_of_rated(blocks, factors.pieces[side]))
    directions = blocks.map(_direction, each(factors.pieces[side]), each(blocks.counts), mean)
    pools = blocks.map(_pool, each(directions), blocks.nodes, share)
    pool = result_of(runner.task(_joined, result_of(pools), home=0))
    tables = each(blocks.neighbours.tables(directions, padded(problem.columns + 1)))
    graph = each(problem.graphs()[side]), blocks.neighbours.numbering
    scored = blocks.map(_score, *graph, tables, pool)
    scores = blocks.map(_scores_of, each(scored))
    return Cosines(scores, fetch_sum(runner, blocks.map(_histograms_of, each(scored)), scores))


def as_score(cosines: Vector) -> Vector:
    """Return the Fisher transform, atanh, of cosines, clipped so that it is finite."""
    return np.arctanh(cosines.clip(-_LARGEST_COSINE, _LARGEST_COSINE))


def _direction(piece: Piece, counts: Counts, mean: Vector) -> Piece:
    """Return a block's centred unit vectors, and a last column of 1 where a row is well rated."""
    return Piece(np.column_stack([unit_rows(piece.rows - mean), counts.training >= _MIN_RATINGS]))


def _pool(directions: Piece, nodes: BlockNodes, share: float) -> _Pool:
    """Sample about `share` of a block's well-rated nodes, with their unit vectors."""
    rows = np.flatnonzero((directions.rows[:, -1] > 0) & nodes.in_sample(share))
    return _Pool((rows + nodes.span.start).astype(np.int32), directions.rows[rows])


def _joined(pools: list[_Pool]) -> _Pool:
    return _Pool(*map(np.concatenate, zip(*pools, strict=True)))


def _score(
    graph: SparseRows, numbering: Numbering, table: Matrix, pool: _Pool
) -> tuple[Vector, Histograms]:
    """Return a block's edge scores, and histograms of edges' and random pairs' scores.

    Each edge's source is also paired with a random node of `pool`, so that both histograms have the
    same sources. Only pairs of well-rated nodes are counted.
    """
    first, columns = numbering.first_row, pool.rows.shape[1] - 1
    scores = as_score(edge_products(graph, first, table, columns))
    well_rated = table[:, columns] > 0
    is_counted = well_rated[graph.owners(first)] & well_rated[graph.indices]
    if not (is_counted.any() and len(pool.nodes)):
        return scores, Histograms(*np.zeros((2, len(BIN_EDGES) - 1), np.int64))
    sources, targets = graph.owners(numbering.first), numbering.nodes_at(graph.indices)
    picks = pair_key(sources.astype(np.uint64), targets.astype(np.uint64))
    partners = (picks % np.uint64(len(pool.nodes))).astype(np.int32)
    block_rows = Piece(table[first : first + len(graph.starts)])
    pairs = graph._replace(indices=partners)
    both = stack([Piece(pool.rows), block_rows], table.shape[1])
    random = as_score(edge_products(pairs, len(pool.nodes), both, columns))
    return scores, Histograms(
        _histogram(scores[is_counted & (sources < targets)]),
        _histogram(random[is_counted & (sources != pool.nodes[partners])]),
    )


def _scores_of(scored: tuple[Vector, Histograms]) -> Vector:
    return scored[0]


def _histograms_of(scored: tuple[Vector, Histograms]) -> Histograms:
    return scored[1]


def _histogram(scores: Vector) -> Offsets:
    return np.histogram(scores, len(BIN_EDGES) - 1, (BIN_EDGES[0], BIN_EDGES[-1]))[0]
