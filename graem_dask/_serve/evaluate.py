"""A model's error on a table of ratings."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from graem_dask._cluster.blocks import Each, PerWorker, map_blocks
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._events import Reporter
from graem_dask._ingest.accounts import FEW_SHARED, listed, warn_of_left_out
from graem_dask._ingest.columns import RATINGS
from graem_dask._ingest.ids import UNKNOWN
from graem_dask._ingest.parts import Part
from graem_dask._ingest.reader import Table, over_parts, read_part
from graem_dask._serve.predictor import Predictor
from graem_dask._settings import SIDES
from graem_dask._store.model import StoredModel


@dataclass
class _Tally:
    counts: Counter[str] = field(default_factory=Counter)
    squared: float = 0.0
    absolute: float = 0.0
    strangers: dict[str, str] = field(default_factory=dict)  # unknown ids beside known ones
    warnings: list[str] = field(default_factory=list)


def evaluate(
    runner: Runner, model: StoredModel, table: Table, reporter: Reporter
) -> dict[str, Any]:
    runner.check_visible(model.group.root, table.files[-1])
    predictors = Each(PerWorker.calling(runner, Predictor.load, model))

    def tally(parts: list[Part]) -> list[_Tally]:
        tasks = map_blocks(runner, len(parts), _tally_part, Each(parts), predictors)
        return runner.fetch_counting(tasks, lambda *done: reporter.progress("scoring", *done))

    with reporter.phase("evaluate"):
        tallies = over_parts(table, tally, reporter)
    counts = sum((part.counts for part in tallies), Counter[str]())
    if not (pairs := counts["pairs"]):
        raise InputError(f"{table.source} has no row with a user, an item and a rating")
    warn_of_left_out(str(table.source), counts, reporter)
    strangers = {side: ids for part in tallies for side, ids in part.strangers.items()}
    findings = [
        f"{table.source}: the model knows the {side} of {counts[side]:,} of its {pairs:,} rows. "
        f"{strangers[side]}; check the columns, and that ids are spelt alike"
        for side in SIDES
        if counts[side] < FEW_SHARED * pairs
    ]
    if not any(counts[side] for side in SIDES):
        raise InputError(findings[0])
    reporter.warn(*findings, *(warning for part in tallies for warning in part.warnings))
    return {
        "rmse": (sum(part.squared for part in tallies) / pairs) ** 0.5,
        "mae": sum(part.absolute for part in tallies) / pairs,
        "pairs": pairs,
        "cold": counts["cold"],
    }


def _tally_part(part: Part, predictor: Predictor) -> _Tally:
    tally = _Tally()
    for batch in read_part(part, RATINGS):
        assert batch.numbers is not None
        tally.warnings += batch.warnings
        whole = batch.is_complete()
        rows = []
        sides = zip(
            SIDES, (predictor.users, predictor.items), (batch.first, batch.second), strict=True
        )
        for side, nodes, column in sides:
            rows.append(nodes.rows_of(column)[whole])
            unknown = column.codes[whole][rows[-1] == UNKNOWN]
            tally.counts[side] += len(rows[-1]) - len(unknown)
            if len(unknown):
                examples = listed(column.ids.take(np.unique(unknown[:100])[:3]))
                tally.strangers[side] = (
                    f"It has ids like {examples}, and the model has {listed(nodes.ids[:3])}"
                )
        errors = predictor.predict(*rows) - batch.numbers[whole]
        tally.squared += float(errors @ errors)
        tally.absolute += float(abs(errors).sum())
        cold = int((np.minimum(*rows) == UNKNOWN).sum())
        tally.counts.update(pairs=len(errors), cold=cold, incomplete=len(whole) - len(errors))
    return tally
