"""Evaluates a model, perhaps beside another, with a standard error on their difference."""

from typing import Any

from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._serve.evaluation.evaluate import evaluate
from graem_dask._serve.evaluation.ranking_quality import ranking_quality
from graem_dask._serve.evaluation.user_sums import UserSums
from graem_dask._serve.objectives import served_objective
from graem_dask._store.model import StoredModel
from graem_dask._tables.reader import Table

_FALLBACK_K = 10


def evaluate_and_compare(
    runner: Runner,
    model: StoredModel,
    table: Table,
    k: int | None,
    relevant: float | None,
    reporter: Reporter,
    against: StoredModel | None = None,
    include_seen: bool = False,
) -> dict[str, Any]:
    """Return a model's metrics on a test table: its errors, and its ranking metrics if it is a
    ranking model or if `k`, `relevant` or `include_seen` is given.

    With `against`, also return that model's metrics, and the paired differences in RMSE and NDCG
    (`model` minus `against`) with their standard errors.
    """
    if against and against.objective != model.objective:
        raise InputError(
            f"version {against.version} is for {against.objective}, and {model.version} for "
            f"{model.objective}; evaluate each alone, with -k"
        )
    k = k or served_objective(model).default_k

    def measure(version: StoredModel) -> tuple[dict[str, Any], UserSums, UserSums]:
        """Return one model's metrics, and its squared errors and NDCGs by groups of users."""
        errors, ndcgs = UserSums(), UserSums()
        metrics = evaluate(runner, version, table, reporter, errors if against else None)
        metrics["version"] = version.version
        if k or relevant is not None or include_seen:
            metrics["ranking"] = ranking_quality(
                runner, version, table, k or _FALLBACK_K, relevant, reporter, ndcgs, include_seen
            )
        return metrics, errors, ndcgs

    result, errors, ndcgs = measure(model)
    lists = result.get("ranking", {})
    if lists.get("trending") and lists["ndcg"] < lists["trending"]["ndcg"]:
        reporter.warn(
            f"the lists reach NDCG {lists['ndcg']:.4f}, and a list of the trending items "
            f"{lists['trending']['ndcg']:.4f}, so here they do not beat that"
        )
    if against is None:
        return result
    other, other_errors, other_ndcgs = measure(against)
    differences = {}
    if result["rmse"] is not None:
        differences["rmse"] = errors.less(other_errors, power=0.5)
    if "ranking" in result:
        differences["ndcg"] = ndcgs.less(other_ndcgs)
    return result | {"against": other, "differences": differences}
