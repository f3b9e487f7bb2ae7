"""What pruning did to one side's graph, worked out from a stored version."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from graem_dask._kernels.dense import unit_rows
from graem_dask._model.pruning.cosines import BIN_EDGES, as_score
from graem_dask._sides import Side
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel

_RANDOM_PAIRS, _BINS, _LOWEST_EDGES_SHOWN = 100_000, 60, 10
_EVIDENCE = "trust", "common_neighbours", "co_rated"


class ScoreHistogram(NamedTuple):
    """The distribution of a graph's edge scores and, for comparison, that of random pairs of
    nodes.
    """

    name: str
    bins: Array
    edges: Array  # the share in each bin
    random: Array | None
    threshold: float | None


@dataclass(frozen=True)
class GraphFacts:
    """The report's data on one graph: edge scores, degrees, and the lowest-scoring (`contested`)
    edges.
    """

    scores: ScoreHistogram | None
    degrees_before: Array  # of the nodes that had an edge
    degrees_after: Array
    contested: list[dict[str, Any]]

    @staticmethod
    def of(model: StoredModel, side: Side) -> "GraphFacts":
        """Read a side's stored edges, and compute its degrees before and after pruning, a histogram
        of edge scores, and a table of the lowest-scoring edges.
        """
        source, target, kept = (
            model.array(side, f"edges/{n}").read() for n in ("source", "target", "kept")
        )
        ends = np.concatenate([source, target])
        before, after = np.bincount(ends), np.bincount(ends, np.tile(kept, 2)).astype(int)
        degrees = before[before > 0], after[before > 0]
        if not model.has(side, "edges/score"):
            return GraphFacts(_cosine_histogram(model, side), *degrees, [])
        scores = model.array(side, "edges/score").read()
        lowest = np.argsort(scores, kind="stable")[:_LOWEST_EDGES_SHOWN]
        ids, columns = model.array(side, "ids"), {"score": scores[lowest], "kept": kept[lowest]}
        columns |= {"source": ids.take(source[lowest]), "target": ids.take(target[lowest])}
        if model.has(side, "edges/trust"):
            columns |= {name: model.array(side, f"edges/{name}").take(lowest) for name in _EVIDENCE}
            chart = _trust_histogram(model.array(side, "edges/trust").read())
        else:
            chart = _pruning_histogram(model, side, ends, scores, kept)
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return GraphFacts(chart, *degrees, [dict(zip(columns, row, strict=True)) for row in rows])


def _trust_histogram(trust: Array) -> ScoreHistogram:
    """Return the histogram of the edges' trust weights, which lie between 0 and 1."""
    counts, bins = np.histogram(trust, _BINS // 2, (0, 1))
    return ScoreHistogram("Trust", bins, counts / len(trust), None, None)


def _pruning_histogram(
    model: StoredModel, side: Side, ends: Array, scores: Array, kept: Array
) -> ScoreHistogram:
    """Return histograms of the edges' pruning scores and of random pairs' scores, with the
    threshold.

    Random pairs are scored as the edges were, except for a covariance term that is near 0 between
    unconnected nodes.
    """
    by_sign = model.summary["graphs"][side]["covariance"] is not None
    is_first_round = model.has(side, "no_graph/factors") and (model.settings["em_rounds"] or 1) == 1
    scored = "no_graph" if is_first_round else "before_final"
    parts = ("factors", "bias") if model.scaling.biased else ("factors",)
    rows = np.column_stack([model.array(side, f"{scored}/{part}").read() for part in parts])
    rated = model.array(side, "rating_counts").read() > 0
    rows -= rows[rated].mean(axis=0)
    if by_sign:
        rows *= rated[:, None]
    else:
        rows = unit_rows(rows)
    first, second = np.random.default_rng(0).choice(ends, (2, _RANDOM_PAIRS))
    products = np.einsum("ij,ij->i", rows[first], rows[second])[first != second]
    random = products / rows.shape[1] if by_sign else as_score(products)

    threshold = None if kept.all() else float(scores[~kept].max())
    if by_sign and model.settings["prune"] != "none":
        threshold = model.settings["tau"]
    limits = [*np.quantile(scores, (0.005, 0.995)), *np.quantile(random, (0.005, 0.995))]
    bins = np.histogram_bin_edges(limits, _BINS)
    shares = (np.histogram(values, bins)[0] / len(values) for values in (scores, random))
    name = "Expected product of the ends' factors" if by_sign else "atanh of the ends' cosine"
    return ScoreHistogram(name, bins, next(shares), next(shares), threshold)


def _cosine_histogram(model: StoredModel, side: Side) -> ScoreHistogram | None:
    """Return the stored histograms of the cosines between the factors of edges' ends, and of random
    pairs, in a fit without the graph. None if the fit recorded none.
    """
    counts = np.array(model.group.attributes.get("cosines", {}).get(side, [[0], [0]]))
    if not counts.any(axis=1).all():
        return None
    first, last = np.flatnonzero(counts.sum(axis=0))[[0, -1]]
    edges, random = counts[:, first : last + 1] / counts.sum(axis=1, keepdims=True)
    name = "atanh of the ends' cosine, in a fit with no graph"
    return ScoreHistogram(name, BIN_EDGES[first : last + 2], edges, random, None)
