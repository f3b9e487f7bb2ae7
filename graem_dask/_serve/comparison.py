"""Evaluates a model, perhaps beside another, with a standard error on their difference."""

from typing import Any

from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._serve.evaluate import evaluate
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.ranking_quality import ranking_quality
from graem_dask._serve.user_sums import UserSums
from graem_dask._store.model import StoredModel
from graem_dask._tables.reader import Table

_USUAL_K = 10


def assess(
    runner: Runner,
    model: StoredModel,
    table: Table,
    k: int | None,
    relevant: float | None,
    reporter: Reporter,
    against: StoredModel | None = None,
) -> dict[str, Any]:
    """A difference is `model`'s figure less that of `against`."""
    if against and against.objective != model.objective:
        raise InputError(
            f"version {against.version} is for {against.objective}, and {model.version} for "
            f"{model.objective}; evaluate each alone, with -k"
        )
    k = k or served_objective(model).usual_k

    def measured(
        own: StoredModel, least: float | None
    ) -> tuple[dict[str, Any], UserSums, UserSums]:
        errors, lists = UserSums(), UserSums()
        found = evaluate(runner, own, table, reporter, errors if against else None)
        found["version"] = own.version
        if k or least is not None:
            found["ranking"] = ranking_quality(
                runner, own, table, k or _USUAL_K, least, reporter, lists
            )
        return found, errors, lists

    result, errors, lists = measured(model, relevant)
    if against is None:
        return result
    other, other_errors, other_lists = measured(against, relevant)
    differences = {}
    if result["rmse"] is not None:
        differences["rmse"] = errors.less(other_errors, power=0.5)
    if "ranking" in result:
        differences["ndcg"] = lists.less(other_lists)
    return result | {"against": other, "differences": differences}
