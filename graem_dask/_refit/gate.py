"""The quality gate, which decides whether a new model version may replace the current one."""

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
from graem_dask._summary import ListsSummary, Summary, held_out_score, held_out_scores, metric_of

# Real new data never halves the RMSE, but a broken export whose ratings are all alike does.
_IMPLAUSIBLE_RMSE_GAIN = 0.5
# An NDCG moves with the share that is held out, and by chance, but not by this much.
_NDCG_COLLAPSE = 0.5
# Chance exceeds three standard errors one night in 740, or about once in two years.
_STANDARD_ERRORS = 3
_LEAST_JUDGED_BY_TIME = 100  # users, or rows
_MAX_BASELINES = 5  # versions to compare with, when the pointer is lost


class _Measurements(NamedTuple):
    """How the new data and model compare with an earlier version, as measured on workers."""

    comparison: Comparison | None = None
    rows: NewRows | None = None
    edges: Mapping[Side, NewEdges] = {}
    ids: Mapping[Side, IdChanges] = {}


@dataclass(frozen=True)
class Gate:
    """Checks a newly fitted model for score regressions, data drift and collapsed
    recommendations.
    """

    runner: Runner
    dataset: Dataset  # the new data
    settings: GateSettings
    reporter: Reporter
    _measurements: dict[str, _Measurements] = field(default_factory=dict)  # by the baseline's name

    def judge(self, new: StoredModel, store: ModelStore, pointer: Pointer) -> dict[str, Any]:
        """Return the verdict on `new` against the current version. If the pointer is lost, compare
        it with several versions that may have been current, and fail if it fails against any.
        """
        count = _MAX_BASELINES if pointer.is_guess else 1
        baselines = itertools.islice(readable(store, pointer), count)
        if verdicts := [self._judge_against(new, baseline) for baseline in baselines]:
            return min(verdicts, key=lambda verdict: verdict["passed"])
        reasons = [*_shrunk_lists(new.summary["lists"], None, self.settings)]
        if pointer.published:
            reasons.append("every published version is damaged, so there is none to compare with")
        return _verdict(new.summary, None, reasons, _Measurements())

    def _judge_against(self, model: StoredModel, baseline: StoredModel) -> dict[str, Any]:
        """Run every check of `model` against `baseline`, and return the verdict with any reasons to
        reject.
        """
        new, old, settings = model.summary, baseline.summary, self.settings
        if baseline.version not in self._measurements:
            self._measurements[baseline.version] = self._measure(model, baseline)
        found = self._measurements[baseline.version]
        reasons = _shrunk_data(new, old, settings)
        if model.holdout.by == baseline.holdout.by == "random":
            reasons += _score_regression(new, old, found.comparison, settings)
        elif model.holdout.by == baseline.holdout.by:
            reasons += _collapse_by_time(new, old, settings)
            reasons += _rmse_regression_by_time(new, found.rows, settings)
        elif baseline.holdout.by == "time" and model.settings == baseline.settings:
            reasons.append(_with_remedy("the rows' times could be used before, and now cannot"))
        if found.rows:
            reasons += _rating_drift(found.rows, settings)
        for side, edges in found.edges.items():
            reasons += _edge_drift(side, edges, settings)
        for side, ids in found.ids.items():
            reasons += _changed_ids(side, ids, settings)
        reasons += _shrunk_lists(new["lists"], old.get("lists"), settings)
        if not any(ids.new_type for ids in found.ids.values()):
            reasons += _retyped_lists(new["lists"], old.get("lists"))
        with suppress(DamagedStoreError):
            reasons += _collapsed_lists(model, baseline, settings)
        return _verdict(new, old, reasons, found)

    def _measure(self, model: StoredModel, baseline: StoredModel) -> _Measurements:
        """Run the tasks that compare the two models' scores, and that measure drift in ratings,
        edges and ids. If stored data is damaged, warn and return no measurements.
        """
        task, dataset, sides = self.runner.task, self.dataset, [*self.dataset.edges]
        row_tasks: list[Ref[Any]] = []
        if baseline.objective == model.objective:
            row_tasks = [task(compare, dataset, model, baseline), task(new_rows, dataset, baseline)]
        edge_tasks = [task(new_edges, dataset, baseline, side) for side in sides]
        id_tasks = [task(id_changes, dataset, baseline, side) for side in SIDES]
        try:
            rows, edges, ids = self.runner.fetch_groups([row_tasks, edge_tasks, id_tasks])
        except DamagedStoreError as error:
            self.reporter.warn(f"the gate does not judge what is new, since {error}")
            return _Measurements()
        return _Measurements(*rows)._replace(
            edges={side: found for side, found in zip(sides, edges, strict=True) if found},
            ids=dict(zip(SIDES, ids, strict=True)),
        )


