"""The quality gate: may a new version take the current one's place?"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from graem_dask._cluster.runner import Runner
from graem_dask._errors import DamagedStoreError
from graem_dask._events import Reporter
from graem_dask._jobs.summary import Summary
from graem_dask._refit.job_file import GateSettings
from graem_dask._refit.lists import change_between
from graem_dask._refit.novelty import NewEdges, NewRows, new_edges, new_rows
from graem_dask._scores import METRICS, RMSE, held_out_score, metric_of, value_of
from graem_dask._settings import Side
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import StoredModel
from graem_dask._store.versions import ModelStore, Pointer

# No night's data halves the error. An export whose ratings are all alike does.
_TOO_GOOD = 0.5
_GUESSES = 5


@dataclass(frozen=True)
class Gate:
    runner: Runner
    dataset: Dataset  # tonight's
    settings: GateSettings
    reporter: Reporter
    _novelties: dict[str, "_Novelty"] = field(default_factory=dict)  # by the version that judged

    def judge(self, new: StoredModel, store: ModelStore, pointer: Pointer) -> Summary:
        """Against the current version. Where that is not known, each that it may have been."""
        rivals = itertools.islice(readable(store, pointer), _GUESSES if pointer.is_guess else 1)
        if verdicts := [self._against(new, rival) for rival in rivals]:
            return min(verdicts, key=lambda verdict: verdict["passed"])
        reasons = ["every published version is damaged, so there is none to compare with"]
        return _verdict(new.summary, None, reasons if pointer.published else [], _Novelty(None, {}))

    def _against(self, model: StoredModel, rival: StoredModel) -> Summary:
        new, old, settings = model.summary, rival.summary, self.settings
        if rival.version not in self._novelties:
            self._novelties[rival.version] = self._novelty(rival, new["objective"])
        novelty = self._novelties[rival.version]
        reasons = [*_shrinkage(new, old, settings), *_quality(new, old, settings)]
        if novelty.rows:
            reasons += _strange_rows(novelty.rows, settings)
        for side, edges in novelty.edges.items():
            reasons += _strange_edges(side, edges, settings)
        with suppress(DamagedStoreError):
            reasons += _collapsed_lists(model, rival, settings)
        return _verdict(new, old, reasons, novelty)

    def _novelty(self, rival: StoredModel, objective: str) -> "_Novelty":
        task, sides = self.runner.task, [*self.dataset.edges]
        rows = [task(new_rows, self.dataset, rival)] * (rival.objective == objective)
        edges = [task(new_edges, self.dataset, rival, side) for side in sides]
        try:
            of_rows, of_edges = self.runner.fetch_groups([rows, edges])
        except DamagedStoreError as error:
            self.reporter.warn(f"the gate does not judge what is new, since {error}")
            return _Novelty(None, {})
        judged = {side: own for side, own in zip(sides, of_edges, strict=True) if own}
        return _Novelty(next(iter(of_rows), None), judged)


class _Novelty(NamedTuple):
    rows: NewRows | None
    edges: dict[Side, NewEdges]


def readable(store: ModelStore, pointer: Pointer) -> Iterator[StoredModel]:
    """The published versions whose manifests are whole, the current one first."""
    for version in reversed(pointer.published):
        with suppress(DamagedStoreError):
            yield StoredModel.at(store.location(version))


def _verdict(new: Summary, old: Summary | None, reasons: list[str], novelty: _Novelty) -> Summary:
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
        "new_rows": novelty.rows and _figures(novelty.rows),
        "new_edges": {side: _figures(edges) for side, edges in novelty.edges.items()},
    }


def _figures(found: NewRows | NewEdges) -> Summary:
    return found._asdict() | {"agreement": found.agreement and found.agreement.value}


def _strange_rows(new: NewRows, settings: GateSettings) -> Iterator[str]:
    rows, least = f"the {new.rows:,} new rows", settings.min_agreement
    if least and new.look_swapped:
        finding = f"{rows} fit the current version only with their users and items swapped"
        yield _unless_real(finding, "set [gate] min_agreement to 0")
    elif least and new.agreement and new.agreement.is_surely_below(least):
        finding = (
            f"{rows} hardly follow what the current version predicts: their agreement is "
            f"{new.agreement.value:.2f}, where 1 is usual, 0 unrelated or all alike, and less "
            "reversed"
        )
        yield _unless_real(finding, "lower [gate] min_agreement")
    if (
        new.rmse
        and new.expected_rmse
        and new.rmse > (1 + settings.max_new_error) * new.expected_rmse
    ):
        finding = (
            f"on {rows} the current version has an RMSE of {new.rmse:.4g}, where about "
            f"{new.expected_rmse:.4g} is expected"
        )
        yield _unless_real(finding, "raise [gate] max_new_error")


def _strange_edges(side: Side, new: NewEdges, settings: GateSettings) -> Iterator[str]:
    join_like_nodes = new.agreement and new.agreement.is_surely_above(settings.min_agreement)
    if new.share > settings.max_new_edges and not join_like_nodes:
        finding = (
            f"{new.share:.0%} of the edges between known {side}s are new, and the current version "
            "cannot tell them from random ones"
        )
        yield _unless_real(finding, "raise [gate] max_new_edges")


def _collapsed_lists(new: StoredModel, old: StoredModel, settings: GateSettings) -> Iterator[str]:
    """Lists are meant to change with their options, or if nothing but their files did."""
    now, before = new.summary["lists"], old.summary.get("lists")
    if not (now and before and now["digests"]["options"] == before["digests"]["options"]):
        return
    if new.data_digest == old.data_digest or new.objective != old.objective:
        return
    if now["coverage"] < (1 - settings.max_coverage_fall) * before["coverage"]:
        finding = f"the lists' coverage fell from {before['coverage']:.1%} to {now['coverage']:.1%}"
        yield _unless_real(finding, "raise [gate] max_coverage_fall")
    if (change := change_between(old, new) or 0) > settings.max_list_change:
        yield _unless_real(
            f"{change:.0%} of the lists' entries changed", "raise [gate] max_list_change"
        )


def _unless_real(finding: str, remedy: str) -> str:
    return f"{finding}; check the export, and if the change is real, give --force once or {remedy}"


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
