"""Ingest from end to end. Workers do the reading; the client only sees counts and offsets."""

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
from graem_dask._ingest.codes import warn_of_a_total, warn_of_missing_codes
from graem_dask._ingest.features.graph import stage_neighbours
from graem_dask._ingest.guesses import check_guesses
from graem_dask._ingest.id_checks import check_ids
from graem_dask._ingest.inputs import AXES, Inputs, side_of
from graem_dask._ingest.nodes import Nodes, collect_nodes
from graem_dask._ingest.records import Axis
from graem_dask._ingest.repeats import RepeatRule, Repeats, Selection
from graem_dask._ingest.shuffle import Sorted
from graem_dask._ingest.staging import (
    IdSpelling,
    StagedBatch,
    StagedPart,
    StagedTable,
    kinds_account,
    stage_part,
)
from graem_dask._ingest.time_decay import find_time_decay
from graem_dask._ingest.times import DAY, TimeCounts, TimeOptions
from graem_dask._progress import Reporter
from graem_dask._settings.data import DEFAULT_NEIGHBOURS, FEATURE_SETTINGS, RECORDED_SETTINGS
from graem_dask._sides import SIDES, Side
from graem_dask._store import dataset
from graem_dask._store.arrays import Checksums, write_array
from graem_dask._store.location import Location
from graem_dask._store.names import new_name
from graem_dask._tables.batches import NO_NUMBER
from graem_dask._tables.messages import check_kinds, warn_of_left_out
from graem_dask._tables.reader import Table, run_on_table

T = TypeVar("T")

_MOST_BLOCK_ENTRIES = 2**22
_TASK_BYTES = 64 * _MOST_BLOCK_ENTRIES
_TINY_FILE_BYTES = 2**18


