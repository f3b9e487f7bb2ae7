"""The quality gate: may a new version take the current one's place?"""

import itertools
from collections.abc import Iterator
from contextlib import suppress

from graem_dask._errors import DamagedStoreError
from graem_dask._jobs.summary import Summary, held_out_rmse
from graem_dask._refit.job_file import GateSettings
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
    reasons = [*_shrinkage(new, old, settings), *_error(new, old, settings)] if old else []
    return {
        "passed": not reasons,
        "reasons": reasons,
        "against": old and old["version"],
        "rmse": held_out_rmse(new),
        "rmse_before": old and held_out_rmse(old),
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


def _error(new: Summary, old: Summary, settings: GateSettings) -> list[str]:
    now, before = held_out_rmse(new), held_out_rmse(old)
    if now is None or before is None:
        return []
    change = f"from {before:.4f} to {now:.4f}"
    if now > (1 + settings.tolerance) * before:
        return [f"the held-out RMSE rose {change}, by more than {100 * settings.tolerance:g}%"]
    if now < _TOO_GOOD * before:
        return [f"the held-out RMSE fell {change}, as if the ratings had lost their spread"]
    return []
