"""Incremental ingest: parses only the new files, and merges them into earlier nights' rows."""

import time
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

from graem_dask._cluster.outboxes import Disk
from graem_dask._cluster.writing import merged
from graem_dask._errors import DamagedStoreError, InputError
from graem_dask._ingest.inputs import Inputs, side_of
from graem_dask._ingest.kept.index import Index, Kept, Options, Parse, Piece, cause_of, key_of
from graem_dask._ingest.kept.pieces import KeptTable, merge, open_piece, to_fold
from graem_dask._ingest.nodes import Nodes, collect_nodes
from graem_dask._ingest.pipeline import Ingest
from graem_dask._ingest.records import Axis
from graem_dask._ingest.repeats import RepeatRule, Selection
from graem_dask._ingest.shuffle import Sorted
from graem_dask._ingest.staging import StagedPart, StagedTable
from graem_dask._ingest.times import DAY, TimeOptions
from graem_dask._store.dataset import Dataset
from graem_dask._store.kept import FORMAT
from graem_dask._store.location import Location
from graem_dask._store.manifest import digest, write_group
from graem_dask._tables.reader import Table, replanned, run_on_table


class _ReadTogetherError(Exception):
    """One file has shown how all must be read, so none can be kept apart from the others."""


def ingest_with_kept(plain: Ingest, inputs: Inputs, kept: Kept) -> Dataset:
    """Give the data set that `plain` would, reading only the files that `kept` does not have, and
    keep those too. If what is kept turns out to be damaged, everything is read."""
    tidy = partial(kept.folder.remove_unused, plain.run_scratch.name, plain.reporter)
    try:
        dataset = _ingest_or_read_all(plain, inputs, kept)
    except InputError:  # after any other failure, storage may not answer, and the next run tidies
        tidy()
        raise
    tidy()
    return dataset


def _ingest_or_read_all(plain: Ingest, inputs: Inputs, kept: Kept) -> Dataset:
    reporter = plain.reporter
    if kept.damage:
        reporter.warn(f"reading all the input, since {kept.damage}")
    elif not kept.index.parses:
        reporter.note("Reading all the input, since this is the first run with these settings.")
    try:
        return KeptIngest(**vars(plain), kept=kept).run(inputs)
    except DamagedStoreError as error:
        if not kept.index.pieces:
            raise
        return _ingest_or_read_all(plain, inputs, replace(kept.emptied(), damage=cause_of(error)))
    except _ReadTogetherError:
        reporter.note(
            "Reading all the input, since files that use backslashes as escapes cannot be "
            "ingested incrementally."
        )
        kept.folder.remove(reporter)
        ratings = replanned(inputs.tables["ratings"])
        return plain.run(replace(inputs, tables=inputs.tables | {"ratings": ratings}))


def last_run_if_unchanged(kept: Kept, inputs: Inputs) -> dict[str, Any] | None:
    """Return the last ingest's `data_digest`, `inputs` and `warnings`, if it read these very files
    in this way."""
    last = kept.index.last_run
    return last if last.get("stamps") == digest(inputs.stamps()) else None


