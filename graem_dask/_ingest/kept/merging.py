"""Merges sorted pieces into one CSR matrix, block by block, with no shuffle.

A row's number is the rank of its id. New ids shift those numbers but keep their order, so a block
reads one range of each piece, and that range stays sorted.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from graem_dask._cluster.blocks import each, map_blocks, ranges
from graem_dask._cluster.refs import Ref
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.writing import global_offsets, write_blocks
from graem_dask._ingest.records import OPTIONAL_FIELDS, Axis, filled, make_records, record_type
from graem_dask._ingest.repeats import RepeatRule, Repeats, Selection, selected, without_repeats
from graem_dask._ingest.shuffle import BlockReport, outputs_for, value_statistics
from graem_dask._ingest.time_decay import TimeDecay
from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._kernels.ordering import renumbered_pairs
from graem_dask._store.arrays import Array, Checksums, StoredArray
from graem_dask._store.location import Location

Columns = dict[str, Array]  # by field. "pair" has the row in its high half and the column below


class PieceSide(NamedTuple):
    """A piece's CSR matrix along one axis, and tonight's numbers for its rows and columns."""

    arrays: dict[str, StoredArray]  # "indptr", "indices" and the fields
    rows: Indices
    columns: Indices


class MergeRule(NamedTuple):
    """Which of the pieces' rows count, and what becomes of them."""

    # Each parse's place in the order of the files, or -1 if it no longer counts. With None, all
    # count and the pieces are in that order, so that the rows' file numbers need not be read.
    ranks: Indices | None
    fields: list[str]  # those to give, besides the row and the column
    repeats: RepeatRule | None  # None keeps every row, in the files' order
    decay: TimeDecay | None
    only: Selection | None = None


class _Block(NamedTuple):
    arrays: list[Array]  # indptr from 0, the indices, the values and any optional fields
    report: BlockReport


@dataclass
class Merged:
    """A table of ratings or edges that is merged on the workers when it is needed."""

    runner: Runner
    pieces: dict[Axis, list[PieceSide]]
    bounds: dict[Axis, list[int]]
    rule: MergeRule

    @property
    def reports(self) -> list[BlockReport]:
        return self._by_row[1]

    def write_csr(
        self, runner: Runner, root: Location, name: str, axis: Axis
    ) -> list[Ref[Checksums]]:
        """Describe the tasks, one for each block, that write the table as CSR along `axis`."""
        blocks, reports = self._by_row if axis == "row" else self._merge(axis)
        entries, bounds = [report.entries for report in reports], self.bounds[axis]
        outputs = outputs_for(name, bounds, entries, reports[0].record_type)
        firsts = each(bounds), each([*accumulate(entries, initial=0)])
        return write_blocks(runner, root, outputs, _as_csr, each(blocks), *firsts)

    def release(self, runner: Runner) -> None:
        """Free the blocks on the workers. Their reports stay."""
        self._by_row[0].clear()

    @cached_property
    def _by_row(self) -> tuple[list[Ref[_Block]], list[BlockReport]]:
        return self._merge("row")

    def _merge(self, axis: Axis) -> tuple[list[Ref[_Block]], list[BlockReport]]:
        spans, runner = ranges(self.bounds[axis]), self.runner
        arguments: Any = each(spans), self.rule, axis == "row", *self.pieces[axis]
        blocks = map_blocks(runner, len(spans), _merge_block, *arguments)
        return blocks, runner.fetch(map_blocks(runner, len(spans), _report, each(blocks)), blocks)


