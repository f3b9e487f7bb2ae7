"""Whether a worker's memory and traffic follow its share of the problem."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from distributed import Client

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
from benchmarks.scale import local_cluster
from graem_dask._cluster.remote import ClusterRunner
from graem_dask._jobs.fitting import Fitting
from graem_dask._progress import Progressed, Reporter
from graem_dask._settings.cluster import LayoutSettings
from graem_dask._settings.model import ModelSettings
from graem_dask._store.dataset import Dataset
from graem_dask._store.location import Location
from graem_dask._store.versions import ModelStore


def growth(bench: Bench) -> str:
    """The whole command on `wide` with its graph, at rank 32, as data and workers grow together."""
    rows = []
    for times, workers in ((0.25, 2), (1, 8)):
        workload = bench.workload("wide", times)
        cluster, sources = (f"--workers={workers}", "--threads=1"), graph_flags(workload)
        with tempfile.TemporaryDirectory(dir=bench.work) as model:
            flags = "--method=grals", "--rank=32", *FIXED, "--sweeps=8", *cluster
            fitted = graem("fit", workload / "train", *sources, "--out", model, *flags)
            sweep = sweep_of(model)
        sizes = fitted.peak_of_children, fitted.result["memory"]["estimate"], fitted.peak
        rows.append([f"{fitted.result['users']:,}", workers, *map(gigabytes, sizes), sweep])
    header = "Users", "Workers", "Worker's peak", "Its estimate", "Client's peak", "Sweep (s)"
    return table(header, rows)


def outgrown(bench: Bench) -> str:
    """A ranking fit whose user factors exceed a worker's limit, and then every user's list. The
    items of `wide` are folded into 5,000, or the lists would take ten times as long."""
    events = pd.read_parquet(bench.workload("wide") / "train", columns=["user", "item"])
    cluster = "--workers=14", "--threads=1", "--memory-limit=1.5GB"
    given = "--rank=224", "--ridge=0.01", "--unseen-weight=0.01", "--sweeps=3"
    with tempfile.TemporaryDirectory(dir=bench.work) as folder:
        events.assign(item=events.item % 5000).to_parquet(f"{folder}/events.parquet")
        del events
        fitted = graem("fit", f"{folder}/events.parquet", "--out", f"{folder}/m", *given, *cluster)
        listed = graem("recommend", f"{folder}/m", "--out", f"{folder}/top.parquet", *cluster)
    factors = gigabytes(4 * fitted.result["users"] * fitted.result["rank"])
    rows = [
        [name, f"{run.result['users']:,}", factors, *map(gigabytes, peaks), run.seconds]
        for name, run in (("fit", fitted), ("recommend", listed))
        for peaks in [(run.peak_of_children, run.peak)]
    ]
    return table(["", "Users", "Their factors", "Worker's peak", "Client's peak", "Seconds"], rows)


class _EnoughError(Exception):
    pass


def _in_a_sweep(client: Client, dataset: Path, count: Callable[[], Any]) -> Any:
    """How far `count()` rises in a sweep of `grals`, with one block to a worker or more if halos
    need them. The fit is stopped after four."""
    counts, workers = [], len(client.nthreads())

    def listen(event: Any) -> None:
        if isinstance(event, Progressed) and event.detail.startswith("sweep"):
            counts.append(np.array(count()))
            if len(counts) == 4:
                raise _EnoughError

    settings = ModelSettings(method="grals", rank=32, ridge=6, graph_weight=0.5, sweeps=5)
    with tempfile.TemporaryDirectory(dir=dataset.parent) as model, suppress(_EnoughError):
        where = ClusterRunner(client), ModelStore(Location.of(model))
        how = settings.resolved("rating"), LayoutSettings(blocks=workers), Reporter(listen)
        Fitting(*where, *how).fit(Dataset.open(Location.of(dataset)))
    return (counts[3] - counts[1]) / 2


def _without_graph(workload: Path) -> Path:
    if not (bare := workload / "bare").exists():
        graem("ingest", workload / "train", "--out", bare)
    return bare


def bytes_received(client: Client) -> list[int]:
    """By each worker process, over all its connections, since the first call."""

    def so_far() -> int:
        from tornado.iostream import IOStream

        if not hasattr(IOStream, "received"):
            read, IOStream.received = IOStream.read_from_fd, 0

            def counted(stream: Any, buffer: Any) -> int | None:
                IOStream.received += (count := read(stream, buffer)) or 0
                return count

            IOStream.read_from_fd = counted
        return IOStream.received

    return [count for _, count in sorted(client.run(so_far).items())]


def traffic(bench: Bench) -> str:
    """The most that any worker holds, and receives in a sweep, for `wide` at rank 32."""
    workload, rows = bench.workload("wide"), []
    for workers in (2, 4, 8, 16):
        rows.append([workers])
        with local_cluster(workers, memory_limit="3GB" if workers > 4 else "8GB") as client:
            for dataset in (_without_graph(workload), bench.dataset(workload)):
                received = _in_a_sweep(client, dataset, partial(bytes_received, client)).max()
                peak = max(client.run(lambda: peak_memory(psutil.Process())).values())
                rows[-1] += gigabytes(peak), f"{received / 1e6:.0f} MB"
    return table(["Workers", "Peak", "Received", "With the graph: peak", "Received"], rows)