@dataclass(frozen=True)
class Ingest:
    """Builds a CSR data set at `root` from the input tables, with tasks on `runner`."""

    runner: Runner
    root: Location
    run_scratch: Location
    blocks: int | None
    reporter: Reporter

    @property
    def scratch(self) -> Location:
        return self.run_scratch / "shuffle"

    def run(self, inputs: Inputs) -> dataset.Dataset:
        """Ingest `inputs` as one timed phase, and return the finished data set."""
        with self.reporter.phase("ingest"), self.runner.disk(self.scratch) as disk:
            return self._run(inputs, disk)

    def _run(self, inputs: Inputs, disk: Disk) -> dataset.Dataset:
        """Parse the tables, number the ids, merge duplicates, and write the ratings and graphs.

        The ratings are written twice, as CSR by user and by item. The manifest comes last.
        """
        self._check_memory(inputs)
        try:
            staged = self._stage_all(inputs, disk)
            ratings = staged["ratings"]
            sides = {side: [staged[name] for name in inputs.of_side(side)] for side in SIDES}
            nodes = self._collect_nodes(ratings, sides, disk)
        except KilledWorkerError:  # its advice is about blocks, and there are none yet
            raise KilledWorkerError(
                "workers died again and again while reading the input and its ids, most often for "
                f"lack of memory; {self.runner.memory_advice}, use fewer threads, or add workers"
            ) from None
        bounds = {AXES[s]: self._block_bounds(nodes[s], False, ratings.usable) for s in SIDES}
        rule = inputs.repeat_rule

        def sorted_rows(name: str, rule: RepeatRule | None, only: Selection = "events") -> Sorted:
            selection = only if ratings.has_dislikes else None
            return self._shuffle([ratings], name, [*nodes.values()], bounds, rule, disk, selection)

        shuffled = sorted_rows("ratings", rule)
        if not any(block.entries for block in shuffled.reports):
            raise InputError(f"{ratings.table.source} has only dislikes, so nothing can be learnt")
        self._check_repeats(ratings, [block.repeats for block in shuffled.reports], nodes, rule)

        dataset.clear(self.root)  # this late, so that refused input leaves an old data set intact
        writes = [write for side in SIDES for write in nodes[side].write(self.root, side)]
        checksums = merged(self.runner.fetch(writes)) | self._write_csr(
            shuffled, "ratings", {"user/ratings": "row", "item/ratings": "column"}
        )
        statistics = shuffle.pooled_statistics(shuffled.reports)
        ratings.rows["disliked"] = sum(block.unselected for block in shuffled.reports)
        ratings.count_repeats(statistics.count)
        warn_of_a_total(statistics, ratings.table, self.reporter)
        if ratings.has_dislikes:
            dislikes = sorted_rows("dislikes", "largest", "dislikes")
            if any(block.entries for block in dislikes.reports):
                checksums |= self._write_csr(dislikes, "dislikes", {dataset.DISLIKED: "row"})
        timeline = ratings.timeline if inputs.keeps_times else None
        if timeline:
            events = sorted_rows("times", None)
            matrices: dict[str, Axis] = {"user/events": "row", "item/events": "column"}
            checksums |= self._write_csr(events, "times", matrices)
            checksums |= write_array(self.root, dataset.TIMELINE, timeline.quantiles)
        edges = {
            side: self._write_graph(side, tables, nodes[side], checksums, disk)
            for side, tables in sides.items()
            if tables
        }
        self.scratch.remove()

        accounts = {name: table.account() for name, table in staged.items()}
        for table in staged.values():
            warn_of_left_out(table.table, table.rows, self.reporter)
        counts: dict[Side, int] = {side: nodes[side].bounds[-1] for side in SIDES}
        return dataset.Dataset.finish(
            self.root,
            inputs.objective,
            counts,
            edges,
            statistics,
            accounts,
            self.reporter.warnings,
            inputs.settings.model_dump(
                include={*RECORDED_SETTINGS, *FEATURE_SETTINGS}, exclude_none=True
            ),
            checksums,
        )

    def _check_memory(self, inputs: Inputs) -> None:
        """Check that each worker has the memory for as many ingest tasks as it may run at once."""
        parts = max(len(table.parts) for table in inputs.tables.values())
        is_tiny = sum(file.size() for file in inputs.tables["ratings"].files) < _TINY_FILE_BYTES
        least = 0 if is_tiny else _TASK_BYTES // 4
        needs = {
            name: PROCESS_BYTES + max(least, _TASK_BYTES * min(worker.threads, parts - 1))
            for name, worker in self.runner.workers.items()
        }
        check_fits(self.runner, needs, "ingest", ", or use fewer threads", self.reporter)

    def _stage_all(self, inputs: Inputs, disk: Disk) -> dict[str, StagedTable]:
        """Parse every input table into scratch, and return them by name.

        If any table of a side has ids such as "7.5", that side's "7.0" must stay text too. This
        shows only once all are read, so a table that read "7.0" as 7 is then parsed again.
        """
        names = ["ratings", *(name for side in SIDES for name in inputs.of_side(side))]
        staged = {name: _check_usable(name, self._stage(inputs, name)) for name in names}

        def sides_with(spelling: IdSpelling, name: str) -> set[Side]:
            axes = (axis for axis, found in staged[name].spelling if found == spelling)
            return {side_of(name, axis) for axis in axes}

        as_text = {side for name in names for side in sides_with(IdSpelling.DECIMALS, name)}
        inputs = replace(inputs, as_text=inputs.as_text | as_text)
        for name in names:
            if as_text & sides_with(IdSpelling.WHOLE_FLOATS, name):
                self._discard(name)
                staged[name] = self._stage(inputs, name)
        return staged

    def _stage(self, inputs: Inputs, name: str, since: float | None = None) -> StagedTable:
        """Parse one input table into scratch on the workers, and report its warnings.

        A feature table is staged as the edges of its nearest-neighbour graph. The newest time
        shows only once all rows are read, so a window parses them again, from `since` on.
        """
        table, as_text = inputs.tables[name], inputs.text_axes(name)
        if table.reading.is_features:
            k, folder = inputs.settings.neighbours or DEFAULT_NEIGHBOURS, self._new_folder(name)
            return stage_neighbours(
                self.runner, table, k, inputs.seed, folder, as_text, self.reporter
            )

        half_life, window = inputs.settings.half_life, inputs.settings.window
        times = inputs.time_options(since) if name == "ratings" else TimeOptions()
        found = StagedPart.joined(self._parse(name, table, times, as_text))
        self.reporter.warn(*found.warnings)
        facts = kinds_account(found.kinds, table.reading)
        staged = StagedTable(
            table,
            found.batches,
            found.rows,
            facts,
            spelling=found.spelling,
            has_dislikes=found.has_dislikes,
        )
        if staged.usable and found.times:
            histogram = TimeCounts.joined(found.times).without_strays(table.source, self.reporter)
            if window and since is None:
                since = float(histogram.latest[-1] - window * DAY)
                if since > histogram.latest[0] - DAY:
                    self._discard(name)
                    return self._stage(inputs, name, since)
            staged = replace(staged, timeline=histogram.timeline(staged.usable))
            if half_life:
                decay = find_time_decay(histogram, half_life, table.source, self.reporter)
                staged = replace(staged, facts=facts | {"decay_from": decay.newest}, decay=decay)
        check_kinds(table, found.kinds, self.reporter)
        warn_of_missing_codes(found.values, staged.usable, table, self.reporter)
        return staged

    def _parse(
        self, name: str, table: Table, times: TimeOptions, as_text: list[Axis]
    ) -> list[StagedPart]:
        """Parse every part of a table into scratch."""
        self.reporter.warn(*table.doubts)
        return run_on_table(table, lambda planned: self._stage_parts(name, planned, times, as_text))

    def _stage_parts(
        self, name: str, table: Table, times: TimeOptions, as_text: list[Axis]
    ) -> list[StagedPart]:
        folder = self._new_folder(name)
        tasks = [
            self.runner.task(stage_part, part, table.reading, folder / str(number), times, as_text)
            for number, part in enumerate(table.parts)
        ]
        return self._fetch(f"reading {table.source.name}", tasks)

    def _discard(self, name: str) -> None:
        """Free the scratch space of a table that is about to be parsed again."""
        (self.scratch / name).remove()

    def _new_folder(self, name: str) -> Location:
        """Return a folder in scratch that no task of an earlier try can still be writing to."""
        return self.scratch / name / new_name()

    def _collect_nodes(
        self, ratings: StagedTable, graphs: dict[Side, list[StagedTable]], disk: Disk
    ) -> dict[Side, Nodes]:
        """Number the users and the items from all tables' ids, and check the ids for mistakes."""
        nodes = {}
        for side in graphs:
            batches = [table.batches for table in (ratings, *graphs[side])]
            nodes[side] = collect_nodes(self.runner, batches, AXES[side], disk)
        tables = {side: [staged.table for staged in graphs[side]] for side in graphs}
        check_guesses(nodes, ratings.table, tables, self.reporter)
        names = {side: [str(table.source) for table in tables[side]] for side in tables}
        check_ids(nodes, names, self.reporter)
        return nodes

    def _check_repeats(
        self,
        ratings: StagedTable,
        found: list[Repeats],
        nodes: dict[Side, Nodes],
        rule: RepeatRule,
    ) -> None:
        """Refuse duplicate ratings under the rule "error"; warn if their times are unreadable."""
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

    def _write_csr(
        self, table: Sorted, what: str, axes: dict[str, Axis], root: Location | None = None
    ) -> Checksums:
        """Write a table as CSR once for each array name and axis in `axes`, and return checksums.

        The table's temporary files are then deleted.
        """
        writes = [
            write
            for name, axis in axes.items()
            for write in table.write_csr(self.runner, root or self.root, name, axis)
        ]
        checksums = merged(self._fetch(f"writing {what}", writes))
        table.release(self.runner)
        return checksums

    def _write_graph(
        self, side: Side, tables: list[StagedTable], nodes: Nodes, checksums: Checksums, disk: Disk
    ) -> dataset.EdgeStatistics:
        """Write the union of the tables' edges as a side's graph, and return its size and weight.

        A duplicate edge keeps its largest weight. The files' checksums are added to `checksums`.
        """
        bounds = self._block_bounds(nodes, True, sum(batch.entries for batch in _batches(tables)))

        def union(graphs: list[StagedTable]) -> Sorted:
            both = dict.fromkeys(AXES.values(), bounds)
            return self._shuffle(graphs, f"{side} edges", [nodes] * 2, both, "largest", disk)

        shuffled = union(tables)
        checksums |= self._write_csr(shuffled, f"the {side} graph", {f"{side}/graph": "row"})
        for staged in tables:
            if not staged.table.reading.is_features:
                alone = shuffled if len(tables) == 1 else union([staged])
                staged.count_repeats(_edge_statistics(alone).count)
        return _edge_statistics(shuffled)

    def _block_bounds(self, nodes: Nodes, of_graph: bool, entries: int) -> list[int]:
        """Return balanced row bounds, with enough blocks for `entries` ratings or edges."""
        needed = block_count(entries, _MOST_BLOCK_ENTRIES, self.runner.threads)
        return nodes.shuffle_bounds(of_graph, max(self.blocks or 1, needed))

    def _shuffle(
        self,
        tables: list[StagedTable],
        name: str,
        nodes: list[Nodes],  # of the rows, and of the columns
        bounds: dict[Axis, list[int]],
        rule: RepeatRule | None,
        disk: Disk,
        only: Selection | None = None,
    ) -> Sorted:
        """Shuffle the tables' records into row blocks on disk. Any `rule` merges duplicates."""
        row_bounds, column_bounds = bounds["row"], bounds["column"]
        runner, batches, spans = self.runner, _batches(tables), ranges(row_bounds)
        codes = [each([side.codes[batch.folder] for batch in batches]) for side in nodes]
        routing = each(batches), codes[0], codes[1], row_bounds, tables[0].decay, disk
        routed = map_blocks(runner, len(batches), shuffle.route, *routing)
        entries = map_blocks(runner, len(routed), shuffle.Spill.entries, each(routed))
        self._fetch(f"partitioning {name}", entries, keep=routed)
        blocks = result_of(runner.offered(routed)), each(range(len(spans))), each(spans)
        sorting = *blocks, column_bounds, rule, only, disk
        sorts = map_blocks(runner, len(spans), shuffle.deduplicate, *sorting)
        spills = map_blocks(runner, len(spans), shuffle.spill_of, each(sorts))
        reports = map_blocks(runner, len(spans), shuffle.report_of, each(sorts))
        found = self._fetch(f"sorting {name}", reports, keep=spills)
        shuffle.remove_spills(runner, routed)
        return shuffle.Deduplicated(spills, found, row_bounds, column_bounds)

    def _fetch(self, detail: str, refs: Sequence[Ref[T]], keep: Iterable[Ref[Any]] = ()) -> list[T]:
        """Compute `refs` and return their results, while reporting progress as `detail`."""
        return self.runner.fetch_counting(refs, partial(self.reporter.progress, detail), keep)


