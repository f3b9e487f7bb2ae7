"""Whether a graph is worth having: do its edges join nodes that are more alike than random pairs?

The factors must come from a fit without the graph, or the graph would vouch for itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from graem_dask._model.data.factors import Factors
from graem_dask._model.pruning.cosines import Histograms, score_by_cosine
from graem_dask._scores import Gain
from graem_dask._sides import Side
from graem_dask._summary import GraphSummary

_MIN_EDGES = 30
_MIN_AUC, _USEFUL_AUC = 0.51, 0.55
_STANDARD_ERRORS = 3


@dataclass(frozen=True)
class Verdict:
    """How useful one graph is, with the measurements behind that."""

    word: str  # useful, weak, useless or unknown
    auc: float | None = None  # the chance that an edge outscores a random pair
    histograms: Histograms | None = None

    @staticmethod
    def stored(summary: GraphSummary, counts: list[list[int]] | None) -> "Verdict":
        """Rebuild a verdict from a stored model's summary and histogram counts."""
        histograms = Histograms(*np.array(counts)) if counts else None
        return Verdict(summary["verdict"], summary["auc"], histograms)


def judge_graphs(factors: Factors) -> dict[Side, Verdict]:
    """Judge each graph by its edges' cosine scores under `factors`, fitted with no graph."""
    sides = factors.problem.graphs()
    return {side: judge(score_by_cosine(factors, side).histograms) for side in sides}


def revise_by_gain(gain: Gain | None, verdicts: dict[Side, Verdict]) -> dict[Side, Verdict]:
    """Revise the verdicts by the measured held-out gain, which overrules the AUC.

    The gain is that of both graphs together, so it is not credited to a graph whose AUC shows
    nothing while the other's does. With no clear gain, no graph is better than weak.
    """
    if gain is None:
        return verdicts
    showing = [side for side, verdict in verdicts.items() if verdict.word in ("useful", "weak")]
    if gain.is_clear:
        words = dict.fromkeys(verdicts, "unknown") | dict.fromkeys(showing or verdicts, "useful")
    else:
        words = dict.fromkeys(showing, "weak")
    return verdicts | {side: replace(verdicts[side], word=word) for side, word in words.items()}


def judge(histograms: Histograms) -> Verdict:
    """Compute the AUC of edges' scores against random pairs', and turn it into a verdict."""
    edges, random = (int(counts.sum()) for counts in histograms)
    if min(edges, random) < _MIN_EDGES:
        return Verdict("unknown", None, histograms)
    beaten = np.cumsum(histograms.random) - histograms.random / 2
    auc = float(histograms.edges @ beaten / edges / random)
    margin = _STANDARD_ERRORS * ((1 / edges + 1 / random) / 12) ** 0.5
    if auc < max(_MIN_AUC, 0.5 + margin):
        # With few edges, even a useful graph would not stand out.
        return Verdict("useless" if auc + margin < _USEFUL_AUC else "unknown", auc, histograms)
    return Verdict("useful" if auc >= _USEFUL_AUC else "weak", auc, histograms)
