"""The quality gate: may a new version take the current one's place?"""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from graem_dask._cluster.refs import Ref
from graem_dask._cluster.runner import Runner
from graem_dask._errors import DamagedStoreError
from graem_dask._progress import Reporter
from graem_dask._refit.drift.edges import NewEdges, new_edges
from graem_dask._refit.drift.rows import NewRows, new_rows
from graem_dask._refit.id_changes import IdChanges, id_changes
from graem_dask._refit.job_file import GateSettings
from graem_dask._refit.lists import change_between
from graem_dask._refit.same_rows import Comparison, compare
from graem_dask._scores import METRICS, RMSE, Score, value_of
from graem_dask._sides import SIDES, Side
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import StoredModel, readable
from graem_dask._store.versions import ModelStore, Pointer
from graem_dask._summary import ListsSummary, Summary, held_out_score, metric_of

# No night's data halves the error. An export whose ratings are all alike does.
_TOO_GOOD = 0.5
# An NDCG moves with the share that is held out, and by chance, but not by this much.
_COLLAPSE = 0.5
_STANDARD_ERRORS = 3  # an honest night is then held back once in two years
_GUESSES = 5


class _Findings(NamedTuple):
    """What workers found of tonight's data and model, by an earlier version."""

    comparison: Comparison | None = None
    rows: NewRows | None = None
    edges: Mapping[Side, NewEdges] = {}
    ids: Mapping[Side, IdChanges] = {}


@dataclass(frozen=True)
class Gate:
    runner: Runner
    dataset: Dataset  # tonight's
    settings: GateSettings
    reporter: Reporter
    _findings: dict[str, _Findings] = field(default_factory=dict)  # by the earlier version

    def judge(self, new: StoredModel, store: ModelStore, pointer: Pointer) -> dict[str, Any]:
        """Against the current version. Where that is not known, each that it may have been."""
        rivals = itertools.islice(readable(store, pointer), _GUESSES if pointer.is_guess else 1)
        if verdicts := [self._against(new, rival) for rival in rivals]:
            return min(verdicts, key=lambda verdict: verdict["passed"])
        reasons = [*_shrunk_lists(new.summary["lists"], None, self.settings)]
        if pointer.published:
            reasons.append("every published version is damaged, so there is none to compare with")
        return _verdict(new.summary, None, reasons, _Findings())

    def _against(self, model: StoredModel, rival: StoredModel) -> dict[str, Any]:
        new, old, settings = model.summary, rival.summary, self.settings
        if rival.version not in self._findings:
            self._findings[rival.version] = self._find(model, rival)
        found = self._findings[rival.version]
        reasons = [*_shrinkage(new, old, settings), *_quality(new, old, found.comparison, settings)]
        if found.rows:
            reasons += _strange_rows(found.rows, settings)
        for side, edges in found.edges.items():
            reasons += _strange_edges(side, edges, settings)
        for side, ids in found.ids.items():
            reasons += _changed_ids(side, ids, settings)
        reasons += _shrunk_lists(new["lists"], old.get("lists"), settings)
        if not any(ids.now_type for ids in found.ids.values()):
            reasons += _retyped_lists(new["lists"], old.get("lists"))
        with suppress(DamagedStoreError):
            reasons += _collapsed_lists(model, rival, settings)
        return _verdict(new, old, reasons, found)

    def _find(self, model: StoredModel, rival: StoredModel) -> _Findings:
        task, dataset, sides = self.runner.task, self.dataset, [*self.dataset.edges]
        of_rows: list[Ref[Any]] = []
        if rival.objective == model.objective:
            of_rows = [task(compare, dataset, model, rival), task(new_rows, dataset, rival)]
        of_edges = [task(new_edges, dataset, rival, side) for side in sides]
        of_ids = [task(id_changes, dataset, rival, side) for side in SIDES]
        try:
            rows, edges, ids = self.runner.fetch_groups([of_rows, of_edges, of_ids])
        except DamagedStoreError as error:
            self.reporter.warn(f"the gate does not judge what is new, since {error}")
            return _Findings()
        return _Findings(*rows)._replace(
            edges={side: found for side, found in zip(sides, edges, strict=True) if found},
            ids=dict(zip(SIDES, ids, strict=True)),
        )