def _merge_block(span: range, rule: MergeRule, with_statistics: bool, *pieces: PieceSide) -> _Block:
    """Return the rows in `span`, as a full ingest's shuffle would give them."""
    columns = _sorted_together([_read(piece, span, rule) for piece in pieces])
    count = len(pairs := columns["pair"])
    if rule.only:
        rows = selected(pairs >> 32, pairs.astype(np.int32), columns["value"], rule.only)
        columns = {name: values[rows] for name, values in columns.items()}
    unselected = count - len(columns["pair"])
    if rule.decay:
        columns["weight"] = rule.decay.applied(columns["weight"], columns["time"])
    repeats = Repeats()
    (repeated,) = (columns["pair"][1:] == columns["pair"][:-1]).nonzero()
    if rule.ranks is not None:
        _put_in_file_order(columns, repeated, rule.ranks)
    if len(repeated) and rule.repeats:
        columns, repeats = _without_repeats(columns, rule.repeats)
    fields = [name for name in rule.fields if name != "time" or not rule.repeats]
    pairs, kept = columns["pair"], [n for n in ("value", *OPTIONAL_FIELDS) if n in fields]
    indptr = pairs.searchsorted(np.arange(span.start, span.stop + 1, dtype=np.int64) << 32)
    statistics = None
    if with_statistics:
        statistics = value_statistics(columns["value"], columns.get("weight"))
    report = BlockReport(
        len(pairs), statistics, repeats, record_type("row", "column", *kept), unselected
    )
    return _Block([indptr, pairs.astype(np.int32), *(columns[name] for name in kept)], report)


def _read(piece: PieceSide, span: range, rule: MergeRule) -> Columns:
    """Read those of a piece's rows that still count and now lie in `span`."""
    low, high = piece.rows.searchsorted(np.array([span.start, span.stop], np.int32)).tolist()
    indptr = piece.arrays["indptr"].read(low, high + 1)
    first, stop = indptr[[0, -1]].tolist()
    columns = {"pair": np.empty(stop - first, np.int64)}
    indices = piece.arrays["indices"].read(first, stop)
    renumbered_pairs(indptr - first, indices, piece.rows[low:high], piece.columns, columns["pair"])
    for name in {*rule.fields, *(() if rule.ranks is None else ("file",))}:
        stored = piece.arrays.get(name)
        columns[name] = stored.read(first, stop) if stored else filled(name, stop - first)
    if rule.ranks is None or (is_live := (rule.ranks >= 0)[columns["file"]]).all():
        return columns
    return {name: values[is_live] for name, values in columns.items()}


def _sorted_together(parts: list[Columns]) -> Columns:
    """Merge parts that are each sorted by pair. Equal pairs stay in the order of the parts. The
    first is usually by far the largest, and only the others are sorted again."""
    largest, *others = parts
    if not others:
        return largest
    order = np.argsort(pairs := np.concatenate([part["pair"] for part in others]), kind="stable")
    places = largest["pair"].searchsorted(pairs[order], "right") + np.arange(len(order))
    is_old = np.ones(len(largest["pair"]) + len(places), bool)
    is_old[places], merged = False, {}
    for name in [*largest]:
        merged[name] = np.empty(len(is_old), largest[name].dtype)
        merged[name][is_old] = largest.pop(name)
        merged[name][places] = np.concatenate([part[name] for part in others])[order]
    return merged


def _put_in_file_order(columns: Columns, repeats: Offsets, ranks: Indices) -> None:
    """Sort each repeated pair's rows by their files, in place. `repeats` are the rows that have the
    same pair as the next."""
    pairs = columns["pair"]
    if (ranks[columns["file"][repeats]] > ranks[columns["file"][repeats + 1]]).any():
        is_repeated = np.zeros(len(pairs), bool)
        is_repeated[repeats] = is_repeated[repeats + 1] = True
        (rows,) = is_repeated.nonzero()
        ordered = rows[np.lexsort((ranks[columns["file"][rows]], pairs[rows]))]
        for values in columns.values():
            values[rows] = values[ordered]


def _without_repeats(columns: Columns, rule: RepeatRule) -> tuple[Columns, Repeats]:
    pairs = columns.pop("pair")
    columns.pop("file", None)
    records, repeats = without_repeats(make_records(row=pairs >> 32, column=pairs, **columns), rule)
    merged = {name: np.ascontiguousarray(records[name]) for name in columns if name != "time"}
    return merged | {"pair": records["row"].astype(np.int64) << 32 | records["column"]}, repeats


def _report(block: _Block) -> BlockReport:
    return block.report


def _as_csr(block: _Block, first_row: int, first_entry: int) -> list[Array]:
    return [global_offsets(block.arrays[0], first_row, first_entry), *block.arrays[1:]]
