"""Size: ten times the data, skewed data, and long fits."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

from benchmarks.harness import FIXED, Bench, gigabytes, graem, graph_flags, table

_LIMITED = ("--workers=2", "--threads=1", "--memory-limit=3GB")


def tenfold(bench: Bench) -> str:
    """ml20m and ten times it, on two worker processes limited to 3 GB each."""
    rows = []
    for times, extra in ((1, 48), (10, 10)):
        workload = bench.workload("ml20m", times)
        sources = workload / "train", *graph_flags(workload)
        ingest = graem("ingest", *sources, "--out", workload / "dataset", *_LIMITED)
        (sweep,) = bench.once().sweep_seconds(workload, _LIMITED, extra=extra)
        fitted = bench.fit(workload / "dataset", *FIXED, *_LIMITED, test=workload / "test")
        client, worker = (
            max(getattr(run, peak) for run in (ingest, fitted))
            for peak in ("peak", "peak_of_children")
        )
        memory = map(gigabytes, (client, worker, fitted.result["memory"]["estimate"]))
        rows.append(
            [f"{fitted.result['ratings']:,}", ingest.seconds, sweep, *memory, fitted.seconds]
        )
    rows.append(
        [
            "Ratio",
            *(big / small for small, big in zip(rows[0][1:3], rows[1][1:3], strict=True)),
            *[""] * 4,
        ]
    )
    header = ["Ratings", "Ingest (s)", "Sweep (s)", "Client peak", "Worker peak", "Estimate"]
    return table([*header, "Whole `graem` fit (s)"], rows)


def skew(bench: Bench) -> str:
    """A sweep of ml20m with one huge row added, and with the same entries spread over many rows."""
    base, rows = bench.workload("ml20m"), []
    cases = {
        "One item": ("item", 5_000_000),
        "One user": ("user", 5_000_000),
        "One node": ("source", 500_000),
    }
    for label, (column, count) in cases.items():
        count = round(count * bench.scale)
        seconds = [
            bench.once().sweep_seconds(_with_extra(base, column, count, owners), [], extra=12)[0]
            for owners in (1, max(2, count // 500))
        ]
        what = "neighbours" if column == "source" else "ratings"
        rows.append([f"{label} with {count:,} {what}", *seconds, seconds[0] / seconds[1]])
    return table(["Added", "In one row (s)", "Spread out (s)", "Ratio"], rows)


def _with_extra(base: Path, column: str, count: int, owners: int) -> Path:
    """Add `count` entries, each to a new node, which `owners` ids of `column` share."""
    folder = base.with_name(f"{base.name}-{column}-{owners}")
    if folder.exists():
        return folder
    (folder / "train").mkdir(parents=True)
    for part in (base / "train").iterdir():
        (folder / "train" / part.name).symlink_to(part)
    other = {"user": "item", "item": "user", "source": "target"}[column]
    extra = pd.DataFrame({column: np.arange(count) % owners, other: 10**8 + np.arange(count)})
    edges = pd.read_parquet(base / "item_graph.parquet")
    if column == "source":
        edges = pd.concat([edges, extra], ignore_index=True)
    else:
        ratings = np.random.default_rng(0).normal(3.5, 1, count)
        extra.assign(rating=ratings).to_parquet(folder / "train/skew.parquet")
    edges.to_parquet(folder / "item_graph.parquet")
    return folder


@contextmanager
def local_cluster(workers: int, **options: Any) -> Iterator[Client]:
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **loopback, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def _fit_on(
    bench: Bench, client: Client, data: Path, sweeps: int, *flags: str, **options: Any
) -> None:
    where = f"--scheduler={client.scheduler.address}"
    bench.fit(data, "--method=grals", *FIXED, f"--sweeps={sweeps}", where, *flags, **options)


def scheduler(bench: Bench) -> str:
    """The scheduler's peak load in short and long fits, one after another, in two blocks."""
    dataset, rows, samples = bench.dataset(bench.workload("planted")), [], []
    with local_cluster(2) as client:
        tasks = client.cluster.scheduler.tasks

        def watch() -> None:
            samples.append((len(tasks), psutil.Process().memory_info().rss))

        for sweeps in (50, 50, 200):
            samples.clear()
            _fit_on(bench, client, dataset, sweeps, "--blocks=2", watch=watch)
            most_tasks, most_memory = np.max(samples, axis=0)
            rows.append([sweeps, most_tasks, f"{most_memory / 1e6:.0f} MB"])
    return table(["Sweeps", "Most tasks known", "Peak memory"], rows)
