"""A fit's summary: what `--json` prints, and what its version records.

These keys are public. A version of an earlier release lacks the newer ones, so read those by `get`.
"""

from typing import Any, TypedDict

from graem_dask._scores import FITS, METRICS, NDCG, Metric, Score
from graem_dask._settings.model import ObjectiveName
from graem_dask._sides import Side


class GraphSummary(TypedDict, total=False):
    """One side's graph: its edges, how many pruning kept, and how informative it was judged."""

    edges: int
    kept: int
    covariance: str | None
    verdict: str
    auc: float | None
    random_share: float | None
    is_trust_used: bool | None
    most_random: list[dict[str, Any]] | None
    newly_dropped: int | None
    restored: int | None


class HeldOutSummary(TypedDict, total=False):
    """How the validation ratings were chosen, and each kind of fit's score on them."""

    by: str
    since: str | None
    share: float
    ratings: int
    rmse: dict[str, float | None]  # by kind of fit
    ndcg: dict[str, float | None]
    gain: dict[str, Any] | None


class ListsSummary(TypedDict, total=False):
    """The top-k recommendation lists that were written with a version."""

    users: int
    cold: int
    rows: int
    k: int
    coverage: float
    change: float | None
    digests: dict[str, str]
    text_ids: dict[Side, str | None]


class BlendSummary(TypedDict):
    weights: dict[str, float]  # by term; one that is left out has 0
    weights_with_seen: dict[str, float] | None  # for lists that include the user's own items
    adds: dict[str, float | None]  # to the held-out NDCG, by group of terms; None if left out


class Summary(TypedDict, total=False):
    """The summary of one fit. It also has each field of the objective's `Hyperparameters`."""

    version: str
    method: str
    objective: ObjectiveName
    users: int
    items: int
    ratings: int
    rating_values: dict[str, float]
    inputs: dict[str, dict[str, Any]]
    graphs: dict[Side, GraphSummary]
    rank: int
    ridge: float
    graph_weight: float
    co_occurrence_weight: float
    user_bias_ridge: float | None
    item_bias_ridge: float | None
    held_out: HeldOutSummary
    blend: BlendSummary | None
    last_night: dict[str, Any] | None
    sweeps: dict[str, int]  # by phase
    seconds: dict[str, float]
    blocks: dict[Side, int]
    memory: dict[str, int | None]
    warm_start: str | None
    resumed_sweeps: int
    began: str
    recommendations: str | None
    lists: ListsSummary | None
    similar_items: dict[str, Any] | None
    gate: dict[str, Any]


class RunResult(Summary, total=False):
    """The result of `graem run`. A dry run, and one that failed, have no version."""

    outcome: str
    published: bool
    removed: list[str]
    out: str
    current: str | None
    workers: int
    exit_status: int


def metric_of(summary: Summary) -> Metric:
    """Return the metric of the fit's objective: RMSE for rating, and NDCG for ranking."""
    return METRICS[summary.get("objective", "rating")]


def held_out_scores(summary: Summary) -> dict[str, Score]:
    """Return a summary's held-out scores by kind of fit, such as "no_graph", skipping nulls."""
    metric = metric_of(summary)
    values = summary["held_out"]["ndcg" if metric == NDCG else "rmse"].items()
    scores = {name: Score(metric, value) for name, value in values if value is not None}
    if not summary.get("blend"):  # "model" then only repeats the last fit's score
        scores.pop("model", None)
    return scores


def held_out_score(summary: Summary) -> Score | None:
    """Return the final model's held-out score: that of the last kind of fit that was run."""
    scores = held_out_scores(summary)
    return next((scores[name] for name in ("model", *reversed(FITS)) if name in scores), None)
