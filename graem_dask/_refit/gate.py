"""The quality gate: may a new version take the current one's place?"""

import itertools
from collections.abc import Iterator
from contextlib import suppress

from graem_dask._errors import DamagedStoreError
from graem_dask._jobs.summary import Summary
from graem_dask._refit.job_file import GateSettings
from graem_dask._scores import METRICS, RMSE, held_out_score, metric_of, value_of
from graem_dask._store.model import StoredModel
from graem_dask._store.versions import ModelStore, Pointer

# No night's data halves the error. An export whose ratings are all alike does.
_TOO_GOOD = 0.5
_GUESSES = 5


def judge(new: Summary, store: ModelStore, pointer: Pointer, settings: GateSettings) -> Summary:
    """Against the current version. Where that is not known, against each that it may have been."""
    rivals = [*itertools.islice(readable(store, pointer), _GUESSES if pointer.is_guess else 1)]
    verdicts = [_verdict(new, rival.summary, settings) for rival in rivals]
    if verdicts:
        return min(verdicts, key=lambda verdict: verdict["passed"])
    reasons = ["every published version is damaged, so there is none to compare with"]
    return _verdict(new, None, settings) | (
        {"passed": False, "reasons": reasons} if pointer.published else {}
    )


def readable(store: ModelStore, pointer: Pointer) -> Iterator[StoredModel]:
    """The published versions whose manifests are whole, the current one first."""
    for version in reversed(pointer.published):
        with suppress(DamagedStoreError):
            yield StoredModel.at(store.location(version))


def _verdict(new: Summary, old: Summary | None, settings: GateSettings) -> Summary:
    reasons = [*_shrinkage(new, old, settings), *_quality(new, old, settings)] if old else []
    scores: Summary = {}
    for metric in METRICS.values():
        for suffix, summary in (("", new), ("_before", old)):
            score = held_out_score(summary) if summary and metric_of(summary) == metric else None
            scores[metric.key + suffix] = value_of(score)
    return {
        "passed": not reasons,
        "reasons": reasons,
        "against": old and old["version"],
        **scores,
    }


def _counts(summary: Summary) -> dict[str, int]:
    edges = {f"{side} edges": graph["edges"] for side, graph in summary["graphs"].items()}
    return {name: summary[name] for name in ("ratings", "users", "items")} | edges


def _shrinkage(new: Summary, old: Summary, settings: GateSettings) -> list[str]:
    before = _counts(old)
    return [
        f"the {name} fell from {before[name]:,} to {count:,}, by more than "
        f"{100 * settings.max_shrink:g}%"
        for name, count in _counts(new).items()
        if count < (1 - settings.max_shrink) * before.get(name, 0)
    ]


def _quality(new: Summary, old: Summary, settings: GateSettings) -> list[str]:
    now, before = held_out_score(new), held_out_score(old)
    if now is None or before is None or now.metric != before.metric:
        return []
    if now.is_worse_than(before, by=settings.tolerance):
        return [f"{now.change_from(before)}, by more than {100 * settings.tolerance:g}%"]
    if now.metric == RMSE and now.beats(before.improved_by(_TOO_GOOD)):
        return [f"{now.change_from(before)}, as if the ratings had lost their spread"]
    return []