def _check_usable(name: str, staged: StagedTable) -> StagedTable:
    """Return `staged`, or raise if no row is usable. A graph may be empty, but not unreadable."""
    table, lost = staged.table, staged.rows["bad"] + staged.rows["incomplete"]
    if not staged.usable and name == "ratings":
        remedy = "--event-weight" if staged.rows["kind"] else "that it is the right file"
        if staged.rows[NO_NUMBER]:
            remedy = f"{table.columns['rating']!r}, or give --rating-column none"
        finding = f"{table.source} has no row with {table.reading.kind.contents} to use"
        raise InputError(f"{finding}; check {remedy}")
    if not staged.usable and lost:
        raise InputError(
            f"{table.source} has {lost:,} row(s), and none could be read; `graem inspect --as "
            f"{name.replace('_', '-')}` shows how it is taken"
        )
    return staged


def _batches(tables: list[StagedTable]) -> list[StagedBatch]:
    return [batch for table in tables for batch in table.batches]


def _edge_statistics(shuffled: Sorted) -> dataset.EdgeStatistics:
    """Return a graph's edge count and total weight, halved since each edge is stored both ways."""
    parts = [block.statistics for block in shuffled.reports if block.statistics]
    entries, weight = sum(p.count for p in parts), sum(p.count * p.mean for p in parts)
    return dataset.EdgeStatistics(entries // 2, weight / 2)
