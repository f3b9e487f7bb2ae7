"""A summary's scores and graphs, in the words that the terminal and the report share."""

from graem_dask._scores import Gain
from graem_dask._sides import Side
from graem_dask._summary import GraphSummary, Summary, held_out_scores, metric_of

_FITS_IN_A_BLEND = {
    "no_graph": "factors alone",
    "given_graph": "factors with the given graph",
    "pruned_graph": "factors with the pruned graph",
}


def scores(summary: Summary) -> dict[str, float]:
    """Return the held-out scores by name. If the served score blends several terms, it comes first,
    and the others are marked as the factors'."""
    names, found = _FITS_IN_A_BLEND if summary.get("blend") else {}, held_out_scores(summary)
    order = sorted(found, key=lambda name: name != "model")
    return {names.get(name, name.replace("_", " ")): found[name].value for name in order}


def gain(summary: Summary) -> str:
    """Describe the ablation result: how much the graphs improve the held-out score over no graph or
    a shuffled one, and whether that is significant.
    """
    found = summary["held_out"].get("gain")
    if found is None:
        return "not measured: that takes a cold fit that searches for its settings"
    measured, metric = Gain(found["share"], found["standard_error"]), metric_of(summary)
    graph_count = sum(bool(graph["edges"]) for graph in summary["graphs"].values())
    graphs = "the two graphs" if graph_count > 1 else "the graph"
    if not (measured.share or measured.standard_error):
        return f"none: the search found no use for {graphs}"
    figure = f"{measured.share:+.2%} +/- {measured.standard_error:.2%} of the {metric.label}"
    word = "clear" if measured.is_clear else "not clear"
    return f"{word}: {figure} from {graphs}, over no graph or a shuffled one"


def verdict(summary: Summary, side: Side) -> str:
    """Return the verdict on one side's graph, with its reasons: the held-out gain and the edges'
    AUC.
    """
    graph, found = summary["graphs"][side], summary["held_out"].get("gain")
    reasons = []
    if found and graph["edges"]:
        reasons.append("no clear gain")
        if found["is_clear"]:
            is_useful = graph["verdict"] == "useful"
            reasons = ["a clear gain" if is_useful else "the gain may be the other graph's"]
    if graph["auc"] is not None:
        reasons.append(f"an edge outscores a random pair {graph['auc']:.0%} of the time")
    unjudged = "too few edges join well-rated nodes, or no fit without the graph was run"
    return f"{graph['verdict']}: {'; '.join(reasons) or unjudged}"


def trust(graph: GraphSummary) -> str | None:
    """Describe how many edges look random, and whether trust weights were used. None if the fit did
    not estimate trust.
    """
    if graph.get("is_trust_used") is None:
        return None
    if graph["random_share"] is None:
        return "too few edges to tell any from chance, so all are trusted"
    fate = "edges are weighted by their trust"
    if not graph["is_trust_used"]:
        fate = "trust is written but not used, since held-out data did better without it"
    return f"{graph['random_share']:.0%} of the edges look random; {fate}"


def blend(summary: Summary) -> str | None:
    """Say what each group of terms adds to the held-out NDCG, if their weights were learnt."""
    adds = learnt["adds"] if (learnt := summary.get("blend")) else {}
    parts = (
        f"{group.replace('_', ' ')} {'left out' if gain is None else f'{gain:+.4f}'}"
        for group, gain in adds.items()
    )
    return ", ".join(parts) or None
