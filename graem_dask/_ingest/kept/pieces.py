"""Kept pieces as a staged table: their ids join tonight's as any batch's do."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._cluster.blocks import each, map_blocks, ranges
from graem_dask._cluster.refs import result_of
from graem_dask._cluster.runner import Runner
from graem_dask._ids.arrays import from_stored
from graem_dask._ingest.kept.index import Parse, Piece
from graem_dask._ingest.kept.merging import Merged, MergeRule, PieceSide
from graem_dask._ingest.nodes import CodeMap, Nodes
from graem_dask._ingest.records import OPTIONAL_FIELDS, Axis, record_type
from graem_dask._ingest.repeats import RepeatRule, Selection
from graem_dask._ingest.staging import StagedBatch, StagedTable
from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._store.arrays import StoredArray
from graem_dask._store.kept import FORMAT
from graem_dask._store.location import Location
from graem_dask._store.manifest import Group, open_group

_IDS_OF_A_SLICE, _ENTRIES_OF_A_SLICE = 2**20, 2**22
_ENTRIES_AT_ONCE = 2**23
_MOST_PIECES = 3
_SMALL_SHARE, _DEAD_SHARE = 0.25, 0.1  # of a table's rows, beyond which all its pieces are folded


class OpenPiece(NamedTuple):
    """A piece, with its ids cut into slices. Each is staged as a batch that has no records."""

    group: Group
    numbers: list[int]  # of its parses, in the order that their files had when it was written
    slices: list[StagedBatch]
    bounds: dict[Axis, list[int]]  # a graph has only rows

    def arrays(self, axis: Axis) -> dict[str, StoredArray]:
        names = {"indptr": "indptr", "indices": "indices"}
        names |= {field: f"{field}s" for field in ("value", *OPTIONAL_FIELDS)}
        paths = {key: f"{axis}/entries/{name}" for key, name in names.items()}
        return {key: self.group.array(path) for key, path in paths.items() if path in self.group}


@dataclass(frozen=True)
class KeptTable(StagedTable):
    """A table whose rows are in pieces. Its batches are their slices."""

    pieces: list[OpenPiece] = field(default_factory=list)
    parses: list[Parse] = field(default_factory=list)  # that count, in the order of their files


def to_fold(pieces: list[Piece], parses: list[Parse]) -> list[Piece]:
    """Return the pieces that should now become one, if any.

    The later ones are folded when they are many, and all when much of the table lies outside the
    first, or many rows no longer count. So a row is rewritten only a few times.
    """
    live = {parse.number for parse in parses}
    sizes = [sum(piece.entries.values()) for piece in pieces]
    dead = sum(n for piece in pieces for number, n in piece.entries.items() if number not in live)
    if dead > _DEAD_SHARE * sum(sizes):
        return pieces
    if len(pieces) <= _MOST_PIECES:
        return []
    return pieces if sum(sizes[1:]) > _SMALL_SHARE * sum(sizes) else pieces[1:]


def open_piece(
    runner: Runner, root: Location, piece: Piece, parses: list[Parse], scratch: Location
) -> OpenPiece:
    """Stage the ids of those of a piece's rows that belong to `parses`, with their counts."""
    group, live = open_group(root / piece.name, FORMAT), {parse.number for parse in parses}
    sizes: dict[Axis, int] = group.attributes["nodes"]
    count, is_live = -(-max(sizes.values()) // _IDS_OF_A_SLICE), None
    if not live.issuperset(piece.entries):
        is_live = _ranks(parses, max(piece.entries)) >= 0
        count = max(count, -(-sum(piece.entries.values()) // _ENTRIES_OF_A_SLICE))
    bounds = {axis: [size * n // count for n in range(count + 1)] for axis, size in sizes.items()}
    spans = [
        dict(zip(bounds, cut, strict=True))
        for cut in zip(*map(ranges, bounds.values()), strict=True)
    ]
    folders = [scratch / f"{piece.name}-{number}" for number in range(count)]
    opened = OpenPiece(group, [*piece.entries], [], bounds)
    slices = map_blocks(runner, count, _stage_slice, opened, each(spans), is_live, each(folders))
    return opened._replace(slices=runner.fetch(slices))


def merge(
    runner: Runner,
    tables: list[KeptTable],
    nodes: list[Nodes],  # of the rows, and of the columns
    bounds: dict[Axis, list[int]],
    rule: RepeatRule | None,
    only: Selection | None = None,
    with_files: bool = False,
) -> Merged:
    """Describe the merging of the tables' pieces into one matrix over these nodes."""
    parses = [parse for table in tables for parse in table.parses]
    sides: dict[Axis, list[PieceSide]] = {"row": [], "column": []}
    numbers = []
    for piece in (piece for table in tables for piece in table.pieces):
        maps = [
            _describe_map(runner, piece, a, n) for a, n in zip(piece.bounds, nodes, strict=False)
        ]
        for axis, (rows, columns) in zip(piece.bounds, ((0, -1), (-1, 0)), strict=False):
            sides[axis].append(PieceSide(piece.arrays(axis), maps[rows], maps[columns]))
        numbers += piece.numbers
    fields = {"value", *(name for parse in parses for name in parse.fields)} - {"row", "column"}
    kept = sorted(fields | ({"file"} if with_files else set()))
    is_in_order = numbers == [parse.number for parse in parses if parse.entries]
    ranks = None if is_in_order else _ranks(parses, max(numbers))
    return Merged(runner, sides, bounds, MergeRule(ranks, kept, rule, tables[0].decay, only))


def _ranks(parses: list[Parse], highest: int) -> Indices:
    """Return the place of each parse by its number, and -1 for the other numbers."""
    numbers = [parse.number for parse in parses]
    ranks = np.full(max(highest, *numbers, 0) + 1, -1, np.int32)
    ranks[numbers] = np.arange(len(numbers))
    return ranks


def _describe_map(runner: Runner, piece: OpenPiece, axis: Axis, nodes: Nodes) -> Indices:
    """Start a task for the node of each of a piece's ids, and return it as a task's argument."""
    codes, sizes = [nodes.codes[part.folder] for part in piece.slices], np.diff(piece.bounds[axis])
    parts = map_blocks(runner, len(codes), _slice_map, each(codes), each(sizes.tolist()))
    runner.start([whole := runner.task(_ascending, result_of(parts), home=0)])
    return result_of(whole)


def _slice_map(codes: CodeMap, size: int) -> Indices:
    return np.pad(nodes := codes.nodes(), (0, size - len(nodes)))


def _ascending(parts: list[Indices]) -> Indices:
    """Join the parts of a map from a piece's ids to nodes, keeping it ascending. An id that is gone
    gets the node before it, which is harmless since it has no rows left."""
    return np.maximum.accumulate(np.concatenate(parts))


def _stage_slice(
    piece: OpenPiece, spans: dict[Axis, range], is_live: NDArray[np.bool_] | None, folder: Location
) -> StagedBatch:
    """Write the dictionaries of a range of a piece's ids on each axis."""
    counts = {axis: _counts(piece.arrays(axis), span, is_live) for axis, span in spans.items()}
    batch = StagedBatch(folder, len(spans) == 1, record_type(), int(counts["row"].sum()), {})
    for axis, span in spans.items():
        ids = from_stored(piece.group.array(f"{axis}/ids").take(span))
        batch.write_dictionary(axis, ids, counts[axis])
    return batch


def _counts(
    arrays: dict[str, StoredArray], span: range, is_live: NDArray[np.bool_] | None
) -> Offsets:
    """Count the entries in each of these rows whose file `is_live`; with None, all."""
    indptr = arrays["indptr"].read(span.start, span.stop + 1)
    counts = np.diff(indptr)
    if is_live is not None:
        for first in range(indptr[0], indptr[-1], _ENTRIES_AT_ONCE):
            files = arrays["file"].read(first, min(first + _ENTRIES_AT_ONCE, indptr[-1]))
            counts -= np.diff((first + np.flatnonzero(~is_live.take(files))).searchsorted(indptr))
    return counts
