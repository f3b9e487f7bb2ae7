"""What a fit costs the scheduler and object storage on up to 128 workers."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest.mock import patch

import fsspec
import numpy as np
import pandas as pd

from benchmarks.harness import FIXED, ROOT, Bench, graem, graph_flags, table
from benchmarks.hosted import SchedulerWork, hosted_cluster
from graem_dask import run_job

_GRALS = "--method=grals", *FIXED, "--sweeps=4"
_FITS = {
    "`grals`": _GRALS,
    "`graem`": (*FIXED, "--sweeps=2"),
    "`ranking`": (
        *("--objective=ranking", "--ridge=0.01", "--unseen-weight=0.1", "--graph-weight=0.5"),
        "--sweeps=2",
    ),
}


def _fit_on(bench: Bench, workers: int, *flags: str, threads: int = 1) -> list[Any]:
    """Tasks, dependencies, the scheduler's CPU seconds, all seconds, and the summary."""
    workload = bench.workload("wide", 0.25)
    flags = *graph_flags(workload), "--rank=32", f"--blocks={workers * threads}", *flags
    with hosted_cluster(workers, ROOT, threads) as client:
        before, where = SchedulerWork.so_far(client), f"--scheduler={client.scheduler.address}"
        fitted = bench.fit(workload / "train", *flags, where)
        return [*SchedulerWork.so_far(client).since(before), fitted.seconds, fitted.result]


def doublings(bench: Bench) -> str:
    """Tasks and dependencies of a whole fit of a quarter of `wide`, as the workers double."""
    rows = []
    for name, flags in _FITS.items():
        counts = np.array([_fit_on(bench, workers, *flags)[:2] for workers in (16, 32, 64)])
        growth = max((after / before).max() for before, after in pairwise(counts))
        rows.append([name, *(f"{tasks:,} / {edges:,}" for tasks, edges in counts), growth])
    return table(["Tasks / dependencies", "16 workers", "32", "64", "Most for a doubling"], rows)


def hundred(bench: Bench) -> str:
    """Four sweeps of `grals` on a quarter of `wide`, on 64 and 128 workers."""
    rows = []
    _fit_on(bench, 9, *_GRALS)  # compiles the kernels
    for workers in (64, 128):
        *figures, summary = _fit_on(bench, workers, *_GRALS)
        rows.append([workers, *figures, f"{summary['held_out']['rmse']['given_graph']:.6f}"])
    header = "Workers", "Tasks", "Dependencies", "Scheduler's CPU (s)", "Seconds", "RMSE"
    return table(header, rows)


def task_cost(bench: Bench) -> str:
    """What one more sweep of a ranking fit costs the scheduler, on 16 workers of 8 threads."""
    flags, extra = (*_FITS["`ranking`"], "--method=grals"), 8
    few, many = (
        np.array(_fit_on(bench, 16, *flags, f"--sweeps={sweeps}", threads=8)[:3])
        for sweeps in (2, 2 + extra)
    )
    tasks, _, seconds = (many - few) / extra
    header = "Tasks", "For each thread", "Milliseconds of its CPU for each"
    return table(header, [[round(tasks), tasks / (16 * 8), 1000 * seconds / tasks]])


