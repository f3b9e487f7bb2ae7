"""Ingest from end to end. Workers do the reading; the client only sees counts and offsets."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from graem_dask._cluster.blocks import block_count, each, map_blocks, ranges
from graem_dask._cluster.outboxes import Disk
from graem_dask._cluster.placement import PROCESS_BYTES
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.workers import check_fits
from graem_dask._cluster.writing import merged
from graem_dask._errors import InputError, KilledWorkerError
from graem_dask._ingest import shuffle
from graem_dask._ingest.codes import warn_of_codes
from graem_dask._ingest.features.graph import stage_neighbours
from graem_dask._ingest.guesses import check_guesses
from graem_dask._ingest.id_checks import check_ids
from graem_dask._ingest.inputs import Inputs
from graem_dask._ingest.nodes import Nodes, collect_nodes
from graem_dask._ingest.records import Axis
from graem_dask._ingest.repeats import RepeatRule, Repeats
from graem_dask._ingest.staging import Spelling, Staged, StagedPart, StagedTable, stage_part
from graem_dask._ingest.time_decay import find_ageing
from graem_dask._progress import Reporter
from graem_dask._settings.data import OF_FEATURES, READ_AGAIN, USUAL_NEIGHBOURS
from graem_dask._sides import SIDES, Side
from graem_dask._store import dataset
from graem_dask._store.arrays import Checksums
from graem_dask._store.location import Location
from graem_dask._tables.messages import warn_of_left_out
from graem_dask._tables.parts import Part
from graem_dask._tables.reader import over_parts

T = TypeVar("T")

_MOST_BLOCK_ENTRIES = 2**22
_TASK_BYTES = 64 * _MOST_BLOCK_ENTRIES
_TINY_FILE_BYTES = 2**18
_MOST_WARNINGS = 5  # of one table's rows
_AXES: dict[Side, Axis] = {"user": "row", "item": "column"}


@dataclass(frozen=True)
class Ingest:
    runner: Runner
    root: Location
    run_scratch: Location
    blocks: int | None
    reporter: Reporter

    @property
    def scratch(self) -> Location:
        return self.run_scratch / "shuffle"

    def run(self, inputs: Inputs) -> dataset.Dataset:
        with self.reporter.phase("ingest"), self.runner.disk(self.scratch) as disk:
            return self._run(inputs, disk)

    def _run(self, inputs: Inputs, disk: Disk) -> dataset.Dataset:
        self._check_memory(inputs)
        try:
            ratings = (every := self._stage_all(inputs))["ratings"]
            sides = {side: [every[name] for name in inputs.of_side(side)] for side in SIDES}
            nodes = self._nodes(ratings, sides, disk)
        except KilledWorkerError:  # its advice is about blocks, and there are none yet
            raise KilledWorkerError(
                "workers died again and again while reading the input and its ids, most often for "
                f"lack of memory; {self.runner.more_memory}, use fewer threads, or add workers"
            ) from None
        users, items = (self._bounds(nodes[side], False, ratings.usable) for side in SIDES)
        rule = inputs.repeat_rule
        settled = self._settle([ratings], "ratings", [*nodes.values()], users, items, rule, disk)
        self._check_repeats(ratings, [block.repeats for block in settled.findings], nodes, rule)

        dataset.clear(self.root)  # only now that the input can no longer be refused
        writes = [write for side in SIDES for write in nodes[side].write(self.root, side)]
        checksums = merged(self.runner.fetch(writes)) | self._write_csr(
            settled, "ratings", {"user/ratings": "row", "item/ratings": "column"}
        )
        statistics = shuffle.pooled(settled.statistics)
        ratings.count_repeats(statistics.count)
        edges = {
            side: self._write_graph(side, tables, nodes[side], checksums, disk)
            for side, tables in sides.items()
            if tables
        }
        self.scratch.remove()

        accounts = {name: staged.account() for name, staged in every.items()}
        for account in accounts.values():
            warn_of_left_out(account["source"], account["left_out"], self.reporter)
        counts: dict[Side, int] = {"user": users[-1], "item": items[-1]}
        return dataset.Dataset.finish(
            self.root,
            inputs.objective,
            counts,
            edges,
            statistics,
            accounts,
            self.reporter.warnings,
            inputs.settings.model_dump(include={*READ_AGAIN, *OF_FEATURES}, exclude_none=True),
            checksums,
        )

    def _check_memory(self, inputs: Inputs) -> None:
        parts = max(len(table.parts) for table in inputs.tables.values())
        is_tiny = sum(file.size() for file in inputs.tables["ratings"].files) < _TINY_FILE_BYTES
        least = 0 if is_tiny else _TASK_BYTES // 4
        needs = {
            name: PROCESS_BYTES + max(least, _TASK_BYTES * min(worker.threads, parts - 1))
            for name, worker in self.runner.workers.items()
        }
        check_fits(self.runner, needs, "ingest", ", or use fewer threads", self.reporter)

    def _stage_all(self, inputs: Inputs) -> dict[str, StagedTable]:
        """A side that has ids such as "7.5" keeps its "7.0" too. That shows only once all its
        tables are read, and then some may have to be read again."""
        names = ["ratings", *(name for side in SIDES for name in inputs.of_side(side))]
        every = {name: _usable(name, self._stage(inputs, name)) for name in names}

        def sides_with(spelling: Spelling, name: str) -> set[Side]:
            return {
                _side_of(name, axis) for axis, found in every[name].spelling if found == spelling
            }

        as_text = {side for name in names for side in sides_with(Spelling.DECIMALS, name)}
        inputs = replace(inputs, as_text=inputs.as_text | as_text)
        for name in names:
            if as_text & sides_with(Spelling.WHOLE_FLOATS, name):
                (self.scratch / name).remove()
                every[name] = self._stage(inputs, name)
        return every

    def _stage(self, inputs: Inputs, name: str) -> StagedTable:
        table = inputs.tables[name]
        as_text = [axis for axis in _AXES.values() if _side_of(name, axis) in inputs.as_text]
        if table.reading.is_features:
            k = inputs.settings.neighbours or USUAL_NEIGHBOURS
            return stage_neighbours(
                self.runner, table, k, inputs.seed, self.scratch / name, as_text, self.reporter
            )

        half_life = inputs.settings.half_life if name == "ratings" else None
        attempts = itertools.count()

        def stage(parts: list[Part]) -> list[StagedPart]:
            folder = self.scratch / name / f"staged-{next(attempts)}"
            tasks = [
                self.runner.task(
                    stage_part, part, table.reading, folder / str(number), half_life, as_text
                )
                for number, part in enumerate(parts)
            ]
            return self._await(f"reading {table.source.name}", tasks)

        parts = over_parts(table, stage, self.reporter)
        warnings = [warning for part in parts for warning in part.warnings]
        self.reporter.warn(*[*dict.fromkeys(warnings)][:_MOST_WARNINGS])
        rows = sum((part.rows for part in parts), Counter[str]())
        batches = [batch for part in parts for batch in part.batches]
        ageing, times = None, [counts for part in parts for counts in part.times]
        if half_life and batches:
            ageing = find_ageing(times, half_life, table.source, self.reporter)
        spelling = {found for part in parts for found in part.spelling}
        staged = StagedTable(table, batches, rows, ageing=ageing, spelling=spelling)
        values = sum((part.values for part in parts), Counter[float]())
        warn_of_codes(values, staged.usable, table, self.reporter)
        return staged

    def _nodes(
        self, ratings: StagedTable, graphs: dict[Side, list[StagedTable]], disk: Disk
    ) -> dict[Side, Nodes]:
        nodes = {}
        for side, own in graphs.items():
            batches = [table.batches for table in (ratings, *own)]
            nodes[side] = collect_nodes(self.runner, batches, _AXES[side], disk)
        tables = {side: [staged.table for staged in own] for side, own in graphs.items()}
        check_guesses(nodes, ratings.table, tables, self.reporter)
        names = {side: [str(table.source) for table in own] for side, own in tables.items()}
        check_ids(nodes, names, self.reporter)
        return nodes

    def _check_repeats(
        self,
        ratings: StagedTable,
        found: list[Repeats],
        nodes: dict[Side, Nodes],
        rule: RepeatRule,
    ) -> None:
        source, example = ratings.table.source, next((r.example for r in found if r.example), None)
        if rule == "error" and example:
            user, item = map(Nodes.id_of, nodes.values(), example)
            raise InputError(
                f"{source}: user {user!r} rates item {item!r} more than once; remove the repeats, "
                "or give --duplicates latest or mean"
            )
        if undecided := sum(repeats.undecided for repeats in found):
            self.reporter.warn(
                f"{source}: {undecided:,} repeated pair(s) keep their last rating in file order, "
                f"since {ratings.table.columns['time']!r} cannot be read as a time; give "
                "--time-format, such as %d/%m/%Y, or --time-column none"
            )

    def _write_csr(self, settled: shuffle.Settled, what: str, axes: dict[str, Axis]) -> Checksums:
        writes = [
            write
            for name, axis in axes.items()
            for write in shuffle.write_csr(self.runner, self.root, name, settled, axis)
        ]
        checksums = merged(self._await(f"writing {what}", writes))
        self._remove(settled.spills)
        return checksums

    def _write_graph(
        self, side: Side, tables: list[StagedTable], nodes: Nodes, checksums: Checksums, disk: Disk
    ) -> dataset.EdgeStatistics:
        """The union of the tables' edges."""
        bounds = self._bounds(nodes, True, sum(batch.entries for batch in _batches(tables)))

        def settle(some: list[StagedTable]) -> shuffle.Settled:
            return self._settle(some, f"{side} edges", [nodes] * 2, bounds, bounds, "largest", disk)

        settled = settle(tables)
        checksums |= self._write_csr(settled, f"the {side} graph", {f"{side}/graph": "row"})
        for staged in tables:
            if not staged.table.reading.is_features:
                staged.count_repeats(
                    _edges(settled if len(tables) == 1 else settle([staged])).count
                )
        return _edges(settled)

    def _bounds(self, nodes: Nodes, of_graph: bool, entries: int) -> list[int]:
        blocks = max(
            self.blocks or 1, block_count(entries, _MOST_BLOCK_ENTRIES, self.runner.threads)
        )
        return nodes.shuffle_bounds(of_graph, blocks)

    def _settle(
        self,
        tables: list[StagedTable],
        name: str,
        nodes: list[Nodes],  # of the rows, and of the columns
        row_bounds: list[int],
        column_bounds: list[int],
        rule: RepeatRule,
        disk: Disk,
    ) -> shuffle.Settled:
        runner, batches, spans = self.runner, _batches(tables), ranges(row_bounds)
        codes = [each([side.codes[batch.folder] for batch in batches]) for side in nodes]
        routing = each(batches), codes[0], codes[1], row_bounds, tables[0].ageing, disk
        routed = map_blocks(runner, len(batches), shuffle.route, *routing)
        entries = map_blocks(runner, len(routed), shuffle.Spill.entries, each(routed))
        self._await(f"partitioning {name}", entries, keep=routed)
        blocks = result_of(runner.offered(routed)), each(range(len(spans))), each(spans)
        sorts = map_blocks(runner, len(spans), shuffle.settle, *blocks, column_bounds, rule, disk)
        spills = map_blocks(runner, len(spans), shuffle.spill_of, each(sorts))
        findings = map_blocks(runner, len(spans), shuffle.findings_of, each(sorts))
        found = self._await(f"sorting {name}", findings, keep=spills)
        self._remove(routed)
        return shuffle.Settled(spills, found, row_bounds, column_bounds)

    def _remove(self, spills: list[Ref[shuffle.Spill]]) -> None:
        self.runner.fetch(map_blocks(self.runner, len(spills), shuffle.Spill.remove, each(spills)))

    def _await(self, detail: str, refs: Sequence[Ref[T]], keep: Iterable[Ref[Any]] = ()) -> list[T]:
        return self.runner.fetch_counting(refs, partial(self.reporter.progress, detail), keep)


def _usable(name: str, staged: StagedTable) -> StagedTable:
    """Refuse a table that gave nothing. A graph may be empty, but not unreadable."""
    table, lost = staged.table, staged.rows["bad"] + staged.rows["incomplete"]
    if not staged.usable and name == "ratings":
        raise InputError(
            f"{table.source} has no row with {table.reading.kind.contents}; check that it is the "
            "right file"
        )
    if not staged.usable and lost:
        raise InputError(
            f"{table.source} has {lost:,} row(s), and none could be read; `graem inspect --as "
            f"{name.replace('_', '-')}` shows how it is taken"
        )
    return staged


def _side_of(table: str, axis: Axis) -> Side:
    is_of_users = axis == "row" if table == "ratings" else table.startswith("user")
    return "user" if is_of_users else "item"


def _batches(tables: list[StagedTable]) -> list[Staged]:
    return [batch for table in tables for batch in table.batches]


def _edges(settled: shuffle.Settled) -> dataset.EdgeStatistics:
    parts = settled.statistics
    entries, weight = sum(p.count for p in parts), sum(p.count * p.mean for p in parts)
    return dataset.EdgeStatistics(entries // 2, weight / 2)
