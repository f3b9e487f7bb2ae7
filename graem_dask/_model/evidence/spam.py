"""Tests whether a node with many edges links to just anyone, as a spam account does.

A random graph gives no node so many edges, so the classifier of pairs takes each one for real.
"""

import numpy as np

from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.pairs import NO_NODE, SIZE_TRAITS, Pairs
from graem_dask._model.evidence.classifier import Classifier
from graem_dask._model.evidence.profiles import PairFeatures, PairFeaturiser

MANY_EDGES = 100
# Partners to compare, and the difference in one trait, in standard deviations, that surely clears
# a node. The first round is quick, and clears most.
_ROUNDS, _STANDARD_ERRORS = ((48, 0.4), (512, 0.1)), 2.5
_MIN_NON_EDGES = 0.2  # the share of the drawn partners that must not be neighbours
_MIN_SPREAD = 0.05


def score_penalty(
    featuriser: PairFeaturiser, edges: Pairs, random_nodes: Indices, classifier: Classifier
) -> float:
    """Return the amount to subtract from the scores of one node's `edges`: 0 unless it is spam.

    The node is paired with `random_nodes`. If no feature tells its real edges from those pairs, the
    penalty is the pairs' 90th percentile score. A node that is linked to most nodes is not tested.
    """
    node, count = edges.sources[0], len(edges.sources)
    for partners, enough in _ROUNDS:
        others = random_nodes[random_nodes != node][:partners]
        sources, skips = np.full_like(others, node), np.full_like(others, NO_NODE)
        drawn = featuriser.describe(Pairs(sources, others, skips, skips))
        actual = featuriser.describe(edges.some(np.arange(0, count, max(1, count // partners))))
        if (non_edges := ~drawn.is_edge).mean() < _MIN_NON_EDGES:
            return 0.0
        if _effect_size_bound(_test_features(actual), _test_features(drawn)[non_edges]) > enough:
            return 0.0
    return max(0.0, float(np.quantile(classifier.log_ratios(drawn.traits[non_edges]), 0.9)))


def _test_features(pairs: PairFeatures) -> Matrix:
    """Return the pairs' features, and the log of their plain count of common neighbours.

    That count reveals hubs that share their partners, to which the features give little weight.
    """
    return np.column_stack([pairs.traits, np.log1p(pairs.counts[:, 0])])


def _effect_size_bound(actual: Matrix, drawn: Matrix) -> float:
    """Return a lower confidence bound on the largest standardised difference of feature means."""
    noise = _STANDARD_ERRORS * (1 / len(actual) + 1 / len(drawn)) ** 0.5
    spreads = np.sqrt((actual.var(axis=0) + drawn.var(axis=0)) / 2) + _MIN_SPREAD
    differences = (actual.mean(axis=0) - drawn.mean(axis=0)) / spreads
    # Real partners may be bigger or smaller than others, but are never less alike.
    return float(max(abs(differences[:SIZE_TRAITS]).max(), differences.max())) - noise
