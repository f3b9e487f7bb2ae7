"""Trains a classifier of edges against random pairs on a sample, and then scores every edge."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, each
from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._cluster.exchange import Numbering
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._kernels.jit import Indices, Matrix, Vector
from graem_dask._kernels.ordering import distinct
from graem_dask._kernels.pairs import LIST_TRAITS, NO_NODE, Pairs
from graem_dask._kernels.sparse import SparseRows, degrees
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Problem
from graem_dask._model.evidence import directions, spam
from graem_dask._model.evidence.chance import BY_DEGREE, EDGES, UNIFORM, Sample, draw_sample
from graem_dask._model.evidence.classifier import Classifier, learn
from graem_dask._model.evidence.findings import Evidence, Suspect, trust_of
from graem_dask._model.evidence.profiles import PairFeatures, PairFeaturiser, Profiles
from graem_dask._model.evidence.survey import SideProfiles
from graem_dask._sides import Side

_MIN_PAIRS = 100  # of each kind, to learn from
_MIN_RANDOM_SHARE = 1e-3
_FULL_TRUST_SCORE = 20.0  # the score of every edge where nothing can be learnt: a trust of 1
_PAIRS_AT_ONCE = 2**15
_MAX_SUSPECTS, _DEGREE_SMOOTHING = 10, 10  # the latter is added to a node's degree, for ranking


class _EdgeClassifiers(NamedTuple):
    """Classifiers that give a pair's score: log z, where one in z such edges is random."""

    classifier: Classifier
    for_new_edges: Classifier
    random_share: float | None


class _Scored(NamedTuple):
    """For some nodes, each edge's score and its counts of common neighbours and co-rated nodes."""

    scores: Vector
    counts: Matrix
    penalties: Vector  # for each node; 0 unless it failed the spam test


class _BlockSummary(NamedTuple):
    """A block's totals for the report on a graph. Each edge is two entries, one at each end."""

    distrusted: float  # the sum of 1 - trust over the block's entries
    spam_entries: int  # entries with an end that failed the spam test
    suspects: list[Suspect]


def weigh_graphs(
    problem: Problem, no_graph: Factors | None, checkpoints: Checkpoints
) -> Iterator[tuple[Side, list[Ref[Vector]], Evidence]]:
    """Yield, for each graph, its side, a score for each entry, and the other findings.

    `no_graph` is a fit without graphs, whose factors give further features if it is given.
    """
    kinds = [directions.from_interactions(problem)]
    if no_graph:
        kinds.append(directions.from_factors(no_graph))
    for side in problem.graphs():
        yield side, *_weigh(problem, side, [kind[side] for kind in kinds], checkpoints)


def _weigh(
    problem: Problem, side: Side, kinds: list[Pieces], checkpoints: Checkpoints
) -> tuple[list[Ref[Vector]], Evidence]:
    """Train the classifier for one side's graph, score its edges, and penalise those of spam.

    `kinds` holds each kind of node embedding. Returns each block's scores, and the findings.
    """
    runner, blocks, graph = problem.runner, problem.sides[side], each(problem.graphs()[side])
    profiles = SideProfiles.of(problem, side, kinds, draw_sample(problem, side))
    described = profiles.map(_nodes_for_sample, _describe_sample)
    learning = runner.task(_learn, result_of(described), result_of(profiles.sample), home=0)
    slices = profiles.map(_nodes_for_scoring, _score, result_of(learning))
    scored = blocks.map(_joined, each(slices))
    penalties = each(blocks.neighbours.tables(blocks.map(_penalties, each(scored)), 1))
    edges = graph, blocks.neighbours.numbering, penalties
    scores = blocks.map(_penalised_scores, *edges, each(scored))
    counts = blocks.map(_counts, each(scored))
    summarising = blocks.map(_summarise, *edges, each(scores))
    (classifiers,), summaries = runner.fetch_groups([[learning], summarising], [*scores, *counts])

    distrusted, failed, suspects = zip(*summaries, strict=True)
    if (share := classifiers.random_share) is not None:
        share += (1 - share) * sum(failed) / 2 / problem.dataset.edges[side].count
    worst = _most_suspect([node for in_block in suspects for node in in_block])
    (saved,) = checkpoints.save(counts)
    return scores, Evidence(saved, share, sum(distrusted) / 2, worst, classifiers.for_new_edges)


def _nodes_for_sample(profiles: Profiles, span: range, sample: Sample) -> Indices:
    """Return the nodes whose profiles are read for the sampled pairs with a source in `span`."""
    pairs = sample.within(span)
    nodes = distinct(np.concatenate([*pairs, profiles.edges_of(distinct(pairs.sources)).indices]))
    return nodes[nodes != NO_NODE]


def _describe_sample(featuriser: PairFeaturiser, span: range, sample: Sample) -> PairFeatures:
    """Return the features of the sampled pairs whose source is in `span`."""
    return featuriser.describe(sample.within(span))


