"""Counts how many of a table's ids the model knows, to catch misspelt ids and swapped columns."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN
from graem_dask._kernels.jit import Indices
from graem_dask._progress import Reporter
from graem_dask._serve.predictor import Predictor
from graem_dask._sides import SIDES
from graem_dask._tables.batches import Batch
from graem_dask._tables.messages import FEW_SHARED, listed
from graem_dask._tables.sources import Source

_ENOUGH_PAIRS = 20  # to suspect swapped columns
_REMEDY = "--user-column and --item-column say which is which"


@dataclass
class Overlap:
    """Running counts of a table's pairs: all of them, those with a known user or item, and the
    cold-start ones, whose user or item is unknown."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # unknown ids beside known ones
    warnings: list[str] = field(default_factory=list)

    @staticmethod
    def total(parts: list["Overlap"]) -> "Overlap":
        """Merge the counts, examples and warnings of a table's parts."""
        return Overlap(
            sum((part.counts for part in parts), Counter()),
            {side: ids for part in parts for side, ids in part.examples.items()},
            [warning for part in parts for warning in part.warnings],
        )

    def look_up(self, batch: Batch, predictor: Predictor) -> tuple[Indices, Indices]:
        """Return the model's rows for the batch's users and items, with UNKNOWN for ids that it
        lacks. Also count the cold-start pairs, and how many there would be with the two columns
        swapped."""
        sides, columns = (predictor.users, predictor.items), (batch.first, batch.second)
        users = predictor.users.ids.rows_of(batch.first)
        items = predictor.items.ids.rows_of(batch.second)
        for side, nodes, column, rows in zip(SIDES, sides, columns, (users, items), strict=True):
            self.counts[side] += int((rows != UNKNOWN).sum())
            if len(unknown := column.codes[(rows == UNKNOWN) & (column.codes != UNKNOWN)]):
                examples = listed(column.ids.take(np.unique(unknown[:100])[:3]))
                self.examples[side] = (
                    f" It has ids like {examples}, and the model has {listed(nodes.examples)}."
                )
        cold = swapped = int((np.minimum(users, items) == UNKNOWN).sum())
        if cold:
            swapped_users = predictor.users.ids.rows_of(batch.second)
            swapped_items = predictor.items.ids.rows_of(batch.first)
            swapped = int((np.minimum(swapped_users, swapped_items) == UNKNOWN).sum())
        self.counts.update(batch.left_out, pairs=len(users), cold=cold, cold_if_swapped=swapped)
        self.warnings += batch.warnings
        return users, items

    def report(
        self,
        source: Source | str,
        reporter: Reporter,
        remedy: str = _REMEDY,
        refuse_if_none_known: bool = False,
    ) -> None:
        """Warn if the model knows few of the table's users or items, or would know many more with
        the columns swapped. With `refuse_if_none_known`, raise an InputError if it knows no id at
        all."""
        counts, pairs = self.counts, self.counts["pairs"]
        findings = [
            f"{source}: the model knows the {side} of {counts[side]:,} of its {pairs:,} rows."
            f"{self.examples.get(side, '')} Check the columns, and that ids are spelt alike"
            for side in SIDES
            if counts[side] < FEW_SHARED * pairs
        ]
        gain = counts["cold"] - counts["cold_if_swapped"]
        if gain > FEW_SHARED * pairs and (findings or pairs >= _ENOUGH_PAIRS):
            findings.append(
                f"{source}: {gain:,} more of its {pairs:,} pairs would be known with users and "
                f"items swapped.{''.join(self.examples.values())} {remedy}"
            )
        if refuse_if_none_known and not any(counts[side] for side in SIDES):
            raise InputError("\n".join(findings))
        reporter.warn(*findings, *self.warnings)