def _verdict(
    new: Summary, old: Summary | None, reasons: list[str], found: _Findings
) -> dict[str, Any]:
    scores: dict[str, Any] = {}
    for metric in METRICS.values():
        for suffix, summary in (("", new), ("_before", old)):
            score = held_out_score(summary) if summary and metric_of(summary) == metric else None
            scores[metric.key + suffix] = value_of(score)
    return {
        "passed": not reasons,
        "reasons": reasons,
        "against": old and old["version"],
        **scores,
        "same_rows": found.comparison and _compared(found.comparison),
        "new_rows": found.rows and _figures(found.rows),
        "new_edges": {side: _figures(edges) for side, edges in found.edges.items()},
    }


def _compared(found: Comparison) -> dict[str, Any]:
    scores = {"score": found.score.value, "score_before": found.score_before.value}
    return {"rows": found.rows, **scores, "standard_error": found.standard_error}


def _figures(found: NewRows | NewEdges) -> dict[str, Any]:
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


def _changed_ids(side: Side, ids: IdChanges, settings: GateSettings) -> Iterator[str]:
    if ids.now_type:
        yield _retyped(f"the {side} ids", ids.now_type, ids.odd_one)
    if ids.lost_share > settings.max_lost_ids:
        finding = f"{ids.lost_share:.0%} of the known {side}s are gone, such as {ids.lost!r}"
        if ids.gained is not None:
            finding += f", and there are new ones such as {ids.gained!r}"
        yield _unless_real(finding, "raise [gate] max_lost_ids")


def _shrunk_lists(
    now: ListsSummary | None, before: ListsSummary | None, settings: GateSettings
) -> Iterator[str]:
    """Whatever else changed. A lower `k` is allowed its fewer rows."""
    least, remedy = 1 - settings.max_list_shrink, "raise [gate] max_list_shrink"
    if now is None:
        return
    if before is None:
        if least and not now["rows"]:
            yield _unless_real("the lists are empty", "set [gate] max_list_shrink to 1")
        return
    known, known_before = (lists["users"] - lists["cold"] for lists in (now, before))
    if known < least * known_before:
        finding = f"the known users who have a list fell from {known_before:,} to {known:,}"
        yield _unless_real(finding, remedy)
    elif now["rows"] < least * before["rows"] * min(1, now["k"] / before["k"]):
        finding = f"the lists' rows fell from {before['rows']:,} to {now['rows']:,}"
        yield _unless_real(finding, remedy)


def _retyped_lists(now: ListsSummary | None, before: ListsSummary | None) -> Iterator[str]:
    """As by one odd id in a `users` file. Release 0.3 did not record the types."""
    if now and before and "text_ids" in before and now["rows"] and before["rows"]:
        for side in sorted(now["text_ids"].keys() ^ before["text_ids"].keys()):
            kind, texts = ("text", now) if side in now["text_ids"] else ("integers", before)
            yield _retyped(f"the lists' {side} ids", kind, texts["text_ids"][side])


def _retyped(ids: str, now_type: str, odd_one: str | int | None) -> str:
    cause = "because of" if now_type == "text" else "and were text such as"
    example = "" if odd_one is None else f", {cause} {odd_one!r}"
    return _unless_real(f"{ids} are now {now_type}{example}, which would break joins on them")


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


def _unless_real(finding: str, remedy: str | None = None) -> str:
    accept = "give --force once" + (f" or {remedy}" if remedy else "")
    return f"{finding}; check the export, and if the change is real, {accept}"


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


def _quality(
    new: Summary, old: Summary, compared: Comparison | None, settings: GateSettings
) -> list[str]:
    now, before = held_out_score(new), held_out_score(old)
    if now is None or before is None or now.metric != before.metric:
        return []
    tolerance = settings.tolerance
    if now.metric == RMSE and now.beats(before.improved_by(_TOO_GOOD)):
        return [f"{now.change_from(before)}, as if the ratings had lost their spread"]
    if compared and _is_surely_worse(
        compared.score, compared.score_before, tolerance, compared.standard_error
    ):
        change = compared.score.change_from(compared.score_before)
        return [f"on the same {compared.rows:,} rows, {change}, by more than {100 * tolerance:g}%"]
    # If the rows themselves are corrupt, both versions do badly on them.
    margin = tolerance if now.metric == RMSE else max(tolerance, _COLLAPSE)
    are_rows_harder = compared is None or _is_surely_worse(
        compared.score_before, before, margin, compared.standard_error_before
    )
    if are_rows_harder and now.is_worse_than(before, by=margin):
        return [f"{now.change_from(before)}, by more than {100 * margin:g}%"]
    return []


def _is_surely_worse(score: Score, other: Score, share: float, standard_error: float) -> bool:
    is_clear = abs(score.value - other.value) > _STANDARD_ERRORS * standard_error
    return is_clear and score.is_worse_than(other, by=share)
