"""Fills the page's template, which escapes everything but the charts."""

from contextlib import suppress
from functools import partial
from typing import Any

import jinja2
import pyarrow as pa

from graem_dask._cluster.connect import inline_runner
from graem_dask._errors import InputError
from graem_dask._jobs.listing import list_versions
from graem_dask._progress import Reporter
from graem_dask._report import charts, wording
from graem_dask._report.comparison import Comparison, day
from graem_dask._report.examples import Examples
from graem_dask._report.graph_facts import GraphFacts
from graem_dask._report.log_facts import LogFacts
from graem_dask._serve.labels import Labels
from graem_dask._sides import Side
from graem_dask._store.location import Location, RefusedError
from graem_dask._store.model import StoredModel
from graem_dask._store.versions import ModelStore
from graem_dask._summary import metric_of

_MAX_VERSIONS = 30


def write_report(
    model: StoredModel,
    root: Location | None,
    out: Location,
    reporter: Reporter,
    labels: dict[Side, Labels] | None = None,
    with_users: bool = True,
) -> dict[str, Any]:
    """Write the HTML report on `model` to `out`, and return the version's name and the path. If
    `root`, the model's store, is given, the report also lists its latest versions. Without
    `with_users`, it names no user.
    """
    if not out.name.lower().endswith((".html", ".htm")):
        raise InputError(f"{out}: the report is a web page; end its name in .html")
    versions = []
    # `root` may be a single version's folder, or the user may lack permission to list it.
    with suppress(InputError, RefusedError):
        if root:
            listing = list_versions(ModelStore(root), False, reporter)
            versions = listing["versions"][-_MAX_VERSIONS:]
    summary, metric, labels = model.summary, metric_of(model.summary), labels or {}
    with reporter.phase("report"):
        graphs = {
            side: _graph(model, side, labels.get(side), with_users or side == "item")
            for side, graph in summary["graphs"].items()
            if graph["edges"]
        }
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("graem_dask._report", "templates"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        page = templates.get_template("page.html").render(
            summary=summary,
            metric=metric,
            lists=_lists(model, labels, with_users) if model.objective == "ranking" else None,
            scores=wording.scores(summary),
            graphs=graphs,
            gain=wording.gain(summary),
            versions=versions,
            convergence=charts.convergence(_with_m_steps(model), metric),
            phases=charts.phases(summary["seconds"]),
            trend=charts.trend(versions, metric),
            last_nights=charts.last_nights(versions),
        )
        out.write(page.encode())
    return {"version": model.version, "out": str(out)}


def _lists(model: StoredModel, labels: dict[Side, Labels], with_users: bool) -> dict[str, Any]:
    """Return all that the page shows of a ranking model's log and lists."""
    log = LogFacts.of(model)
    with inline_runner() as runner:
        examples = Examples.of(runner, model, with_users)
    return {
        "comparison": Comparison.of(model),
        "log": log,
        "dates": None if log.times is None else [*map(day, log.times[[0, -1]])],
        "over_time": None if log.times is None else charts.events_over_time(log.times, log.events),
        "examples": examples,
        "title": partial(_label, labels.get("item")),
        "user": partial(_id_with_label, labels.get("user")),
    }


def _graph(model: StoredModel, side: Side, labels: Labels | None, with_ids: bool) -> dict[str, Any]:
    facts, graph = GraphFacts.of(model, side), model.summary["graphs"][side]
    return {
        **graph,
        "scores": facts.scores and charts.scores(facts.scores),
        "degrees": charts.degrees(facts),
        "contested": facts.contested if with_ids else None,
        "most_random": graph.get("most_random") if with_ids else None,
        "named": partial(_id_with_label, labels),
        "verdict": wording.verdict(model.summary, side),
        "trust": wording.trust(graph),
    }


def _label(labels: Labels | None, node: int | str) -> str:
    """Return a user's or an item's label, or its id if it has none."""
    return (labels.of(pa.array([node]))[0].as_py() if labels else None) or str(node)


def _id_with_label(labels: Labels | None, node: int | str) -> str:
    """Return "id: label" for a user or item, or just the id if it has no label."""
    label = _label(labels, node)
    return label if label == str(node) else f"{node}: {label}"


def _with_m_steps(model: StoredModel) -> list[dict[str, Any]]:
    """Return the fit's history of sweeps, with those that an M-step followed marked. Release 0.1
    marked none, but under `graem` one came just before the first E-step.
    """
    history = [dict(row) for row in model.group.attributes["history"]]
    if model.data_digest is None and model.summary["method"] == "graem" and model.summary["graphs"]:
        phases = [row["phase"] for row in history]
        if "e_step" in phases[1:]:
            history[phases.index("e_step", 1) - 1]["then_m_step"] = True
    return history
