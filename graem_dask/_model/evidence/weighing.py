"""Learns from a sample how a graph's edges differ from chance, and then scores every edge."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, each
from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._cluster.exchange import Numbering
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._kernels.jit import Indices, Matrix, Vector
from graem_dask._kernels.ordering import distinct
from graem_dask._kernels.pairs import LIST_TRAITS, NOBODY, Pairs
from graem_dask._kernels.sparse import SparseRows, degrees
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Problem
from graem_dask._model.evidence import directions, spam
from graem_dask._model.evidence.chance import BY_DEGREE, EDGES, UNIFORM, Sample, draw_sample
from graem_dask._model.evidence.classifier import Classifier, learn
from graem_dask._model.evidence.findings import Evidence, Suspect, trust_of
from graem_dask._model.evidence.profiles import Described, Describer, Profiles
from graem_dask._model.evidence.survey import Survey
from graem_dask._sides import Side

_LEAST_PAIRS = 100  # of each kind, to learn from
_LEAST_RANDOM_SHARE = 1e-3
_BLAMELESS = 20.0  # the score of every edge where nothing can be learnt: a trust of 1
_PAIRS_AT_ONCE = 2**15
_MOST_SUSPECTS, _BENEFIT_OF_DOUBT = 10, 10  # the latter in edges


class _EdgeClassifiers(NamedTuple):
    """Classifiers that give log z."""

    classifier: Classifier
    for_new_edges: Classifier
    random_share: float | None


class _Scored(NamedTuple):
    scores: Vector
    counts: Matrix
    bars: Vector  # for each node, the score that chance reaches with it, if it failed its test


class _Tally(NamedTuple):
    distrusted: float
    of_failed_nodes: int
    suspects: list[Suspect]


def weigh_graphs(
    problem: Problem, no_graph: Factors | None, checkpoints: Checkpoints
) -> Iterator[tuple[Side, list[Ref[Vector]], Evidence]]:
    """Yield each graph's scores, one for each entry, and its other findings."""
    kinds = [
        directions.of_choices(problem),
        *([directions.of_factors(no_graph)] if no_graph else []),
    ]
    for side in problem.graphs():
        yield side, *_weigh(problem, side, [kind[side] for kind in kinds], checkpoints)


def _weigh(
    problem: Problem, side: Side, kinds: list[Pieces], checkpoints: Checkpoints
) -> tuple[list[Ref[Vector]], Evidence]:
    runner, blocks, graph = problem.runner, problem.sides[side], each(problem.graphs()[side])
    survey = Survey.of(problem, side, kinds, draw_sample(problem, side))
    described = survey.map(_sample_needs, _describe_sample)
    learning = runner.task(_learn, result_of(described), result_of(survey.sample), home=0)
    slices = survey.map(_edges_need, _score, result_of(learning))
    scored = blocks.map(_joined, each(slices))
    bars = each(blocks.neighbours.tables(blocks.map(_bars, each(scored)), 1))
    edges = graph, blocks.neighbours.numbering, bars
    scores, counts = (
        blocks.map(_above_bars, *edges, each(scored)),
        blocks.map(_counts, each(scored)),
    )
    tallying = blocks.map(_tally, *edges, each(scores))
    (lesson,), tallies = runner.fetch_groups([[learning], tallying], [*scores, *counts])

    distrusted, failed, suspects = zip(*tallies, strict=True)
    if (share := lesson.random_share) is not None:
        share += (1 - share) * sum(failed) / 2 / problem.dataset.edges[side].count
    worst = _most_suspect([node for own in suspects for node in own])
    (saved,) = checkpoints.save(counts)
    return scores, Evidence(saved, share, sum(distrusted) / 2, worst, lesson.for_new_edges)


def _sample_needs(own: Profiles, span: range, sample: Sample) -> Indices:
    pairs = sample.within(span)
    nodes = distinct(np.concatenate([*pairs, own.edges_of(distinct(pairs.sources)).indices]))
    return nodes[nodes != NOBODY]


def _describe_sample(describer: Describer, span: range, sample: Sample) -> Described:
    return describer.describe(sample.within(span))


