"""A run's figures as a text file for Prometheus, such as node_exporter collects."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from prometheus_client import CollectorRegistry, Gauge, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from graem_dask._errors import GraemError
from graem_dask._progress import Reporter
from graem_dask._store.location import Location
from graem_dask._store.swap import read_if_exists
from graem_dask._summary import RunResult, held_out_score

_SUCCESSES = "published", "unchanged", "superseded"
_OUTCOMES = (*_SUCCESSES, "held_back", "failed")
_LAST_SUCCESS = "last_success_timestamp_seconds"


@contextmanager
def recorded(
    path: str | os.PathLike[str] | None, store: str, reporter: Reporter
) -> Iterator[RunResult]:
    """Yield a run result for the caller to fill in, and write its Prometheus metrics to `path`, if
    given, even when the block fails.
    """
    file, summary = Location.of(path) if path else None, RunResult(outcome="failed")
    try:
        yield summary
    finally:
        try:
            if file:
                store_url = str(Location.of(store))
                file.write(_render(summary, store_url, _last_success(file), reporter))
        except GraemError as error:  # it must not hide how the run ended
            reporter.warn(f"the metrics were not written: {error}")


def _last_success(file: Location) -> float | None:
    """Return the time of the last successful run, from the previous metrics file, or None."""
    with suppress(ValueError):
        for family in text_string_to_metric_families((read_if_exists(file) or b"").decode()):
            if family.name == f"graem_{_LAST_SUCCESS}" and family.samples:
                return family.samples[0].value
    return None


def _render(
    summary: RunResult, store: str, last_success: float | None, reporter: Reporter
) -> bytes:
    """Return a run's outcome, timings and model statistics as gauges in Prometheus's text
    format.
    """
    registry, now = CollectorRegistry(), time.time()

    def gauge(
        name: str, description: str, values: dict[str, float] | float | None, by: str = ""
    ) -> None:
        """Register a gauge, unless `values` is None. A dict gives one series for each key, under
        the label `by`.
        """
        if values is not None:
            label_names = ["store", by] if by else ["store"]
            metric = Gauge(f"graem_{name}", description, label_names, registry=registry)
            for label, value in values.items() if isinstance(values, dict) else [("", values)]:
                metric.labels(store, *filter(None, [label])).set(value)

    outcome = summary["outcome"]
    one_hot: dict[str, float] = {name: name == outcome for name in _OUTCOMES}
    gauge("run_outcome", "1 for how the last run ended.", one_hot, "outcome")
    gauge("last_run_timestamp_seconds", "When the last run ended.", now)
    succeeded_at = now if outcome in _SUCCESSES else last_success
    gauge(_LAST_SUCCESS, "When a run last left the store up to date.", succeeded_at)
    gauge("run_seconds", "How long the last run took.", reporter.elapsed)
    gauge("phase_seconds", "How long each phase took.", dict(reporter.seconds), "phase")
    gauge("warnings", "How many warnings the last run gave.", len(reporter.warnings))
    if "version" in summary:
        version = summary["version"]
        gauge("model_info", "The version that these figures are of.", {version: 1}, "version")
        if score := held_out_score(summary):
            gauge(
                "held_out_score",
                "The version's score on held-out rows.",
                {score.metric.key: score.value},
                "metric",
            )
        for name in ("users", "items", "ratings"):
            gauge(name, f"The {name} in the data.", summary[name])
        graphs = summary["graphs"].items()
        gauge("edges", "The edges of each graph.", {s: g["edges"] for s, g in graphs}, "side")
        kept: dict[str, float] = {side: graph["kept"] for side, graph in graphs}
        gauge("kept_edges", "The kept edges of each graph.", kept, "side")
        if (night := summary.get("last_night")) and night["users"]:
            ndcgs = {"model": night["ndcg"], "trending": night["trending"]}
            gauge(
                "last_night_ndcg",
                "The previous version's NDCG on the events since.",
                ndcgs,
                "lists",
            )
        lists = summary.get("lists") or {}
        gauge("list_coverage", "The share of the items that is in any list.", lists.get("coverage"))
        gauge("list_change", "The share of the lists' entries that are new.", lists.get("change"))
    return generate_latest(registry)
