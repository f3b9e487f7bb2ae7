"""Whether a worker's memory and traffic follow its share of the problem."""

import tempfile
from typing import Any

import numpy as np
import psutil
from distributed import SchedulerPlugin

from benchmarks.harness import (
    FIXED,
    Bench,
    gigabytes,
    graem,
    graph_flags,
    peak_memory,
    sweep_of,
    table,
)
from benchmarks.scale import fit_on, local_cluster

_RANK = "--rank=32"


def growth(bench: Bench) -> str:
    """The whole command on `wide` with its graph, at rank 32, as data and workers grow together."""
    rows = []
    for times, workers in ((0.25, 2), (1, 8)):
        workload = bench.workload("wide", times)
        cluster, sources = (f"--workers={workers}", "--threads=1"), graph_flags(workload)
        with tempfile.TemporaryDirectory(dir=bench.work) as model:
            flags = "--method=grals", _RANK, *FIXED, "--sweeps=8", *cluster
            fitted = graem("fit", workload / "train", *sources, "--out", model, *flags)
            sweep = sweep_of(model)
        sizes = fitted.peak_of_children, fitted.result["memory"]["estimate"], fitted.peak
        rows.append([f"{fitted.result['users']:,}", workers, *map(gigabytes, sizes), sweep])
    header = "Users", "Workers", "Worker's peak", "Its estimate", "Client's peak", "Sweep (s)"
    return table(header, rows)


def outgrown(bench: Bench) -> str:
    """A ranking fit whose user factors exceed a worker's limit, and then every user's list."""
    workload = bench.workload("wide")
    cluster = "--workers=12", "--threads=1", "--memory-limit=1.8GB"
    given = "--rank=256", "--ridge=0.01", "--unseen-weight=0.01", "--sweeps=3"
    with tempfile.TemporaryDirectory(dir=bench.work) as model:
        flags = "--out", model, "--objective=ranking", *given, *cluster
        fitted = graem("fit", workload / "train", *flags)
        listed = graem("recommend", model, "--out", f"{model}/top.parquet", *cluster)
    factors = gigabytes(4 * fitted.result["users"] * fitted.result["rank"])
    rows = [
        [name, f"{run.result['users']:,}", factors, *map(gigabytes, peaks), run.seconds]
        for name, run in (("fit", fitted), ("recommend", listed))
        for peaks in [(run.peak_of_children, run.peak)]
    ]
    return table(["", "Users", "Their factors", "Worker's peak", "Client's peak", "Seconds"], rows)


def _received(dask_worker: Any) -> int:
    return sum(entry["total"] for entry in dask_worker.transfer_incoming_log)


def traffic(bench: Bench) -> str:
    """The most that a worker holds, and receives in a sweep, for `wide` at rank 32."""
    workload, rows = bench.workload("wide"), []
    if not (bare := workload / "bare").exists():
        graem("ingest", workload / "train", "--out", bare)
    for workers in (2, 4, 8, 16):
        rows.append([workers])
        for dataset in (bare, bench.dataset(workload)):
            with local_cluster(workers, memory_limit="3GB" if workers > 4 else "8GB") as client:
                counters = [np.zeros(workers)]
                for sweeps in (2, 5):
                    fit_on(bench, client, dataset, sweeps, _RANK, f"--blocks={workers}")
                    counters.append([*client.run(_received).values()])
                peak = max(client.run(lambda: peak_memory(psutil.Process())).values())
            received = np.diff(counters, n=2, axis=0).max() / 3
            rows[-1] += gigabytes(peak), f"{received / 1e6:.0f} MB"
    return table(["Workers", "Peak", "Received", "With the graph: peak", "Received"], rows)


class _Dependencies(SchedulerPlugin):
    def __init__(self) -> None:
        self.counts = np.zeros(2)

    def start(self, scheduler: Any) -> None:
        self.tasks = scheduler.tasks

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if (start, finish) == ("processing", "memory"):
            self.counts += 1, len(self.tasks[key].dependencies)


def dependencies(bench: Bench) -> str:
    """What the scheduler tracks in a sweep of `wide` with no graph, with one block to a worker."""
    workload, rows = bench.workload("wide", 0.25), []
    if not (bare := workload / "bare").exists():
        graem("ingest", workload / "train", "--out", bare)
    for workers in (16, 32):
        with local_cluster(workers, processes=False, protocol="tcp://", memory_limit=0) as client:
            scheduler, plugin, counters = client.cluster.scheduler, _Dependencies(), [np.zeros(2)]
            plugin.start(scheduler)
            scheduler.add_plugin(plugin)
            for sweeps in (2, 5):
                fit_on(bench, client, bare, sweeps, _RANK, f"--blocks={workers}")
                counters.append(plugin.counts.copy())
        rows.append([workers, *map(round, np.diff(counters, n=2, axis=0)[0] / 3)])
    return table(["Workers", "Tasks", "Dependencies"], rows)
