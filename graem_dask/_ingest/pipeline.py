"""Ingest from end to end. Workers do the reading; the client only sees counts and offsets."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from graem_dask._cluster.blocks import block_count, ranges
from graem_dask._cluster.runner import Ref, Runner
from graem_dask._cluster.workers import PROCESS_BYTES, check_fits
from graem_dask._cluster.writing import merged
from graem_dask._errors import InputError
from graem_dask._events import Reporter
from graem_dask._ingest import shuffle
from graem_dask._ingest.accounts import check_ids, warn_of_left_out
from graem_dask._ingest.columns import EDGES, RATINGS
from graem_dask._ingest.nodes import Nodes, collect_nodes, shuffle_bounds, survey, write_nodes
from graem_dask._ingest.parts import Part
from graem_dask._ingest.reader import Table, open_table, over_parts
from graem_dask._ingest.staging import COLUMN, ROW, Staged, StagedPart, stage_part
from graem_dask._settings import SIDES, GraphSettings, Side
from graem_dask._store import dataset
from graem_dask._store.arrays import Checksums
from graem_dask._store.location import Location

T = TypeVar("T")

_MOST_BLOCK_ENTRIES = 2**22
_TASK_BYTES = 64 * _MOST_BLOCK_ENTRIES
_AXES: dict[Side, int] = {"user": ROW, "item": COLUMN}


@dataclass(frozen=True)
class Inputs:
    ratings: Table
    graphs: dict[Side, Table]

    @staticmethod
    def open(ratings: Location, settings: GraphSettings) -> "Inputs":
        sources = {side: path for side in SIDES if (path := settings.graph(side)) is not None}
        graphs = {side: open_table(Location.of(path), EDGES) for side, path in sources.items()}
        return Inputs(open_table(ratings, RATINGS), graphs)

    @property
    def tables(self) -> dict[str, Table]:
        return {"ratings": self.ratings} | {f"{side}_graph": t for side, t in self.graphs.items()}

    def check_apart_from(self, out: Location) -> None:
        for table in self.tables.values():
            table.check_apart_from(out)

    def sample_files(self) -> list[Location]:
        return [table.files[-1] for table in self.tables.values()]

    def stamps(self) -> dict[str, list[str]]:
        """Changes when any file does."""
        with ThreadPoolExecutor(16) as pool:
            return {
                name: list(pool.map(Location.stamp, t.files)) for name, t in self.tables.items()
            }


@dataclass
class _StagedTable:
    table: Table
    name: str
    batches: list[Staged]
    rows: Counter[str]

    @property
    def usable(self) -> int:
        return 2 * self.rows["read"] - self.rows.total()

    def count_repeats(self, used: int) -> None:
        self.rows["repeated"] = self.usable - used

    def account(self) -> dict[str, Any]:
        left_out = {why: count for why, count in self.rows.items() if count and why != "read"}
        return {
            "source": str(self.table.source),
            "columns": self.table.columns,
            "rows": self.rows["read"],
            "used": self.usable,
            "left_out": left_out,
        }


@dataclass(frozen=True)
class Ingest:
    runner: Runner
    root: Location
    scratch: Location
    blocks: int | None
    reporter: Reporter

    def run(self, inputs: Inputs) -> dataset.Dataset:
        self._check_memory(inputs)
        ratings = self._stage(inputs.ratings, "ratings")
        if not ratings.usable:
            raise InputError(
                f"{inputs.ratings.source} has no row with a user, an item and a rating; check that "
                "it is the right file"
            )
        graphs = {
            side: self._stage(table, f"{side}_graph") for side, table in inputs.graphs.items()
        }
        nodes = {side: self._nodes(side, ratings, graphs.get(side)) for side in SIDES}

        dataset.clear(self.root)
        writes = [self.runner.task(write_nodes, nodes[side], self.root, side) for side in SIDES]
        checksums = merged(self.runner.fetch(writes))
        statistics, counts = self._write_ratings(ratings, nodes, checksums)
        edges = {
            side: self._write_graph(side, graphs[side], nodes[side], checksums) for side in graphs
        }
        self.scratch.remove()

        accounts = {staged.name: staged.account() for staged in (ratings, *graphs.values())}
        for account in accounts.values():
            warn_of_left_out(account["source"], account["left_out"], self.reporter)
        return dataset.Dataset.finish(
            self.root, counts, edges, statistics, accounts, self.reporter.warnings, checksums
        )

    def _check_memory(self, inputs: Inputs) -> None:
        parts = max(len(table.parts) for table in (inputs.ratings, *inputs.graphs.values()))
        needs = {
            name: PROCESS_BYTES + _TASK_BYTES * min(worker.threads, parts - 1)
            for name, worker in self.runner.workers.items()
        }
        check_fits(
            self.runner, needs, "ingest", "raise --memory-limit, or lower --threads", self.reporter
        )

    def _stage(self, table: Table, name: str) -> _StagedTable:
        def stage(parts: list[Part]) -> list[StagedPart]:
            folder = self.scratch / name / f"staged-{len(parts)}"
            tasks = [
                self.runner.task(stage_part, part, table.kind, folder / str(number))
                for number, part in enumerate(parts)
            ]
            return self._await(f"reading {table.source.name}", tasks)

        parts = over_parts(table, stage, self.reporter)
        self.reporter.warn(*(warning for part in parts for warning in part.warnings))
        rows = sum((part.rows for part in parts), Counter[str]())
        return _StagedTable(table, name, [batch for part in parts for batch in part.batches], rows)

    def _nodes(self, side: Side, ratings: _StagedTable, graph: _StagedTable | None) -> Ref[Nodes]:
        nodes = collect_nodes(
            self.runner, ratings.batches, _AXES[side], graph.batches if graph else []
        )
        found = self.runner.fetch_one(self.runner.task(survey, nodes), keep=[nodes])
        check_ids(graph.table.source if graph else None, side, found, self.reporter)
        return nodes

    def _write_ratings(
        self, staged: _StagedTable, nodes: dict[Side, Ref[Nodes]], checksums: Checksums
    ) -> tuple[dataset.RatingStatistics, dict[Side, int]]:
        users, items = (self._bounds(nodes[side], False, staged.usable) for side in SIDES)
        settled = self._settle(staged, nodes["user"], nodes["item"], users, items)
        spills = [block.spill for block in settled]
        by_user = [[spill.whole()] for spill in spills]
        by_item = shuffle.slices_by_block(spills, len(items) - 1)
        writes = shuffle.write_csr(self.runner, self.root, "user/ratings", by_user, ROW, users)
        writes += shuffle.write_csr(self.runner, self.root, "item/ratings", by_item, COLUMN, items)
        checksums |= merged(self._await("writing ratings", writes))
        statistics = shuffle.pooled([block.statistics for block in settled if block.statistics])
        staged.count_repeats(statistics.count)
        return statistics, {"user": users[-1], "item": items[-1]}

    def _write_graph(
        self, side: Side, staged: _StagedTable, nodes: Ref[Nodes], checksums: Checksums
    ) -> dataset.EdgeStatistics:
        bounds = self._bounds(nodes, True, 2 * staged.usable)
        settled = self._settle(staged, nodes, nodes, bounds, bounds)
        slices = [[block.spill.whole()] for block in settled]
        writes = shuffle.write_csr(self.runner, self.root, f"{side}/graph", slices, ROW, bounds)
        checksums |= merged(self._await(f"writing the {side} graph", writes))
        parts = [block.statistics for block in settled if block.statistics]
        entries, weight = sum(p.count for p in parts), sum(p.count * p.mean for p in parts)
        staged.count_repeats(entries // 2)
        return dataset.EdgeStatistics(entries // 2, weight / 2)

    def _bounds(self, nodes: Ref[Nodes], of_graph: bool, entries: int) -> list[int]:
        blocks = max(
            self.blocks or 1, block_count(entries, _MOST_BLOCK_ENTRIES, self.runner.threads)
        )
        return self.runner.fetch_one(self.runner.task(shuffle_bounds, nodes, of_graph, blocks))

    def _settle(
        self,
        staged: _StagedTable,
        rows: Ref[Nodes],
        columns: Ref[Nodes],
        row_bounds: list[int],
        column_bounds: list[int],
    ) -> list[shuffle.Settled]:
        folder, task = self.scratch / staged.name, self.runner.task
        routes = [
            task(shuffle.route, batch, rows, columns, row_bounds, folder / f"routed/{number}")
            for number, batch in enumerate(staged.batches)
        ]
        spills = self._await(f"partitioning {staged.table.source.name}", routes)
        slices, is_graph = shuffle.slices_by_block(spills, len(row_bounds) - 1), rows is columns
        sorts = [
            task(shuffle.settle, slices[n], span, column_bounds, is_graph, folder / f"settled/{n}")
            for n, span in enumerate(ranges(row_bounds))
        ]
        settled = self._await(f"sorting {staged.table.source.name}", sorts)
        (folder / "routed").remove()
        return settled

    def _await(self, detail: str, refs: Sequence[Ref[T]]) -> list[T]:
        return self.runner.fetch_counting(
            refs, lambda done, total: self.reporter.progress(detail, done, total)
        )
