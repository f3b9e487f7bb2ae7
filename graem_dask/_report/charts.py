"""The report's charts, as inline SVG. No text of the user's goes into them."""

import io
import itertools
import re
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from graem_dask._report.comparison import DATE_RANGE
from graem_dask._report.graph_facts import GraphFacts, ScoreHistogram
from graem_dask._scores import Metric, Score
from graem_dask._timeline import Seconds

_BLUE, _ORANGE, _GREEN, _GREY, _INK = "#1f66b3", "#d9730d", "#2e8b57", "#a3acb8", "#1d2530"
_PHASES = {
    "search": (_GREY, "search"),
    "init": (_GREEN, "no graph"),
    "e_step": (_BLUE, "with graph"),
    "burn_in": (_BLUE, "burn-in"),
}
_PHASE_NAMES = {"m_step": "M-step", "e_step": "E-step", "burn_in": "burn-in"}
_PERIODS = {"hour": 3600, "day": 86_400, "week": 604_800, "month": 2_629_800, "year": 31_557_600}
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "graem"}


def convergence(history: list[dict[str, Any]], metric: Metric) -> str | None:
    """Return an SVG of the held-out score after each ALS sweep, coloured by phase, with the M-steps
    (edge pruning) marked. None if no sweep was scored.
    """
    key = metric.held_out_key
    measured = [(n, row) for n, row in enumerate(history, 1) if row[key] is not None]
    measured = [(n, row) for n, row in measured if row["phase"] != "gain"]  # other models' sweeps
    if not measured:
        return None
    axes = _axes("Sweep", f"Held-out {metric.label}")
    for phase, run in itertools.groupby(measured, lambda point: point[1]["phase"]):
        sweeps, values = zip(*((n, row[key]) for n, row in run), strict=True)
        colour, label = _PHASES.get(phase, (_INK, phase))
        axes.plot(sweeps, values, ".-", color=colour, label=label, linewidth=1.2, markersize=4)
    marked = [n for n, row in enumerate(history, 1) if row.get("then_m_step")]
    for sweep in marked:
        axes.axvline(sweep + 0.5, color=_ORANGE, linestyle="--", linewidth=1, label="M-step")
    # The first sweeps from random factors would flatten all the rest.
    costs = np.array([Score(metric, row[key]).cost for _, row in measured])
    best, span = costs.min(), np.quantile(costs, 0.9) - costs.min()
    if len(costs) > 20 and costs.max() > best + 2 * span > best:
        axes.set_ylim(*sorted(abs(best + np.array([-0.08, 2]) * span)))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return _svg(axes)


def phases(seconds: dict[str, float]) -> str:
    """Return an SVG bar chart of the seconds spent in each phase of the fit."""
    spent = {_PHASE_NAMES.get(name, name): time for name, time in seconds.items() if time}
    axes = _axes("Seconds", "")
    axes.bar_label(axes.barh(list(spent), list(spent.values()), color=_BLUE), fmt="%.1f", padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    return _svg(axes)


def scores(found: ScoreHistogram) -> str:
    """Return an SVG histogram of edge scores, with random pairs and the pruning threshold if
    known.
    """
    axes = _axes(found.name, "Share")
    if (random := found.random) is not None:
        axes.stairs(random, found.bins, fill=True, color=_GREY, alpha=0.7, label="random pairs")
    axes.stairs(found.edges, found.bins, color=_BLUE, linewidth=1.8, label="edges")
    if found.threshold is not None:
        axes.axvline(found.threshold, color=_ORANGE, linestyle="--", label="threshold")
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    return _svg(axes)


def degrees(facts: GraphFacts) -> str:
    """Return an SVG histogram of node degrees before and after pruning, capped near the 95th
    percentile.
    """
    top = int(np.quantile(facts.degrees_before, 0.95)) + 1
    is_cut = facts.degrees_before.max() > top
    axes = _axes("Edges of a node" + " (the last bar has all above)" * bool(is_cut), "Nodes")
    bins = np.arange(0, top + 1 + (step := 1 + top // 40), step) - 0.5
    before, after = (
        np.histogram(d.clip(max=top), bins)[0] for d in (facts.degrees_before, facts.degrees_after)
    )
    axes.stairs(before, bins, fill=True, color=_GREY, alpha=0.7, label="before pruning")
    axes.stairs(after, bins, color=_BLUE, linewidth=1.8, label="after")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return _svg(axes)


def trend(versions: list[dict[str, Any]], metric: Metric) -> str | None:
    """Return an SVG of each stored version's held-out score, or None if fewer than two have one."""
    key = metric.held_out_key
    points = [(n, row) for n, row in enumerate(versions, 1) if row.get(key) is not None]
    if len(points) < 2:
        return None
    axes = _axes("Version, as numbered in the table", f"Held-out {metric.label}")
    for statuses, style, colour, label in (
        (("current", "earlier"), "o-", _BLUE, "published"),
        (("held_back", "set_aside"), "x", _ORANGE, "held back or set aside"),
    ):
        if series := [(n, row[key]) for n, row in points if row["status"] in statuses]:
            axes.plot(*zip(*series, strict=True), style, color=colour, label=label, markersize=5)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    return _svg(axes)


def events_over_time(times: Seconds, events: int) -> str:
    """Return an SVG of the events in each hour, day, week or longer, from quantiles of their times.
    The oldest and the newest thousandth are left out, since a stray time would squeeze the rest."""
    first, last = np.quantile(times, (0.001, 0.999)).clip(*DATE_RANGE)
    unit, step = next(
        ((unit, step) for unit, step in _PERIODS.items() if last - first < 80 * step),
        ("period", (last - first) / 80),
    )
    bins = np.arange(first // step * step, last + step + 1, step)
    axes, counts = _axes("", f"Events in each {unit}"), np.histogram(times, bins)[0]
    axes.stairs(counts * events / len(times), bins / _PERIODS["day"], fill=True, color=_BLUE)
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    return _svg(axes)


def last_nights(versions: list[dict[str, Any]]) -> str | None:
    """Return an SVG of the score that each night's lists earned, or None if none was measured."""
    nights = [(n, row.get("last_night")) for n, row in enumerate(versions, 1)]
    if not (measured := [(n, night) for n, night in nights if night and night["users"]]):
        return None
    axes = _axes("The version that measured it, as numbered in the table", "NDCG")
    for key, colour, label in (
        ("ndcg", _BLUE, "the published model"),
        ("trending", _GREY, "trending"),
    ):
        points = ((n, night[key]) for n, night in measured)
        axes.plot(*zip(*points, strict=True), "o-", color=colour, label=label, markersize=5)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    return _svg(axes)


def _axes(x_label: str, y_label: str) -> Axes:
    axes = Figure((4.6, 2.9), layout="constrained").subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _svg(axes: Axes) -> str:
    """Add a legend, and render the figure as an `<svg>` element to embed in HTML."""
    handles, labels = axes.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        axes.figure.legend(
            entries.values(), entries, loc="outside upper center", ncols=4, frameon=False,
            columnspacing=1, handlelength=1.4, fontsize=9,
        )  # fmt: skip
    no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    with matplotlib.rc_context(_STYLE):
        figure: Any = axes.figure
        figure.savefig(out := io.StringIO(), format="svg", metadata=no_metadata)
    svg = out.getvalue()[out.getvalue().index("<svg") :]
    # Within HTML it needs no namespaces, and its groups' ids would clash with the next chart's.
    return re.sub(r' xmlns(:\w+)?="[^"]*"|(?<=<g) id="[^"]*"', "", svg)
