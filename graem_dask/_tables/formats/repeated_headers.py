"""Files that were joined, as by `cat`, repeat their header among the rows."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from graem_dask._tables.numbers import is_number
from graem_dask._tables.parts import RawBatch


def without_headers(batch: RawBatch, names: dict[str, str]) -> RawBatch:
    """Drop the rows that repeat the header, and warn of one that repeats it in another order.

    `names` holds the header's name for each role.
    """
    words = [role for role, name in names.items() if name and not is_number(name)]
    if not words or len(names) < 2:
        return batch
    # The last column is usually numeric, so its short fields are the quickest to search.
    column, header = batch.columns[words[-1]], [*names.values()]
    spellings = pa.array([*header, *(f" {name}" for name in header)])
    if not len(rows := pc.indices_nonzero(pc.is_in(column, spellings))):
        return batch
    found = zip(*(batch.columns[role].take(rows).to_pylist() for role in names), strict=True)
    repeats, doubts = [], list[str]()
    for row, fields in zip(rows.to_pylist(), found, strict=True):
        if (line := [field.strip() for field in fields]) == header:
            repeats.append(row)
        elif not doubts and sorted(line) == sorted(header):
            doubts.append(
                f"{batch.place(row)} looks like a header with its columns in another order; if it "
                "is, give the rows below it a file of their own"
            )
    kept, warned = np.delete(np.arange(len(column)), repeats), [*batch.warnings, *doubts]
    return replace(batch, warnings=warned).at_rows(kept, "repeated_header", len(repeats))
