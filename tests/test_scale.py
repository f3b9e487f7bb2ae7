"""What must hold as data and clusters grow. Speed is for the benchmarks."""

import gc
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest

import graem_dask
from benchmarks import inputs
from benchmarks.harness import Bench
from graem_dask._cluster.remote import ClusterRunner
from graem_dask._model.bayes import sampler
from graem_dask._model.layout.sizing import plan_layout
from graem_dask._progress import Progressed, Reporter
from graem_dask._settings.model import ModelSettings
from tests.servers import dask_cluster, process
from tests.support import fit, fit_files, ingest, several_workers

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("spread")]

RANKING = "--objective=ranking", "--unseen-weight=0.01"
FIXED = {"ridge": 1, "graph_weight": 0.5}


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(
    ("users", "ratings", "rank", "method"),
    [
        (40_000, 200_000, 100, "grals"),
        (400_000, 8_000_000, 10, "graem"),
        (200_000, 1_000_000, 30, "graem-bayes"),
        (100_000, 1_000_000, 256, "ranking"),
    ],
)
def test_the_memory_estimate_is_above_the_peak_and_near_it(
    graem, tmp_path, monkeypatch, users, ratings, rank, method
):
    monkeypatch.setattr(sampler, "_TERM_STEPS", 2)  # more would hold no more
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.integers([users, 3000, 5], size=(ratings, 3)), columns=["user", "item", "rating"]
    )
    table.to_parquet(tmp_path / "r.parquet")
    edges = pd.DataFrame(rng.integers(users, size=(4 * users, 2)), columns=["source", "target"])
    edges.to_parquet(tmp_path / "g.parquet")
    ingest(tmp_path / "r.parquet", tmp_path / "dataset", user_graph=tmp_path / "g.parquet")
    flags = (
        f"--rank={rank}",
        *(RANKING if method == "ranking" else [f"--method={method}"]),
        "--ridge=6",
        "--graph-weight=0.5",
        "--sweeps=4",
        "--json",
    )
    # As under a nanny. Without its settings, what glibc keeps of freed arrays varies by a quarter.
    nanny = dask.config.get("distributed.nanny.pre-spawn-environ")
    env = os.environ | {name: str(value) for name, value in nanny.items()}
    with dask_cluster(tmp_path, workers=1, env=env) as cluster:
        where = "--scheduler", cluster.address
        summary = graem("fit", tmp_path / "dataset", "--out", tmp_path / "m", *flags, *where).json
        status = Path(f"/proc/{cluster.workers[0].pid}/status").read_text()
    peak = 1024 * int(re.search(r"VmHWM:\s+(\d+)", status)[1])
    assert peak < summary["memory"]["estimate"] < 1.6 * peak


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (["--rank=1000", "--method=graem-bayes", "--memory-limit=700MB"], "lower --rank"),
        (["--memory-limit=300MB"], "--memory-limit"),
    ],
)
def test_a_fit_that_cannot_fit_is_refused_before_it_starts(graem, files, tmp_path, flags, remedy):
    finished = graem(
        "fit", files.train, "--out", tmp_path / "m", *files.graph_flags, "--workers=1", *flags
    )
    assert remedy in finished.refusal
    assert "search" not in finished.err


def test_a_rank_whose_row_blocks_would_not_fit_is_solved_without_them(files, tmp_path):
    settings = {"method": "grals", "rank": 120, "ridge": 2, "graph_weight": 0.5, "sweeps": 25}
    exact = fit_files(files, tmp_path / "a", **settings)
    tight = several_workers(1, memory_limit=int(exact.summary["memory"]["estimate"] / 0.705))
    result = fit_files(files, tmp_path / "b", runner=tight, **settings)
    assert result.summary["memory"]["estimate"] < exact.summary["memory"]["estimate"] - 3_000_000
    assert result.rmse() == pytest.approx(exact.rmse(), rel=0.02)


@pytest.mark.parametrize("method", ["grals", "graem-bayes"])
def test_the_schedulers_tasks_do_not_grow_with_the_sweeps(
    cluster, data, tmp_path, method, request, monkeypatch
):
    monkeypatch.setattr(sampler, "_TERM_STEPS", 1)  # each costs a dozen trips to the scheduler
    gc.disable()  # results must not wait for the collector
    request.addfinalizer(gc.enable)
    counts = []

    def count_tasks(event):
        if isinstance(event, Progressed) and event.detail.startswith("sweep"):
            counts.append(
                cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
            )

    runner, settings = ClusterRunner(cluster.client), FIXED if method == "grals" else {}
    result = fit(
        data, tmp_path, 2, runner, Reporter(count_tasks), method=method, sweeps=54, **settings
    )
    assert result.summary["blocks"] == {"user": 2, "item": 2}
    assert max(counts[-12:]) <= 1.1 * max(counts[-36:-12])


def test_it_runs_with_nowhere_to_cache_kernels(files, tmp_path):
    """A file in each cache folder's place stops even root from writing there."""
    package = Path(graem_dask.__file__).parent
    copy = shutil.copytree(
        package, tmp_path / "graem_dask", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in (copy / "_kernels/__pycache__", tmp_path / "home"):
        blocked.touch()
    env = os.environ | dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home")
    )
    arguments = "fit", files.train, "--out=model", "--method=pmf", "--ridge=1", "--workers=1"
    with process("graem_dask", *arguments, cwd=tmp_path, env=env, stderr=None) as child:
        assert child.wait(120) == 0
    assert (tmp_path / "model/current.json").exists()
    assert not list(tmp_path.rglob("*.nbi"))


_TWO_THREADS_IMPORT = """
import itertools, sys, threading
from graem_dask._cluster.calls import Step, Work
from graem_dask._cluster.local import _load_libraries
from graem_dask._cluster.packing import run_packed

importers = []

class Recorder:
    def find_spec(self, *_):
        importers.append(threading.current_thread().name)

task = Work([Step(0, b"cgraem_dask._ingest.staging\\n__dir__\\n.", (), ())], [0])  # a pickled name
threads = [threading.Thread(target=job) for job in (_load_libraries, lambda: run_packed(task))]
sys.meta_path.insert(0, Recorder())
[thread.start() for thread in threads], [thread.join() for thread in threads]
print(len(list(itertools.groupby(importers))))
"""


def test_a_new_worker_s_threads_take_turns_to_import():
    """Of two that import fsspec at once, one can find it half made."""
    turns = subprocess.check_output([sys.executable, "-c", _TWO_THREADS_IMPORT], timeout=120)
    assert 2 <= int(turns) <= 3


def test_a_benchmark_runs_when_tiny(tmp_path):
    header, _, row = inputs.text(Bench(tmp_path, scale=0.002, repeats=1)).splitlines()
    parquet, csv, ratio = map(float, row.strip("|").split("|"))
    assert header == "| Parquet | CSV | Ratio |"
    assert ratio == pytest.approx(csv / parquet, rel=0.02)


def test_the_rank_of_a_ranking_model_follows_the_workers_memory(tmp_path):
    rng = np.random.default_rng(0)
    pairs = pd.DataFrame(rng.integers(30_000, size=(300_000, 2)), columns=["user", "item"])
    pairs.to_parquet(tmp_path / "r.parquet")
    dataset, ranks = ingest(tmp_path / "r.parquet", tmp_path / "d", objective=None), []
    for limit in (None, 900_000_000):
        runner = several_workers(1, memory_limit=limit)
        ranks.append(
            plan_layout(runner, dataset, ModelSettings(objective="ranking"), None, Reporter()).rank
        )
    assert ranks == [256, 64]
