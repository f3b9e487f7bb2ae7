"""Each user's own candidate items, from a table of users and items."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._cluster.blocks import ByPlace, Place, each, map_blocks
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN, joined, positions_in
from graem_dask._kernels.jit import NO_VECTOR, Indices, Offsets
from graem_dask._kernels.sparse import SparseRows
from graem_dask._progress import Reporter
from graem_dask._serve.lists.catalogue import Catalogue
from graem_dask._serve.lists.rules import NOTHING_LEFT, none_known, some_unknown
from graem_dask._tables.batches import Batch, read_part
from graem_dask._tables.kinds import Reading
from graem_dask._tables.messages import warn_of_left_out
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import Table, run_on_parts


class Candidates(NamedTuple):
    users: pa.Array  # in the order of the file
    indptr: Offsets
    items: Indices  # rows of the model, which may repeat
    warnings: Sequence[str]
    left_out: Counter[str]

    def of_users(self, ids: pa.Array, items: int) -> sp.csr_array:
        """Return the rows of these users, who must all have one, with a column for every item."""
        values = np.broadcast_to(np.float32(1), len(self.items))
        rows = SparseRows.of(self.indptr, self.items, values)
        return rows.some(positions_in(ids, self.users)).as_scipy(items)


class _Runs(NamedTuple):
    """A batch of the table, as runs of adjacent rows that have one user."""

    users: pa.Array
    codes: Indices  # each run's position in `users`
    lengths: Offsets
    items: Indices
    item_ids: pa.Array  # distinct
    warnings: Sequence[str]
    left_out: Counter[str]

    @staticmethod
    def of(batch: Batch, catalogue: Catalogue) -> "_Runs":
        users, items = batch.first, catalogue.predictor.items.ids.rows_of(batch.second)
        is_first = np.ones(len(items), bool)
        np.not_equal(users.codes[1:], users.codes[:-1], out=is_first[1:])
        starts = np.flatnonzero(is_first)
        lengths = np.diff(starts, append=len(items))
        if (is_known := items != UNKNOWN).sum() < len(items):
            items, lengths = items[is_known], np.add.reduceat(is_known, starts, dtype=np.int64)
        runs = users.ids, users.codes[starts], lengths, items
        return _Runs(*runs, batch.second.ids, batch.warnings, batch.left_out)


def read_candidates(
    runner: Runner, table: Table, catalogues: ByPlace[Catalogue], reporter: Reporter
) -> Ref[Candidates]:
    """Read the table on the workers, and keep it on the first. Unknown items are left out with a
    warning, or raise an InputError if all are unknown."""

    def read(parts: list[Part]) -> Ref[Candidates]:
        runs = map_blocks(runner, len(parts), _read, each(parts), table.reading, each(catalogues))
        whole = runner.task(_merged, result_of(runs), result_of(catalogues.at(Place(0))), home=0)
        warnings, left_out = runner.fetch_one(
            runner.task(_notes, result_of(whole), home=0), [whole]
        )
        reporter.warn(*warnings)
        warn_of_left_out(table, left_out, reporter)
        return whole

    return run_on_parts(table, read, reporter)


def _read(part: Part, reading: Reading, catalogue: Catalogue) -> list[_Runs]:
    return [_Runs.of(batch.usable(reading.kind), catalogue) for batch in read_part(part, reading)]


def _merged(parts: list[list[_Runs]], catalogue: Catalogue) -> Candidates:
    batches, predictor = [runs for part in parts for runs in part], catalogue.predictor
    warnings = [warning for runs in batches for warning in runs.warnings]
    named, examples = pc.unique(joined([r.item_ids for r in batches])), predictor.items.examples
    unknown = named.filter(predictor.items.ids.find(named) == UNKNOWN)
    if len(unknown) == len(named):
        raise InputError(f"{NOTHING_LEFT}: {none_known(named, 'candidates', examples)}")
    if len(unknown):
        warnings.append(some_unknown(unknown, len(named), "candidate items", examples))
    ids = pc.dictionary_encode(predictor.users.normalise_ids(joined([r.users for r in batches])))
    firsts = np.cumsum([0, *(len(runs.users) for runs in batches)])
    codes = np.concatenate([r.codes + first for r, first in zip(batches, firsts, strict=False)])
    users = ids.indices.to_numpy()[codes]
    lengths = np.concatenate([runs.lengths for runs in batches])
    items = np.concatenate([runs.items for runs in batches])
    if (users[1:] < users[:-1]).any():
        runs = SparseRows.of(np.append(0, np.cumsum(lengths)), items, NO_VECTOR)
        items = items[runs.some(np.argsort(users)).entries()]
    has_row = np.bincount(users, minlength=len(ids.dictionary)) > 0
    totals = np.bincount(users, lengths, len(has_row))[has_row].astype(np.int64)
    left_out = sum((runs.left_out for runs in batches), Counter[str]())
    indptr = np.append(0, np.cumsum(totals))
    return Candidates(ids.dictionary.filter(has_row), indptr, items, warnings, left_out)


def _notes(candidates: Candidates) -> tuple[Sequence[str], Counter[str]]:
    return candidates.warnings, candidates.left_out
