"""Scores edges by atanh of the cosine of their ends' centred factors, beside random pairs."""

from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, each
from graem_dask._cluster.exchange import Exchange
from graem_dask._cluster.runner import Ref, result_of
from graem_dask._kernels.edges import edge_products
from graem_dask._kernels.jit import Matrix, Offsets, Vector
from graem_dask._kernels.keys import pair_key
from graem_dask._kernels.simd import padded
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import RatingsBlock
from graem_dask._model.pruning.centring import mean_of_rated
from graem_dask._settings import Side

BIN_EDGES = np.linspace(-5, 5, 201)
_LARGEST_COSINE = 0.9999
# Rows with fewer ratings copy their neighbours, and their cosines near 1 would pass for a group.
_LEAST_RATINGS = 3


class Histograms(NamedTuple):
    """Counts in BIN_EDGES, of pairs whose ends both have enough ratings."""

    edges: Offsets
    random: Offsets


class Cosines(NamedTuple):
    scores: list[Ref[Vector]]  # one for each entry of the input graph
    histograms: Histograms


def score_by_cosine(factors: Factors, side: Side) -> Cosines:
    problem = factors.problem
    runner, blocks = problem.runner, problem.sides[side]
    own = each(factors.pieces[side]), each(blocks.ratings), result_of(mean_of_rated(factors, side))
    directions = blocks.map(_direction, *own)
    # Random pairs can meet any row.
    tables = each(Exchange(runner, blocks.bounds).tables(directions, padded(problem.columns + 1)))
    graph = each(problem.graphs()[side]), each(blocks.bounds), tables, problem.columns
    scores = blocks.map(_scores, *graph)
    counts = runner.fetch(blocks.map(_count, *graph, each(scores)), scores)
    return Cosines(scores, Histograms(*np.sum(counts, axis=0)))


def as_score(cosines: Vector) -> Vector:
    return np.arctanh(cosines.clip(-_LARGEST_COSINE, _LARGEST_COSINE))


def _direction(piece: Piece, ratings: RatingsBlock, mean: Vector) -> Piece:
    """The unit vectors, and a last column that is 1 for the rows with enough ratings."""
    centred = piece.rows - mean
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-30)
    return Piece(np.column_stack([centred, ratings.counts() >= _LEAST_RATINGS]))


def _scores(graph: SparseRows, first: int, table: Matrix, columns: int) -> Vector:
    return as_score(edge_products(graph, first, table, columns))


def _count(
    graph: SparseRows, first: int, table: Matrix, columns: int, scores: Vector
) -> Histograms:
    """Each edge's source also meets a random node, so that both kinds of pair have like sources."""
    well_rated = table[:, columns] > 0
    sources, candidates = graph.owners(first), np.flatnonzero(well_rated)
    counted = well_rated[sources] & well_rated[graph.indices]
    if not counted.any():
        return Histograms(*np.zeros((2, len(BIN_EDGES) - 1), np.int64))
    picks = pair_key(sources.astype(np.uint64), graph.indices.astype(np.uint64))
    partners = candidates[picks % np.uint64(len(candidates))].astype(np.int32)
    random = _scores(graph._replace(indices=partners), first, table, columns)
    return Histograms(
        _histogram(scores[counted & (sources < graph.indices)]),
        _histogram(random[counted & (sources != partners)]),
    )


def _histogram(scores: Vector) -> Offsets:
    return np.histogram(scores, len(BIN_EDGES) - 1, (BIN_EDGES[0], BIN_EDGES[-1]))[0]
