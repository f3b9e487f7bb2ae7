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
from graem_dask._store.swap import read_if_there
from graem_dask._summary import RunResult, held_out_score

_SUCCESSES = "published", "unchanged", "superseded"
_OUTCOMES = (*_SUCCESSES, "held_back", "failed")
_LAST_SUCCESS = "last_success_timestamp_seconds"


@contextmanager
def recorded(
    path: str | os.PathLike[str] | None, store: str, reporter: Reporter
) -> Iterator[RunResult]:
    """Give a summary to fill in, and write its figures however the block ends."""
    file, summary = Location.of(path) if path else None, RunResult(outcome="failed")
    try:
        yield summary
    finally:
        try:
            if file:
                file.write(_text(summary, str(Location.of(store)), _last_success(file), reporter))
        except GraemError as error:  # it must not hide how the run ended
            reporter.warn(f"the metrics were not written: {error}")


def _last_success(file: Location) -> float | None:
    with suppress(ValueError):
        for family in text_string_to_metric_families((read_if_there(file) or b"").decode()):
            if family.name == f"graem_{_LAST_SUCCESS}" and family.samples:
                return family.samples[0].value
    return None


def _text(summary: RunResult, store: str, last_success: float | None, reporter: Reporter) -> bytes:
    registry, now = CollectorRegistry(), time.time()

    def gauge(
        name: str, meaning: str, values: dict[str, float] | float | None, by: str = ""
    ) -> None:
        if values is not None:
            own = Gauge(f"graem_{name}", meaning, ["store", *filter(None, [by])], registry=registry)
            for label, value in values.items() if isinstance(values, dict) else [("", values)]:
                own.labels(store, *filter(None, [label])).set(value)

    outcome = summary["outcome"]
    gauge(
        "run_outcome",
        "1 for how the last run ended.",
        {o: o == outcome for o in _OUTCOMES},
        "outcome",
    )
    gauge("last_run_timestamp_seconds", "When it ended.", now)
    gauge(
        _LAST_SUCCESS,
        "When a run last left the store up to date.",
        now if outcome in _SUCCESSES else last_success,
    )
    gauge("run_seconds", "How long it took.", reporter.elapsed)
    gauge("phase_seconds", "How long each phase took.", dict(reporter.seconds), "phase")
    gauge("warnings", "How many it gave.", len(reporter.warnings))
    if "version" in summary:
        gauge(
            "model_info",
            "The version that these figures are of.",
            {summary["version"]: 1},
            "version",
        )
        if score := held_out_score(summary):
            gauge("held_out_score", "On held-out rows.", {score.metric.key: score.value}, "metric")
        for name in ("users", "items", "ratings"):
            gauge(name, f"The {name} in the data.", summary[name])
        graphs = summary["graphs"].items()
        gauge("edges", "The edges of each graph.", {s: g["edges"] for s, g in graphs}, "side")
        gauge(
            "kept_edges", "The kept edges of each graph.", {s: g["kept"] for s, g in graphs}, "side"
        )
        lists = summary.get("lists") or {}
        gauge("list_coverage", "The share of the items that is in any list.", lists.get("coverage"))
        gauge("list_change", "The share of the lists' entries that are new.", lists.get("change"))
    return generate_latest(registry)
