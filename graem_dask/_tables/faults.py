"""Bad rows: refused by file and line, or under `--on-bad-rows skip` marked and counted."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from graem_dask._errors import InputError
from graem_dask._tables.parts import Place


def refuse_or_warn(finding: str, skip: bool, warnings: list[str]) -> None:
    """Raise an InputError about a bad row; or, if `skip`, add a warning unless there is one."""
    if not skip:
        raise InputError(f"{finding}; mend the row, or give --on-bad-rows skip")
    if not warnings:
        warnings.append(f"skipping bad rows, such as {finding}")


@dataclass
class Faults:
    """Collects a batch's bad rows. The first raises an InputError, unless `skip` is set."""

    place: Place
    skip: bool = False
    rows: NDArray[np.bool_] | None = None  # a mask of the bad rows; None if there is none
    warnings: list[str] = field(default_factory=list)

    def add(self, bad: NDArray[np.bool_], cause: Callable[[int], str]) -> None:
        """Record the rows in the mask `bad`, or raise if bad rows are not skipped.

        `cause(row)` says what is wrong with a row; only the batch's first bad row is described.
        """
        if bad.any():
            if self.rows is None:
                row = int(bad.argmax())
                refuse_or_warn(f"{self.place(row)}: {cause(row)}", self.skip, self.warnings)
            self.rows = bad if self.rows is None else self.rows | bad
