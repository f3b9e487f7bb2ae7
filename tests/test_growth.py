"""What the scheduler and storage are asked for grows in step with the workers, in every phase."""

from collections import Counter, defaultdict

import numpy as np
import pytest

from graem_dask._cluster import exchange
from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.inline import InlineRunner
from graem_dask._cluster.refs import result_of
from graem_dask._cluster.sums import fetch_sum
from graem_dask._ingest import nodes
from graem_dask._model.bayes import graph, sampler
from graem_dask._model.evidence import directions, survey
from graem_dask._model.pruning import covariance
from graem_dask._progress import PhaseStarted, Reporter
from graem_dask._serve.lists.recommend import recommend
from graem_dask._serve.lists.request import Request
from graem_dask._serve.output import MemorySink
from graem_dask._store import arrays
from graem_dask._store.location import Location
from graem_dask._tables.formats import lines
from tests.layouts import FITS, force
from tests.support import fit_files, ingest, planted, planted_clicks, planted_log, several_workers

pytestmark = pytest.mark.slow

BRIEF = {"sweeps": 1}
CASES = {
    "cg": ("halos", FITS["sign by cg"] | {"weight_column": None, "rank": 1}),
    "whole": (None, FITS["mixture"]),
    "big and whole": (None, FITS["sign by cholesky"]),
    "matrix-free": ("users stay", FITS["matrix-free"] | {"weight_column": None}),
    "ranking": ("users stay", FITS["ranking"] | {"weight_column": None}),
    "by time": ("users stay", FITS["ranking"] | {"weight_column": None}),
    "sampler": ("halos", FITS["sampler"]),
}


class Counts:
    """Tasks, dependencies and results fetched, by phase."""

    def __init__(self, monkeypatch):
        self.by_phase, self.phase = defaultdict(Counter), None
        compute, gather = InlineRunner._compute, InlineRunner._gather

        def counting(runner, graph):
            dependencies = sum(len(task.dependencies) for task in graph.tasks.values())
            self.by_phase[self.phase].update(tasks=len(graph.tasks), dependencies=dependencies)
            return compute(runner, graph)

        def fetching(runner, results):
            self.by_phase[self.phase].update(fetched=len(results))
            return gather(runner, results)

        monkeypatch.setattr(InlineRunner, "_compute", counting)
        monkeypatch.setattr(InlineRunner, "_gather", fetching)
        self.reporter = Reporter(self._listen)

    def _listen(self, event):
        if isinstance(event, PhaseStarted):
            self.phase = event.phase

    def take(self):
        counts = {(phase, what): n for phase, of in self.by_phase.items() for what, n in of.items()}
        self.by_phase.clear()
        return counts


