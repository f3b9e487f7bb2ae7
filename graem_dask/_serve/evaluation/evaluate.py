"""A model's RMSE and MAE on a test table of ratings."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._serve.evaluation.user_sums import UserSums, user_groups
from graem_dask._serve.objectives import served_objective
from graem_dask._serve.overlap import Overlap
from graem_dask._serve.predictor import Predictor, start_predictors
from graem_dask._store.model import StoredModel
from graem_dask._tables.batches import read_part
from graem_dask._tables.kinds import RATINGS, Reading
from graem_dask._tables.messages import check_kinds, warn_of_left_out
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import Table, run_on_parts

# Groups of users, each with the fewest training ratings that a user in it has.
_GROUPS = {"cold": 0, "light": 1, "other": 11}


@dataclass
class _ErrorSums:
    """Prediction errors, summed over one part of a test table."""

    overlap: Overlap = field(default_factory=Overlap)
    squared: float = 0.0
    absolute: float = 0.0
    # The number of pairs, and their summed squared error, for each of _GROUPS.
    groups: NDArray[np.float64] = field(default_factory=lambda: np.zeros((2, len(_GROUPS))))
    by_user: UserSums = field(default_factory=UserSums)
    kinds: Counter[str] = field(default_factory=Counter)


def evaluate(
    runner: Runner,
    model: StoredModel,
    table: Table,
    reporter: Reporter,
    by_user: UserSums | None = None,
) -> dict[str, Any]:
    """Return the model's RMSE and MAE on a table, the counts of all pairs and of cold-start pairs,
    and the RMSE by users' activity. A ranking model gets only the counts.

    The squared errors are also added to `by_user`.
    """
    runner.check_visible(model.probe, table.files[-1])
    shared = table.reading, each(start_predictors(runner, model)), by_user is not None

    def evaluate_parts(parts: list[Part]) -> list[_ErrorSums]:
        tasks = map_blocks(runner, len(parts), _evaluate_part, each(parts), *shared)
        return runner.fetch_counting(tasks, lambda *done: reporter.progress("scoring", *done))

    with reporter.phase("evaluate"):
        results = run_on_parts(table, evaluate_parts, reporter)
    overlap = Overlap.total([part.overlap for part in results])
    if not (pairs := overlap.counts["pairs"]):
        of_kinds = " of a relevant kind" * bool(overlap.counts["kind"])
        raise InputError(f"{table.source} has no row with {table.reading.kind.contents}{of_kinds}")
    overlap.report(table.source, reporter, refuse_if_none_known=True)
    warn_of_left_out(table, overlap.counts, reporter)
    check_kinds(table, sum((part.kinds for part in results), Counter()), reporter)
    if by_user:
        by_user.sums += sum(part.by_user.sums for part in results)
    counts = {"pairs": pairs, "cold": overlap.counts["cold"]}
    if not served_objective(model).predicts_ratings:
        return {"rmse": None, "mae": None, **counts, "by_user": {}}
    return {
        "rmse": (sum(part.squared for part in results) / pairs) ** 0.5,
        "mae": sum(part.absolute for part in results) / pairs,
        **counts,
        "by_user": {
            name: {"pairs": int(count), "rmse": float(squared / count) ** 0.5 if count else None}
            for name, count, squared in zip(
                _GROUPS, *np.sum([part.groups for part in results], axis=0), strict=True
            )
        },
    }


def _evaluate_part(part: Part, reading: Reading, predictor: Predictor, by_user: bool) -> _ErrorSums:
    """Predict the ratings in one part of a table, and sum the errors. With `by_user`, also sum the
    squared errors by hashed groups of users, for standard errors."""
    sums = _ErrorSums()
    for batch in read_part(part, reading):
        batch = batch.usable(reading.kind)
        sums.kinds += batch.kind_counts
        users, items = sums.overlap.look_up(batch, predictor)
        if batch.numbers is None or reading.kind != RATINGS:
            continue
        errors = predictor.predict(users, items) - batch.numbers
        groups = np.digitize(predictor.users.rating_counts[users], [*_GROUPS.values()]) - 1
        sums.groups += [np.bincount(groups, by, len(_GROUPS)) for by in (None, errors**2)]
        if by_user:
            sums.by_user.add(user_groups(batch.first.ids)[batch.first.codes], errors**2)
        sums.squared += float(errors @ errors)
        sums.absolute += float(abs(errors).sum())
    return sums
