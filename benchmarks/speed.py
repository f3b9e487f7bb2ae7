"""Time, against peers."""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.harness import (
    FIXED,
    Bench,
    Run,
    gigabytes,
    graem,
    graph_flags,
    run,
    spread,
    sweep_of,
    table,
)

_FOUND = "ridge", "graph_weight", "user_bias_ridge", "item_bias_ridge"
ONE_WORKER, TWO_WORKERS = (("--workers", count, "--threads=1") for count in (1, 2))


def _peer(name: str, workload: Path, *settings: Any) -> dict[str, float]:
    return run("-m", "benchmarks.peers", name, workload, *settings).result


def _our_sweep(bench: Bench, dataset: Path, *flags: Any) -> float:
    with tempfile.TemporaryDirectory(dir=bench.work) as model:
        graem("fit", dataset, "--out", model, *flags)
        return sweep_of(model)


def _cmfrec_iteration(workload: Path, rank: int) -> float:
    few, many = (_peer("cmfrec", workload, rank, count)["seconds"] for count in (1, 5))
    return (many - few) / 4


def sweep(bench: Bench) -> str:
    """Seconds of a sweep on ml20m with its item graph, and of an iteration of each peer."""
    workload = bench.workload("ml20m")
    grals, bayes = ("--method=grals", *FIXED, "--sweeps=8"), ("--method=graem-bayes", "--sweeps=10")

    def ours(*flags: Any) -> Callable[[int], float]:
        return lambda rank: _our_sweep(bench, bench.dataset(workload), f"--rank={rank}", *flags)

    at_both_ranks = {
        "`grals`": ours(*grals),
        "On two single-threaded worker processes": ours(*grals, *TWO_WORKERS),
        "On one": ours(*grals, *ONE_WORKER),
        "cmfrec": partial(_cmfrec_iteration, workload),
        "implicit": lambda rank: _peer("implicit", workload, rank, 3)["iteration"],
    }
    timers = at_both_ranks | {
        "`graem-bayes --no-rated-term`": ours(*bayes, "--no-rated-term"),
        "`graem-bayes`": ours(*bayes),
    }
    # They take turns, so that a noisy spell falls on all of them.
    rounds = [{name: timer(10) for name, timer in timers.items()} for _ in range(bench.repeats)]
    high = {name: timer(50) for name, timer in at_both_ranks.items()}
    rows = [[name, spread([own[name] for own in rounds]), high.get(name, "")] for name in timers]
    return table(["", "Rank 10", "Rank 50"], rows)


def _as_parquet(bench: Bench, folder: Path) -> Path:
    (copy := bench.work / f"{folder.name}-parquet").mkdir(exist_ok=True)
    for file in folder.glob("*.csv"):
        name = f"{file.stem}.parquet" if "graph" in file.stem else file.stem
        pd.read_csv(file).to_parquet(copy / name)
    return copy


def _whole_fits(bench: Bench, workload: Path) -> dict[str, list[Any]]:
    """For each contender: the whole process's seconds, the fit's own, and the test RMSE."""

    def ours(runs: list[Run]) -> list[Any]:
        own = statistics.median(sum(each.result["seconds"].values()) for each in runs)
        return [spread([each.seconds for each in runs]), own, f"{runs[0].result['rmse']:.4f}"]

    def theirs(name: str, *settings: Any, repeats: int = 1) -> list[Any]:
        runs = [(time.time(), _peer(name, workload, 10, *settings)) for _ in range(repeats)]
        rmse = f"{runs[0][1]['rmse']:.4f}" if "rmse" in runs[0][1] else ""
        own = statistics.median(result["seconds"] for _, result in runs)
        return [spread([result["ended"] - started for started, result in runs]), own, rmse]

    fit = partial(bench.fit, workload / "train", *graph_flags(workload), test=workload / "test")
    default = [fit() for _ in range(bench.repeats)]
    found = [f"--{name.replace('_', '-')}={default[0].result[name]}" for name in _FOUND]
    return {
        "`graem fit`": ours(default),
        "With its settings given": ours([fit(*found)]),
        "cmfrec": theirs("cmfrec", 15, repeats=bench.repeats if default[0].seconds < 8 else 1),
        "implicit": theirs("implicit", 15),
        "Spark ALS": theirs("spark", 10),
    }


def whole(bench: Bench) -> str:
    """Whole fits from Parquet at rank 10, beside the peers' with their default settings."""
    workloads = {"1M": bench.workload("ml20m", 1 / 18), "18M": bench.workload("ml20m")}
    if bench.data:
        workloads = {"ml-100k": _as_parquet(bench, bench.public("ml-100k"))} | workloads
    rows = [
        [size, name, *figures]
        for size, workload in workloads.items()
        for name, figures in _whole_fits(bench, workload).items()
    ]
    return table(["Ratings", "Fit", "Whole process (s)", "The fit alone (s)", "Test RMSE"], rows)


def recommend(bench: Bench) -> str:
    """The top 10 of every user of ml20m: the whole command, against implicit's call alone."""
    with tempfile.TemporaryDirectory(dir=bench.work) as folder:
        dataset, store = bench.dataset(bench.workload("ml20m")), Path(folder)
        version = graem(
            "fit", dataset, "--out", store, "--method=grals", *FIXED, "--sweeps=8"
        ).result["version"]
        runs = [
            graem("recommend", store, "-k", 10, "--out", store / "top.parquet")
            for _ in range(bench.repeats)
        ]
        peer = run(
            "-m", "benchmarks.peers", "implicit_recommend", store / "versions" / version, 10, 10
        ).result
    ours = statistics.median(each.seconds for each in runs)
    row = (
        ours,
        gigabytes(runs[0].peak),
        peer["seconds"],
        peer["seconds"] / ours,
        f"{peer['agreement']:.3%}",
    )
    return table(
        ["`graem recommend` (s)", "Its peak memory", "implicit (s)", "Ratio", "Same item and rank"],
        [row],
    )