@contextmanager
def _s3() -> Iterator[tuple[Any, Callable[[], int]]]:
    """An S3 server on loopback with the bucket `graem`, and a count of its requests so far."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        **dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "dummy"),
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    command = sys.executable, "-m", "moto.server", "--host=127.0.0.1", f"--port={port}"
    with (
        tempfile.NamedTemporaryFile() as log,
        subprocess.Popen(command, stdout=log, stderr=log) as server,
        patch.dict(os.environ, environment),
    ):
        try:
            while b"Running on" not in Path(log.name).read_bytes():
                assert server.poll() is None, "the S3 server did not start"
                time.sleep(0.1)
            fsspec.get_filesystem_class("s3").clear_instance_cache()
            (s3 := fsspec.filesystem("s3")).mkdir("graem")
            yield s3, lambda: Path(log.name).read_bytes().count(b" HTTP/1.1")
        finally:
            server.kill()


_QUICK_JOB = """
[data]
ratings = "s3://graem/data"
[model]
prune = "mixture"
ridge = 6
graph_weight = 0.5
sweeps = 2
[output]
store = "s3://graem/m"
[cluster]
blocks = {blocks}
"""


def s3_requests(bench: Bench) -> str:
    """Requests to S3 for a quarter of `wide`, in as many files and blocks as there are workers."""
    workload, rows = bench.workload("wide", 0.25), []
    ratings = pd.read_parquet(workload / "train")
    for workers in (16, 32):
        with _s3() as (s3, requests), hosted_cluster(workers, ROOT) as client:
            for part in range(workers):
                s3.pipe(
                    f"graem/train/{part}.parquet", ratings[part::workers].to_parquet(index=False)
                )
            s3.put(str(workload / "user_graph.parquet"), "graem/graph.parquet")
            s3.pipe("graem/job.toml", _QUICK_JOB.format(blocks=workers).encode())
            where, counts = f"--scheduler={client.scheduler.address}", [requests()]
            inputs = "s3://graem/train", "--user-graph=s3://graem/graph.parquet"
            graem("ingest", *inputs, "--out=s3://graem/data", f"--blocks={workers}", where)
            for is_warm in (False, True):
                counts.append(requests())
                night = graem("run", "s3://graem/job.toml", "--force", where).result
                assert bool(night["warm_start"]) == is_warm
            counts.append(requests())
        rows.append([workers, *np.diff(counts)])
    ratios = (after / before for before, after in zip(rows[0][1:], rows[1][1:], strict=True))
    return table(["Workers", "Ingest", "A cold fit", "A warm one"], [*rows, ["Ratio", *ratios]])


_JOB = """
[data]
ratings = "{data}/train.parquet"
user_graph = "{data}/user_graph.parquet"
[output]
store = "{store}"
[recommend]
k = 20
"""


def night_on_32(bench: Bench) -> str:
    """A default job on yelp's clicks with its graph: on one machine, and through `run_job` on 32
    workers from S3 to S3. The NDCG@20 is of the published lists, on the test file."""
    yelp, rows = bench.clicks("yelp"), []
    test = pd.read_parquet(yelp / "test.parquet")

    def add_row(name: str, store: str, run: Callable[[Path], dict[str, Any]], data: object) -> None:
        (job := Path(folder, "job.toml")).write_text(_JOB.format(data=data, store=store))
        started, result = time.perf_counter(), run(job)
        seconds, lists = time.perf_counter() - started, pd.read_parquet(result["recommendations"])
        rows.append(
            [name, result["outcome"], f"{len(lists):,}", f"{_ndcg(lists, test):.4f}", seconds]
        )

    with tempfile.TemporaryDirectory(dir=bench.work) as folder:
        add_row("One machine", f"{folder}/m", lambda job: graem("run", job).result, yelp)
        with _s3() as (s3, _), hosted_cluster(32, ROOT) as client:
            s3.put(str(yelp), "graem/yelp", recursive=True)
            add_row(
                "32 workers", "s3://graem/m", lambda job: run_job(job, client), "s3://graem/yelp"
            )
    return table(["", "Outcome", "Rows of lists", "Test NDCG@20", "Seconds"], rows)


def _ndcg(lists: pd.DataFrame, test: pd.DataFrame) -> float:
    """Over the test file's users that have a list."""
    hits, discounts = lists.merge(test, on=["user", "item"]), 1 / np.log2(np.arange(2, 22))
    relevant = test[test.user.isin(lists.user)].groupby("user").size().clip(upper=20)
    gains = pd.Series(discounts[hits["rank"] - 1]).groupby(hits.user).sum()
    return float(
        (gains.reindex(relevant.index, fill_value=0) / discounts.cumsum()[relevant - 1]).mean()
    )
