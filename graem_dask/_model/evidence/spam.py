"""Tests a node that has many edges alone, for whether it links to just anyone.

Chance gives no one node so many edges, so a classifier of pairs takes each of them for real.
"""

import numpy as np

from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.pairs import NOBODY, SIZE_TRAITS, Pairs
from graem_dask._model.evidence.classifier import Classifier
from graem_dask._model.evidence.profiles import Described, Describer

MANY_EDGES = 100
# Partners to compare, and the difference in one trait, in standard deviations, that surely clears
# a node. The first round is quick, and clears most.
_ROUNDS, _STANDARD_ERRORS = ((48, 0.4), (512, 0.1)), 2.5
_LEAST_STRANGERS = 0.2  # of those drawn
_LEAST_SPREAD = 0.05


def bar(describer: Describer, edges: Pairs, panel: Indices, classifier: Classifier) -> float:
    """The score that one node's edges must beat: that of nearly all uniform partners if its own
    are like those, and else 0."""
    node, count = edges.sources[0], len(edges.sources)
    for partners, enough in _ROUNDS:
        others = panel[panel != node][:partners]
        sources, skips = np.full_like(others, node), np.full_like(others, NOBODY)
        drawn = describer.describe(Pairs(sources, others, skips, skips))
        own = describer.describe(edges.some(np.arange(0, count, max(1, count // partners))))
        if (strangers := ~drawn.is_edge).mean() < _LEAST_STRANGERS:
            return 0.0
        if _least_difference(_compared(own), _compared(drawn)[strangers]) > enough:
            return 0.0
    return max(0.0, float(np.quantile(classifier.log_ratios(drawn.traits[strangers]), 0.9)))


def _compared(pairs: Described) -> Matrix:
    """The plain count shows hubs that share their partners, which traits give little weight."""
    return np.column_stack([pairs.traits, np.log1p(pairs.counts[:, 0])])


def _least_difference(own: Matrix, drawn: Matrix) -> float:
    noise = _STANDARD_ERRORS * (1 / len(own) + 1 / len(drawn)) ** 0.5
    spreads = np.sqrt((own.var(axis=0) + drawn.var(axis=0)) / 2) + _LEAST_SPREAD
    differences = (own.mean(axis=0) - drawn.mean(axis=0)) / spreads
    # Real partners may be bigger or smaller than others, but are never less alike.
    return float(max(abs(differences[:SIZE_TRAITS]).max(), differences.max())) - noise