def _verdict(
    new: Summary, old: Summary | None, reasons: list[str], found: _Measurements
) -> dict[str, Any]:
    """Return the gate's result for the summary: whether it passed, why not, and the figures behind
    it.
    """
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
        "same_rows": found.comparison and _comparison_fields(found.comparison),
        "new_rows": found.rows and _drift_fields(found.rows),
        "new_edges": {side: _drift_fields(edges) for side, edges in found.edges.items()},
    }


def _comparison_fields(found: Comparison) -> dict[str, Any]:
    scores = {"score": found.score.value, "score_before": found.score_before.value}
    return {"rows": found.rows, **scores, "standard_error": found.standard_error}


def _drift_fields(found: NewRows | NewEdges) -> dict[str, Any]:
    """Return a drift result as a dict for JSON, with its agreement reduced to a number."""
    return found._asdict() | {"agreement": found.agreement and found.agreement.value}


def _rating_drift(new: NewRows, settings: GateSettings) -> Iterator[str]:
    """Yield reasons to reject if the new ratings have users and items swapped, disagree with the
    current version's predictions, or give it too high an RMSE.
    """
    rows, least = f"the {new.rows:,} new rows", settings.min_agreement
    if least and new.look_swapped:
        finding = f"{rows} fit the current version only with their users and items swapped"
        yield _with_remedy(finding, "set [gate] min_agreement to 0")
    elif least and new.agreement and new.agreement.is_surely_below(least):
        finding = (
            f"{rows} hardly follow what the current version predicts: their agreement is "
            f"{new.agreement.value:.2f}, where 1 is usual, 0 means that they are unrelated "
            "or all alike, and below 0 that they are reversed"
        )
        yield _with_remedy(finding, "lower [gate] min_agreement")
    max_ratio = 1 + settings.max_new_error
    if new.rmse and new.expected_rmse and new.rmse > max_ratio * new.expected_rmse:
        finding = (
            f"on {rows} the current version has an RMSE of {new.rmse:.4g}, where about "
            f"{new.expected_rmse:.4g} is expected"
        )
        yield _with_remedy(finding, "raise [gate] max_new_error")


def _edge_drift(side: Side, new: NewEdges, settings: GateSettings) -> Iterator[str]:
    """Yield a reason to reject if too many edges are new, unless they clearly join similar
    nodes.
    """
    join_like_nodes = new.agreement and new.agreement.is_surely_above(settings.min_agreement)
    if new.share > settings.max_new_edges and not join_like_nodes:
        finding = (
            f"{new.share:.0%} of the edges between known {side}s are new, and the current version "
            "cannot tell them from random ones"
        )
        yield _with_remedy(finding, "raise [gate] max_new_edges")


def _changed_ids(side: Side, ids: IdChanges, settings: GateSettings) -> Iterator[str]:
    """Yield reasons to reject if the ids changed type, or too many known ids are gone."""
    if ids.new_type:
        yield _id_type_reason(f"the {side} ids", ids.new_type, ids.non_integer_id)
    if ids.lost_share > settings.max_lost_ids:
        finding = f"{ids.lost_share:.0%} of the known {side}s are gone, such as {ids.lost!r}"
        if ids.gained is not None:
            finding += f", and there are new ones such as {ids.gained!r}"
        yield _with_remedy(finding, "raise [gate] max_lost_ids")


