"""Fills the page's template, which escapes everything but the charts."""

from contextlib import suppress
from functools import partial
from importlib import resources
from typing import Any

import jinja2
import pyarrow as pa

from graem_dask._errors import InputError
from graem_dask._jobs.listing import list_versions
from graem_dask._progress import Reporter
from graem_dask._report import charts, wording
from graem_dask._report.graph_facts import GraphFacts
from graem_dask._serve.labels import Labels
from graem_dask._sides import Side
from graem_dask._store.location import Location, RefusedError
from graem_dask._store.model import StoredModel
from graem_dask._store.versions import ModelStore
from graem_dask._summary import held_out_scores, metric_of

_MAX_VERSIONS = 30


def write_report(
    model: StoredModel,
    root: Location | None,
    out: Location,
    reporter: Reporter,
    labels: dict[Side, Labels] | None = None,
) -> dict[str, Any]:
    """Write the HTML report on `model` to `out`, and return the version's name and the path. If
    `root`, the model's store, is given, the report also lists its latest versions.
    """
    if not out.name.lower().endswith((".html", ".htm")):
        raise InputError(f"{out}: the report is a web page; end its name in .html")
    versions = []
    # `root` may be a single version's folder, or the user may lack permission to list it.
    with suppress(InputError, RefusedError):
        if root:
            listing = list_versions(ModelStore(root), False, reporter)
            versions = listing["versions"][-_MAX_VERSIONS:]
    summary, metric, graphs = model.summary, metric_of(model.summary), {}
    with reporter.phase("report"):
        for side, graph in summary["graphs"].items():
            if graph["edges"]:
                facts = GraphFacts.of(model, side)
                graphs[side] = graph | {
                    "scores": facts.scores and charts.scores(facts.scores),
                    "degrees": charts.degrees(facts),
                    "contested": facts.contested,
                    "named": partial(_id_with_label, (labels or {}).get(side)),
                    "verdict": wording.verdict(summary, side),
                    "trust": wording.trust(graph),
                }
        text = resources.files("graem_dask._report").joinpath("page.html").read_text("utf-8")
        options: dict[str, Any] = {"autoescape": True, "undefined": jinja2.StrictUndefined}
        page = jinja2.Template(text, trim_blocks=True, lstrip_blocks=True, **options).render(
            summary=summary,
            metric=metric,
            scores=held_out_scores(summary),
            graphs=graphs,
            gain=wording.gain(summary),
            terms=wording.blend(summary),
            versions=versions,
            convergence=charts.convergence(_with_m_steps(model), metric),
            phases=charts.phases(summary["seconds"]),
            trend=charts.trend(versions, metric),
        )
        out.write(page.encode())
    return {"version": model.version, "out": str(out)}


def _id_with_label(labels: Labels | None, node: int | str) -> str:
    """Return "id: label" for a user or item, or just the id if it has no label."""
    label = labels.of(pa.array([node]))[0].as_py() if labels else None
    return f"{node}: {label}" if label else str(node)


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