def _learn(by_block: list[list[Described]], sample: Sample) -> _EdgeClassifiers:
    """Chance is taken to work in the way that explains more of the edges."""
    parts = (part for slices in by_block for part in slices)
    described = Described(*map(np.concatenate, zip(*parts, strict=True)))
    edges = described.traits[sample.kinds == EDGES]
    ways = [
        described.traits[(sample.kinds == way) & ~described.is_edge] for way in (UNIFORM, BY_DEGREE)
    ]
    if min(map(len, (edges, *ways))) < _LEAST_PAIRS:
        trusting = Classifier.knowing_nothing().shifted(_BLAMELESS)
        return _EdgeClassifiers(trusting, trusting, None)
    # At the median, real edges that the wrong way mistakes for its own would tip the choice.
    learnt, drawn = max(
        ((learn(edges, drawn), drawn) for drawn in ways), key=lambda way: way[0].random_share(0.1)
    )
    share, by_lists = learnt.random_share(0.5), learn(edges, drawn, LIST_TRAITS)
    shift = -np.log(max(share, _LEAST_RANDOM_SHARE))
    return _EdgeClassifiers(
        learnt.classifier.shifted(shift), by_lists.classifier.shifted(shift), share
    )


def _nodes(span: range) -> Indices:
    return np.arange(span.start, span.stop, dtype=np.int32)


def _edges_need(own: Profiles, span: range, sample: Sample) -> Indices:
    return distinct(
        np.concatenate([_nodes(span), own.edges_of(_nodes(span)).indices, sample.panel])
    )


def _score(describer: Describer, span: range, sample: Sample, lesson: _EdgeClassifiers) -> _Scored:
    graph = describer.profiles.edges_of(_nodes(span))
    pairs = Pairs.of_edges(graph.owners(span.start), graph.indices)
    scores, counts = (np.empty((len(graph.indices), *s), np.float32) for s in ((), (2,)))
    for first in range(0, len(scores), _PAIRS_AT_ONCE):
        described = describer.describe(pairs.some(some := slice(first, first + _PAIRS_AT_ONCE)))
        scores[some] = lesson.classifier.log_ratios(described.traits)
        counts[some] = described.counts[:, :2]
    bars = np.zeros(len(span), np.float32)
    if lesson.random_share is not None:
        for row in np.flatnonzero(graph.lengths >= spam.MANY_EDGES):
            own = pairs.some(slice(graph.starts[row], graph.stops[row]))
            bars[row] = spam.bar(describer, own, sample.panel, lesson.classifier)
    return _Scored(scores, counts, bars)


def _joined(slices: list[_Scored]) -> _Scored:
    return _Scored(*map(np.concatenate, zip(*slices, strict=True))) if slices[1:] else slices[0]


def _bars(scored: _Scored) -> Piece:
    return Piece(scored.bars[:, None])


def _counts(scored: _Scored) -> Piece:
    return Piece(scored.counts)


def _edge_bars(graph: SparseRows, numbering: Numbering, bars: Matrix) -> Vector:
    return np.maximum(bars[graph.owners(numbering.first_row), 0], bars[graph.indices, 0])


def _above_bars(graph: SparseRows, numbering: Numbering, bars: Matrix, scored: _Scored) -> Vector:
    return scored.scores - _edge_bars(graph, numbering, bars)


def _tally(graph: SparseRows, numbering: Numbering, bars: Matrix, scores: Vector) -> _Tally:
    lost, edges = degrees(graph._replace(values=1 - trust_of(scores))), graph.lengths
    suspicions = lost / (edges + _BENEFIT_OF_DOUBT) * (2 * lost > edges)
    rows = np.argsort(-suspicions, kind="stable")[:_MOST_SUSPECTS]
    suspects = [
        Suspect(
            float(suspicions[row]),
            numbering.first + int(row),
            int(edges[row]),
            float(1 - lost[row] / edges[row]),
        )
        for row in rows
        if suspicions[row]
    ]
    failed = int(np.count_nonzero(_edge_bars(graph, numbering, bars)))
    return _Tally(float(lost.sum(dtype=np.float64)), failed, suspects)


def _most_suspect(suspects: list[Suspect]) -> list[Suspect]:
    return sorted(suspects, key=lambda own: -own.suspicion)[:_MOST_SUSPECTS]
