"""Reads a table whole, in one task, for those that are too small to need a shuffle."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from graem_dask._ids.arrays import joined
from graem_dask._kernels.jit import Vector
from graem_dask._progress import Reporter
from graem_dask._tables.batches import Batch, read_part
from graem_dask._tables.events import events_and_dislikes
from graem_dask._tables.messages import check_kinds, warn_of_left_out
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import Table, run_on_parts
from graem_dask._timeline import Seconds


class WholeTable(NamedTuple):
    """A table in memory: (user, item) or (source, target) ids, with their numeric columns.

    A numeric column that the file lacks is filled with ones.
    """

    first: pa.Array
    second: pa.Array
    numbers: Vector
    times: Seconds
    weights: Vector

    def where(self, rows: NDArray[np.bool_]) -> "WholeTable":
        ids = (ids.filter(rows) for ids in self[:2])
        return WholeTable._make([*ids, *(np.asarray(numbers)[rows] for numbers in self[2:])])

    def without_dislikes(self) -> tuple["WholeTable", "WholeTable"]:
        """Split a table of events into those that count, and the rows of disliked pairs."""
        masks = self.numbers > 0, self.numbers < 0
        if masks[1].any():
            users, items = (pc.dictionary_encode(ids).indices.to_numpy() for ids in self[:2])
            masks = events_and_dislikes(users, items, self.numbers)
        return self.where(masks[0]), self.where(masks[1])


def read_whole(
    table: Table, reporter: Reporter, choose: Callable[[Batch], Batch] = lambda batch: batch
) -> WholeTable:
    """Read a table's usable rows into memory, in file order, and warn of those that are dropped.

    `choose` can filter each batch as it is read. Among events, dislikes have negative numbers.
    """

    def read(parts: list[Part]) -> list[Batch]:
        batches = (batch for part in parts for batch in read_part(part, table.reading))
        return [choose(batch.usable(table.reading.kind, with_dislikes=True)) for batch in batches]

    batches = run_on_parts(table, read, reporter)
    reporter.warn(*(warning for batch in batches for warning in batch.warnings))
    warn_of_left_out(table, sum((b.left_out for b in batches), Counter()), reporter)
    check_kinds(table, sum((b.kind_counts for b in batches), Counter()), reporter)

    def numbers(field: str) -> np.ndarray:
        """Concatenate one numeric field of all the batches, with ones where it is absent."""
        given = ((getattr(batch, field), len(batch.first.codes)) for batch in batches)
        arrays = (np.ones(count) if values is None else values for values, count in given)
        return np.concatenate([[], *arrays])

    first = joined([batch.first.values() for batch in batches])
    second = joined([batch.second.values() for batch in batches])
    return WholeTable(
        first, second, numbers("numbers").astype(np.float32), numbers("times"), numbers("weights")
    )