def _shrunk_lists(
    now: ListsSummary | None, before: ListsSummary | None, settings: GateSettings
) -> Iterator[str]:
    """Yield a reason to reject if the recommendation lists are empty, or have lost too many users
    or rows. This applies even if their options changed, but allows for a lower `k`.
    """
    least, remedy = 1 - settings.max_list_shrink, "raise [gate] max_list_shrink"
    if now is None:
        return
    if before is None:
        if least and not now["rows"]:
            yield _with_remedy("the lists are empty", "set [gate] max_list_shrink to 1")
        return
    known, known_before = (lists["users"] - lists["cold"] for lists in (now, before))
    if known < least * known_before:
        finding = f"the known users who have a list fell from {known_before:,} to {known:,}"
        yield _with_remedy(finding, remedy)
    elif now["rows"] < least * before["rows"] * min(1, now["k"] / before["k"]):
        finding = f"the lists' rows fell from {before['rows']:,} to {now['rows']:,}"
        yield _with_remedy(finding, remedy)


def _retyped_lists(now: ListsSummary | None, before: ListsSummary | None) -> Iterator[str]:
    """Yield a reason to reject for each id column of the lists that changed between integers and
    text, as one odd id in a `users` file can cause. Release 0.3 did not record the types.
    """
    if now and before and "text_ids" in before and now["rows"] and before["rows"]:
        for side in sorted(now["text_ids"].keys() ^ before["text_ids"].keys()):
            kind, texts = ("text", now) if side in now["text_ids"] else ("integers", before)
            yield _id_type_reason(f"the lists' {side} ids", kind, texts["text_ids"][side])


def _id_type_reason(ids: str, new_type: str, non_integer_id: str | int | None) -> str:
    """Return the message for ids that changed between integers and text."""
    cause = "because of" if new_type == "text" else "and were text such as"
    example = "" if non_integer_id is None else f", {cause} {non_integer_id!r}"
    return _with_remedy(f"{ids} are now {new_type}{example}, which would break joins on them")


def _collapsed_lists(new: StoredModel, old: StoredModel, settings: GateSettings) -> Iterator[str]:
    """Yield reasons to reject if the lists' catalogue coverage fell, or their churn is too high.

    A change is intended, and so not checked, if their options, the objective or the kind of holdout
    changed, or if the training data did not.
    """
    now, before = new.summary["lists"], old.summary.get("lists")
    if not (now and before and now["digests"]["options"] == before["digests"]["options"]):
        return
    is_same_kind = (new.objective, new.holdout.by) == (old.objective, old.holdout.by)
    if new.data_digest == old.data_digest or not is_same_kind:
        return
    if now["coverage"] < (1 - settings.max_coverage_fall) * before["coverage"]:
        finding = f"the lists' coverage fell from {before['coverage']:.1%} to {now['coverage']:.1%}"
        yield _with_remedy(finding, "raise [gate] max_coverage_fall")
    if (change := change_between(old, new) or 0) > settings.max_list_change:
        finding = f"{change:.0%} of the lists' entries changed"
        yield _with_remedy(finding, "raise [gate] max_list_change")


def _with_remedy(finding: str, remedy: str | None = None) -> str:
    """Return `finding` followed by advice on how to accept the change if it is real."""
    accept = "give --force once" + (f" or {remedy}" if remedy else "")
    return f"{finding}; check the export, and if the change is real, {accept}"


def _counts(summary: Summary) -> dict[str, int]:
    """Return the numbers of ratings, users, items and each graph's edges, by name."""
    edges = {f"{side} edges": graph["edges"] for side, graph in summary["graphs"].items()}
    return {name: summary[name] for name in ("ratings", "users", "items")} | edges


def _shrunk_data(new: Summary, old: Summary, settings: GateSettings) -> list[str]:
    """Return a reason to reject for each count of ratings, nodes or edges that fell by over
    `max_shrink`.
    """
    before = _counts(old)
    return [
        f"the {name} fell from {before[name]:,} to {count:,}, by more than "
        f"{100 * settings.max_shrink:g}%"
        for name, count in _counts(new).items()
        if count < (1 - settings.max_shrink) * before.get(name, 0)
    ]