def in_as_many_parts(monkeypatch, files, workers):
    monkeypatch.setattr(lines, "PART_BYTES", files.train.stat().st_size // workers + 1)
    monkeypatch.setattr(nodes, "_SHARD_IDS", 2400 // workers)


@pytest.fixture
def brief_loops(monkeypatch):
    """More turns of these would add the same tasks again."""
    monkeypatch.setattr(covariance, "CG_STEPS", 2)
    monkeypatch.setattr(covariance, "CG_TOLERANCE", 10)
    monkeypatch.setattr(graph, "_LANCZOS_STEPS", 2)
    monkeypatch.setattr(sampler, "_TERM_STEPS", 1)
    monkeypatch.setattr(directions, "_POWER_ITERATIONS", 1)


def growth(before, after):
    assert before.keys() == after.keys()
    return {key: after[key] / before[key] for key in before if before[key]}


@pytest.mark.usefixtures("brief_loops")
@pytest.mark.parametrize("case", CASES)
def test_each_phase_grows_in_step_with_the_workers(tmp_path, monkeypatch, case):
    (ways, settings), counts, found = CASES[case], Counts(monkeypatch), []
    generate = {"ranking": planted_clicks, "by time": planted_log}.get(case, planted)
    data = generate(300, 200, 3000)
    files, settings = data.write(tmp_path), settings | BRIEF
    force(monkeypatch, ways, is_matrix_free=case == "matrix-free")
    monkeypatch.setattr(survey, "_WHOLE_SHARE", 0)
    if case == "big and whole":
        monkeypatch.setattr(exchange, "_MOST_SENT_BY_ONE", 0)
    start = fit_files(files, tmp_path / "m", 1, **settings).model if case == "whole" else None
    counts.take()
    for workers in (12, 24):
        runner = several_workers(workers)
        fitted = fit_files(
            files, tmp_path / "m", workers, runner, counts.reporter, start, **settings
        )
        recommend(runner, fitted.model, Request(3), MemorySink(), counts.reporter)
        assert fitted.summary["blocks"]["user"] == workers
        found.append(counts.take())
    assert {"ingest", "load", "write", "recommend"} < {phase for phase, _ in found[0]}
    assert {key: by for key, by in growth(*found).items() if by > 2.2} == {}


def test_an_ingest_grows_in_step_with_its_parts_and_blocks(files, tmp_path, monkeypatch):
    counts, found = Counts(monkeypatch), []
    for workers in (16, 32):
        in_as_many_parts(monkeypatch, files, workers)
        ingest(files.train, tmp_path, workers, counts.reporter, runner=several_workers(workers))
        found.append(counts.take())
    assert max(growth(*found).values()) <= 2.4


@pytest.mark.parametrize("ways", ["halos", "users stay"])
def test_a_sweep_s_tasks_follow_the_threads_and_not_the_blocks(files, tmp_path, monkeypatch, ways):
    counts, tasks = Counts(monkeypatch), []
    force(monkeypatch, ways)
    for blocks in (12, 36):
        settings = FITS["matrix-free"] | {"weight_column": None}
        fit_files(files, tmp_path, blocks, several_workers(3, 2), counts.reporter, **settings)
        tasks.append(counts.take()["e_step", "tasks"])
    assert tasks[0] == tasks[1]


def test_summands_need_no_tasks_of_their_own_and_never_take_a_block_along(monkeypatch):
    graphs, compute = [], InlineRunner._compute
    monkeypatch.setattr(InlineRunner, "_compute", lambda r, g: graphs.append(g) or compute(r, g))
    runner = several_workers(4, threads=5)
    blocks = map_blocks(runner, 40, np.arange, each(range(40)))
    assert fetch_sum(runner, map_blocks(runner, 40, len, each(blocks)), keep=blocks) == 780
    (sent,) = graphs
    assert len(sent.tasks) == 4 * 5 + 4 + 1
    travelling = {
        source
        for key, task in sent.tasks.items()
        for source in task.dependencies
        if sent.workers[source] != sent.workers[key]
    }
    assert len(travelling) == 3
    assert travelling.isdisjoint(sent.kept)


def test_a_warm_start_reads_each_chunk_of_the_earlier_edges_once(files, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_VALUES", 48)
    start, reads = fit_files(files, tmp_path, **FITS["mixture"]).model, Counter()
    read = Location.read
    monkeypatch.setattr(
        Location, "read", lambda at, *span: reads.update([at.url]) or read(at, *span)
    )
    fit_files(files, tmp_path, 8, several_workers(8), start=start, **FITS["mixture"])
    times = [count for url, count in reads.items() if "/edges/source/c/" in url]
    assert len(times) > 16
    assert np.unique(times).tolist() == [1]


def test_no_worker_sends_one_result_to_more_than_ten_others(monkeypatch):
    graphs, compute = [], InlineRunner._compute
    monkeypatch.setattr(InlineRunner, "_compute", lambda r, g: graphs.append(g) or compute(r, g))
    runner = several_workers(100)
    shared = result_of(runner.task(int, "7", home=3))
    assert runner.fetch(map_blocks(runner, 200, pow, each(range(200)), shared)) == [
        block**7 for block in range(200)
    ]
    (sent,), receivers = graphs, defaultdict(set)
    for key, task in sent.tasks.items():
        for source in task.dependencies:
            receivers[sent.workers[source], source].add(sent.workers[key])
    assert max(len(others - {worker}) for (worker, _), others in receivers.items()) <= 10
    assert len(sent.tasks) < 120