def _learn(by_block: list[list[PairFeatures]], sample: Sample) -> _EdgeClassifiers:
    """Train the edge classifiers on the sample's features, and estimate the share of random edges.

    Of the two null models, uniform and by degree, the one that explains more edges is used. With
    too few pairs to learn from, every edge gets full trust.
    """
    parts = (part for slices in by_block for part in slices)
    described = PairFeatures(*map(np.concatenate, zip(*parts, strict=True)))
    edges = described.traits[sample.kinds == EDGES]
    null_samples = [
        described.traits[(sample.kinds == way) & ~described.is_edge] for way in (UNIFORM, BY_DEGREE)
    ]
    if min(map(len, (edges, *null_samples))) < _MIN_PAIRS:
        trusting = Classifier.zero().shifted(_FULL_TRUST_SCORE)
        return _EdgeClassifiers(trusting, trusting, None)
    # Compared at the lowest tenth: at the median, real edges that look like the wrong null model's
    # pairs would tip the choice.
    fits = [(learn(edges, drawn), drawn) for drawn in null_samples]
    learnt, drawn = max(fits, key=lambda fit: fit[0].random_share(0.1))
    share, by_lists = learnt.random_share(0.5), learn(edges, drawn, LIST_TRAITS).classifier
    shift = -np.log(max(share, _MIN_RANDOM_SHARE))
    return _EdgeClassifiers(learnt.classifier.shifted(shift), by_lists.shifted(shift), share)


def _nodes(span: range) -> Indices:
    return np.arange(span.start, span.stop, dtype=np.int32)


def _nodes_for_scoring(profiles: Profiles, span: range, sample: Sample) -> Indices:
    """Return the nodes read to score the edges of `span`: its own, neighbours and random ones."""
    nodes = _nodes(span)
    return distinct(np.concatenate([nodes, profiles.edges_of(nodes).indices, sample.random_nodes]))


def _score(
    featuriser: PairFeaturiser, span: range, sample: Sample, classifiers: _EdgeClassifiers
) -> _Scored:
    """Score every edge of the nodes in `span`, and test those with many edges for spam."""
    graph, classifier = featuriser.profiles.edges_of(_nodes(span)), classifiers.classifier
    pairs = Pairs.of_edges(graph.owners(span.start), graph.indices)
    scores = np.empty(len(graph.indices), np.float32)
    counts = np.empty((len(graph.indices), 2), np.float32)
    for first in range(0, len(scores), _PAIRS_AT_ONCE):
        described = featuriser.describe(pairs.some(some := slice(first, first + _PAIRS_AT_ONCE)))
        scores[some] = classifier.log_ratios(described.traits)
        counts[some] = described.counts[:, :2]
    penalties = np.zeros(len(span), np.float32)
    if classifiers.random_share is not None:
        for row in np.flatnonzero(graph.lengths >= spam.MANY_EDGES):
            edges = pairs.some(slice(graph.starts[row], graph.stops[row]))
            penalties[row] = spam.score_penalty(featuriser, edges, sample.random_nodes, classifier)
    return _Scored(scores, counts, penalties)


def _joined(slices: list[_Scored]) -> _Scored:
    """Concatenate the results of a block's slices."""
    return _Scored(*map(np.concatenate, zip(*slices, strict=True))) if slices[1:] else slices[0]


def _penalties(scored: _Scored) -> Piece:
    return Piece(scored.penalties[:, None])


def _counts(scored: _Scored) -> Piece:
    return Piece(scored.counts)


def _edge_penalties(graph: SparseRows, numbering: Numbering, penalties: Matrix) -> Vector:
    """Return, for each edge of a block, the larger of its two ends' spam penalties."""
    return np.maximum(penalties[graph.owners(numbering.first_row), 0], penalties[graph.indices, 0])


def _penalised_scores(
    graph: SparseRows, numbering: Numbering, penalties: Matrix, scored: _Scored
) -> Vector:
    """Return a block's edge scores, less their spam penalties."""
    return scored.scores - _edge_penalties(graph, numbering, penalties)


def _summarise(
    graph: SparseRows, numbering: Numbering, penalties: Matrix, scores: Vector
) -> _BlockSummary:
    """Sum a block's missing trust, count its spam entries, and list its most suspect nodes.

    A suspect has a mean trust under 0.5. Suspects rank by missing trust over smoothed degree.
    """
    lost, edges = degrees(graph._replace(values=1 - trust_of(scores))), graph.lengths
    suspicions = lost / (edges + _DEGREE_SMOOTHING) * (2 * lost > edges)
    rows = np.argsort(-suspicions, kind="stable")[:_MAX_SUSPECTS]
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
    failed = int(np.count_nonzero(_edge_penalties(graph, numbering, penalties)))
    return _BlockSummary(float(lost.sum(dtype=np.float64)), failed, suspects)


def _most_suspect(suspects: list[Suspect]) -> list[Suspect]:
    return sorted(suspects, key=lambda suspect: -suspect.suspicion)[:_MAX_SUSPECTS]