def _score_regression(
    new: Summary, old: Summary, compared: Comparison | None, settings: GateSettings
) -> list[str]:
    """Return a reason to reject, if any, from the held-out scores: the RMSE improved implausibly,
    the new model is significantly worse on the rows that both held out, or its score fell because
    the data itself got harder to predict.
    """
    now, before = held_out_score(new), held_out_score(old)
    if now is None or before is None or now.metric != before.metric:
        return []
    tolerance = settings.tolerance
    if now.metric == RMSE and now.beats(before.improved_by(_IMPLAUSIBLE_RMSE_GAIN)):
        return [f"{now.change_from(before)}, as if the ratings had lost their spread"]
    # `compared` leaves out the co-occurrence term. If that term's weight has changed, the
    # comparison counts only if the whole model's score is worse too.
    weights = {summary.get("co_occurrence_weight", 0) for summary in (new, old)}
    is_fair = len(weights) == 1 or before.beats(now)
    if (
        compared
        and is_fair
        and _is_surely_worse(
            compared.score, compared.score_before, tolerance, compared.standard_error
        )
    ):
        change = compared.score.change_from(compared.score_before)
        return [f"on the same {compared.rows:,} rows, {change}, by more than {100 * tolerance:g}%"]
    # If the rows themselves are corrupt, both versions do badly on them.
    margin = tolerance if now.metric == RMSE else max(tolerance, _NDCG_COLLAPSE)
    are_rows_harder = compared is None or _is_surely_worse(
        compared.score_before, before, margin, compared.standard_error_before
    )
    if are_rows_harder and now.is_worse_than(before, by=margin):
        return [f"{now.change_from(before)}, by more than {100 * margin:g}%"]
    return []


def _collapse_by_time(new: Summary, old: Summary, settings: GateSettings) -> Iterator[str]:
    """Yield reasons to reject from the current version's NDCG on tonight's new events: the new fit
    gains far less over the trending list than it did, or the events are nothing like earlier ones.

    Scores by time differ from day to day, so only a collapse counts.
    """
    night, now, before = new.get("last_night"), held_out_scores(new), held_out_score(old)
    if not (night and night["users"] >= _LEAST_JUDGED_BY_TIME):
        return
    ndcg, error = night["ndcg"], _STANDARD_ERRORS * night["standard_error"]
    judged = earlier["users"] if (earlier := old.get("last_night")) else old["held_out"]["ratings"]
    is_reliable = judged >= _LEAST_JUDGED_BY_TIME
    if before and is_reliable and ndcg + error < settings.min_agreement * before.value:
        finding = (
            f"on the new events the current version has an NDCG of {ndcg:.4f}, where it had "
            f"{before.value:.4f} when it was fitted"
        )
        yield _with_remedy(finding, "lower [gate] min_agreement")
    score = held_out_score(new)
    if score and "trending" in now and now["trending"].value and night["trending"]:
        lift, lift_before = score.value / now["trending"].value, (ndcg - error) / night["trending"]
        if lift < (1 - max(settings.tolerance, _NDCG_COLLAPSE)) * lift_before:
            finding = (
                f"the new lists score {lift:.2f} times what the trending ones do, and the current "
                f"version's {ndcg / night['trending']:.2f} times"
            )
            yield _with_remedy(finding, f"raise [gate] tolerance above {_NDCG_COLLAPSE}")


def _rmse_regression_by_time(
    new: Summary, rows: NewRows | None, settings: GateSettings
) -> Iterator[str]:
    """Yield a reason to reject if the new fit predicts the latest ratings surely worse than the
    current version predicts those that are new to it."""
    now, count = held_out_score(new), new["held_out"]["ratings"]
    if now and rows and rows.rmse and min(count, rows.rows) >= _LEAST_JUDGED_BY_TIME:
        before = Score(RMSE, rows.rmse)
        # The standard error of an RMSE over n normal errors.
        error = rows.rmse / (2 * min(count, rows.rows)) ** 0.5
        if now.metric == RMSE and _is_surely_worse(now, before, settings.tolerance, error):
            finding = f"on the latest rows, {now.change_from(before)}"
            yield _with_remedy(finding, "raise [gate] tolerance")


def _is_surely_worse(score: Score, other: Score, share: float, standard_error: float) -> bool:
    """Return whether `score` is worse than `other` both by the relative margin `share` and by more
    than `_STANDARD_ERRORS` standard errors.
    """
    is_clear = abs(score.value - other.value) > _STANDARD_ERRORS * standard_error
    return is_clear and score.is_worse_than(other, by=share)
