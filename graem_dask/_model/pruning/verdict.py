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

_LEAST_EDGES = 30
_LEAST_AUC, _USEFUL_AUC = 0.51, 0.55
_STANDARD_ERRORS = 3


@dataclass(frozen=True)
class Verdict:
    word: str  # useful, weak, useless or unknown
    auc: float | None = None  # the chance that an edge outscores a random pair
    histograms: Histograms | None = None

    @staticmethod
    def stored(summary: GraphSummary, counts: list[list[int]] | None) -> "Verdict":
        histograms = Histograms(*np.array(counts)) if counts else None
        return Verdict(summary["verdict"], summary["auc"], histograms)


def judge_graphs(factors: Factors) -> dict[Side, Verdict]:
    sides = factors.problem.graphs()
    return {side: judge(score_by_cosine(factors, side).histograms) for side in sides}


def in_light_of(gain: Gain | None, verdicts: dict[Side, Verdict]) -> dict[Side, Verdict]:
    """A measured gain has the last word. It is that of both graphs together, so it is not
    credited to one that shows nothing while the other does."""
    if gain is None:
        return verdicts
    showing = [side for side, own in verdicts.items() if own.word in ("useful", "weak")]
    if gain.is_clear:
        words = {
            side: "useful" if side in (showing or verdicts) else "unknown" for side in verdicts
        }
    else:
        words = {side: "weak" if side in showing else own.word for side, own in verdicts.items()}
    return {side: replace(own, word=words[side]) for side, own in verdicts.items()}


def judge(histograms: Histograms) -> Verdict:
    edges, random = (int(counts.sum()) for counts in histograms)
    if min(edges, random) < _LEAST_EDGES:
        return Verdict("unknown", None, histograms)
    beaten = np.cumsum(histograms.random) - histograms.random / 2
    auc = float(histograms.edges @ beaten / edges / random)
    chance = _STANDARD_ERRORS * ((1 / edges + 1 / random) / 12) ** 0.5
    if auc < max(_LEAST_AUC, 0.5 + chance):
        # With few edges, even a useful graph would not stand out.
        return Verdict("useless" if auc + chance < _USEFUL_AUC else "unknown", auc, histograms)
    return Verdict("useful" if auc >= _USEFUL_AUC else "weak", auc, histograms)