@dataclass(frozen=True, kw_only=True)
class KeptIngest(Ingest):
    kept: Kept
    # Tonight's index, which has only what tonight's inputs use. A key's last parse counts.
    _index: Index = field(default_factory=lambda: Index(""))
    _files: dict[str, Location] = field(default_factory=dict)  # of the ratings, by key
    _keys: dict[str, str] = field(default_factory=dict)  # of the other tables, by name
    _read: set[tuple[str, str]] = field(default_factory=set)  # the tables and keys that were parsed

    def run(self, inputs: Inputs) -> Dataset:
        """Build the data set, and then commit the new index and pieces."""
        old, new, folder = self.kept.index, self._index, self.kept.folder
        ratings = inputs.tables["ratings"]
        new.flags, new.next_number = old.flags, old.next_number
        new.mode = [ratings.reading.kind.name, inputs.keeps_times]
        self._files.update({key_of(file): file for file in ratings.files})
        for name, table in inputs.tables.items():
            self._keys[name] = digest([[*map(key_of, table.files)], inputs.seed])
        warnings: list[str] = []
        with self.reporter.copying_warnings(warnings):
            dataset = super().run(inputs)
        with self.reporter.phase("ingest"):
            new.plans = dict(zip(self._files, ratings.plans, strict=True))
            parses = (parse for some in new.parses["ratings"].values() for parse in some)
            times = [bins.latest[-1] for p in parses for bins in p.found.times if len(bins.latest)]
            if max(times, default=0) <= time.time() + DAY:  # or the same files will read otherwise
                new.last_run = {
                    "stamps": digest(inputs.stamps()),
                    "data_digest": dataset.group.digest(),
                    "inputs": dataset.summary()["inputs"],
                    "warnings": warnings,
                }
            new.write(folder.root / (name := folder.new_group(self.run_scratch.name)))
            pieces = [piece.name for some in new.pieces.values() for piece in some]
            folder.commit(self.kept.pointer, [name, *pieces])
        return dataset

    def _parse(
        self, name: str, table: Table, times: TimeOptions, as_text: list[Axis]
    ) -> list[StagedPart]:
        """Return what each file of ratings gives with these options, parsing only where that is not
        known."""
        if name != "ratings":
            return super()._parse(name, table, times, as_text)
        self.reporter.warn(*table.doubts)
        options = Options(times.since, as_text)
        unknown = [key for key in self._files if not self._recall(name, key, options)]
        self._parse_files(table, unknown, times, options)
        return [self._index.parses[name][key][-1].found for key in self._files]

    def _stage(self, inputs: Inputs, name: str, since: float | None = None) -> StagedTable:
        """Recall a graph or features as a whole, if none of their files has changed."""
        if name == "ratings":
            return super()._stage(inputs, name, since)
        table, key = inputs.tables[name], self._keys[name]
        if not self._recall(name, key, Options(None, inputs.text_axes(name))):
            self._parse_whole(inputs, name)
        parse = self._index.parses[name][key][-1]
        self.reporter.warn(*parse.found.warnings)
        rows, spelling = parse.found.rows.copy(), parse.found.spelling
        return StagedTable(table, [], rows, parse.facts, spelling=spelling)

    def _stage_all(self, inputs: Inputs, disk: Disk) -> dict[str, StagedTable]:
        """Stage every table, put the new rows into pieces, and return the tables as pieces."""
        staged = super()._stage_all(inputs, disk)
        text_sides = {
            side_of(name, axis)
            for name in staged
            for parse in self._counting(name).values()
            for axis in parse.text_axes
        }
        tables: dict[str, StagedTable] = {}
        for name, table in staged.items():
            axes: list[Axis] = ["row", "column"] if name == "ratings" else ["row"]
            is_text = {axis: side_of(name, axis) in text_sides for axis in axes}
            pieces = self._pieces(inputs, name, table, is_text, disk)
            read = sum(of == name for of, _ in self._read)
            files_read = read if name == "ratings" else read * len(table.table.files)
            parses = [*self._counting(name).values()]
            tables[name] = replace(self._opened(table, pieces, parses), files_read=files_read)
        return tables

    def _shuffle(
        self,
        tables: list[StagedTable],
        name: str,
        nodes: list[Nodes],
        bounds: dict[Axis, list[int]],
        rule: RepeatRule | None,
        disk: Disk,
        only: Selection | None = None,
    ) -> Sorted:
        """Merge the tables' pieces, if they have any."""
        kept = [table for table in tables if isinstance(table, KeptTable) and table.pieces]
        if not kept:
            return super()._shuffle(tables, name, nodes, bounds, rule, disk, only)
        self.reporter.progress(f"merging {name}")
        return merge(self.runner, kept, nodes, bounds, rule, only)

    def _discard(self, name: str) -> None:
        """Keep the first parse's batches, since most files give the same rows in the second."""

    def _recall(self, name: str, key: str, options: Options) -> bool:
        """Look for a parse that holds for these options, and make it the one that counts."""
        tonight = self._index.parses.setdefault(name, {}).setdefault(key, [])
        is_alike = self.kept.index.mode == self._index.mode
        earlier = self.kept.index.parses.get(name, {}).get(key, []) if is_alike else []
        whole = next((p.found for p in tonight if p.options.since is None), None)
        for parse in (*tonight[::-1], *earlier[::-1]):
            if parse.holds_for(options, whole) if whole else parse.options == options:
                tonight[:] = [*(other for other in tonight if other is not parse), parse]
                return True
        return False

    def _note(self, name: str, key: str, options: Options, found: StagedPart) -> Parse:
        """Record a new parse as the one that counts."""
        parse, index = Parse.of(options, found, self._index.next_number), self._index
        index.next_number += 1
        others = [other for other in index.parses[name][key] if other.options != options]
        index.parses[name][key] = [*others, parse]
        self._read.add((name, key))
        return parse

    def _parse_files(
        self, table: Table, keys: list[str], times: TimeOptions, options: Options
    ) -> None:
        """Parse these files of ratings, and record a parse for each."""

        def stage(some: Table) -> list[StagedPart]:
            if some.reading.escapes:
                raise _ReadTogetherError
            parts = iter(self._stage_parts("ratings", some, times, options.as_text))
            return [StagedPart.joined([next(parts) for _ in plan.parts]) for plan in some.plans]

        if keys:
            found = run_on_table(replanned(table, [self._files[key] for key in keys]), stage)
            for key, part in zip(keys, found, strict=True):
                self._note("ratings", key, options, part)

    def _parse_whole(self, inputs: Inputs, name: str) -> None:
        """Parse a graph, or build one from features, and record that with its warnings."""
        warnings: list[str] = []
        with self.reporter.copying_warnings(warnings):
            staged = super()._stage(inputs, name)
        found = StagedPart(staged.batches, staged.rows, warnings, spelling=staged.spelling)
        options = Options(None, inputs.text_axes(name))
        self._note(name, self._keys[name], options, found).facts = staged.facts

    def _counting(self, name: str) -> dict[str, Parse]:
        """Return the parses that make tonight's table, in the order of their files."""
        return {key: parses[-1] for key, parses in self._index.parses[name].items()}

    def _pieces(
        self, inputs: Inputs, name: str, table: StagedTable, is_text: dict[Axis, bool], disk: Disk
    ) -> list[Piece]:
        """Return pieces with all of a table's rows: those kept, and one for the rest. Text and
        integers sort differently, so a piece is of no use once a side's type has changed."""
        text_axes = [axis for axis in is_text if is_text[axis]]
        numbers = {parse.number for parse in self._counting(name).values()}
        pieces = [
            piece
            for piece in self.kept.index.pieces.get(name, [])
            if piece.text_axes == text_axes and numbers & piece.entries.keys()
        ]
        self._parse_again(inputs, name, {number for piece in pieces for number in piece.entries})
        parses = [*self._counting(name).values()]
        if new := [parse for parse in parses if parse.found.batches]:
            batches = [replace(b, file=parse.number) for parse in new for b in parse.found.batches]
            fresh = replace(table, batches=batches, decay=None)
            pieces.append(self._write_piece(fresh, new, is_text, disk))
        if folded := to_fold(pieces, parses):
            inside = [p for p in parses if any(p.number in piece.entries for piece in folded)]
            together = replace(self._opened(table, folded, inside), decay=None)
            pieces = [piece for piece in pieces if piece not in folded]
            pieces.append(self._write_piece(together, inside, is_text, disk))
        self._index.pieces[name] = pieces
        return pieces

    def _parse_again(self, inputs: Inputs, name: str, in_pieces: set[int]) -> None:
        """Parse the files whose facts were recalled, but whose rows are in no usable piece."""
        missing = [
            (parse.options, key)
            for key, parse in self._counting(name).items()
            if parse.entries and not parse.found.batches and parse.number not in in_pieces
        ]
        for options, alike in groupby(missing, itemgetter(0)):
            if name == "ratings":
                files, times = [key for _, key in alike], inputs.time_options(options.since)
                self._parse_files(inputs.tables[name], files, times, options)
            else:
                sides = frozenset(side_of(name, axis) for axis in options.as_text)
                self._parse_whole(replace(inputs, as_text=sides), name)

    def _opened(self, table: StagedTable, pieces: list[Piece], parses: list[Parse]) -> KeptTable:
        """Return `table` with the rows that these pieces have of these parses."""
        root, scratch = self.kept.folder.root, self._new_folder("kept")
        opened = [open_piece(self.runner, root, piece, parses, scratch) for piece in pieces]
        slices = [part for piece in opened for part in piece.slices]
        return replace(KeptTable(**vars(table), pieces=opened, parses=parses), batches=slices)

    def _write_piece(
        self, table: StagedTable, parses: list[Parse], is_text: dict[Axis, bool], disk: Disk
    ) -> Piece:
        """Sort the rows of these parses, with no merging of repeats, and write them as a piece."""
        runner, name = self.runner, self.kept.folder.new_group(self.run_scratch.name)
        root = self.kept.folder.root / name
        entries = {parse.number: parse.entries for parse in parses if parse.entries}
        nodes = {a: collect_nodes(runner, [table.batches], a, disk, is_text[a]) for a in is_text}
        bounds = {a: self._block_bounds(nodes[a], False, sum(entries.values())) for a in nodes}
        ends = [nodes["row"], nodes.get("column", nodes["row"])]
        bounds.setdefault("column", bounds["row"])
        if isinstance(table, KeptTable):
            rows: Sorted = merge(runner, [table], ends, bounds, None, with_files=True)
        else:
            rows = self._shuffle([table], "new rows", ends, bounds, None, disk)
        checksums = merged(
            runner.fetch([w for a in nodes for w in nodes[a].write(root, a, with_keys=False)])
        )
        checksums |= self._write_csr(rows, "rows to keep", {f"{a}/entries": a for a in nodes}, root)
        sizes = {axis: nodes[axis].bounds[-1] for axis in nodes}
        write_group(root, FORMAT, {"nodes": sizes}, checksums)
        return Piece(name, entries, [axis for axis in is_text if is_text[axis]])
