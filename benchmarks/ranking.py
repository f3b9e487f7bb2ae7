"""The ranking objective beside implicit's ALS and popularity: its lists, and its speed."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import (
    Bench,
    Run,
    gigabytes,
    graem,
    graph_flags,
    run,
    side_by_side,
    sweep_of,
    table,
)

CLICKS = "yelp", "douban-book", "epinions", "lastfm", "ml-1m", "gowalla"
_RANKING = "--objective=ranking"
_GIVEN = "--ridge=0.003", "--graph-weight=0.5", "--unseen-weight=0.1"
_TUNED_RANK = 256


def fit_lists(
    bench: Bench, folder: Path, *flags: Any, judged_by: tuple[Any, ...] = (), **options: Any
) -> Run:
    """The result also has `lists`: what `graem evaluate` says of them."""
    (train,), (test,) = folder.glob("train.*"), folder.glob("test.*")
    with tempfile.TemporaryDirectory(dir=bench.work) as model:
        fitted = graem(
            "fit", train, "--out", model, _RANKING, *graph_flags(folder), *flags, **options
        )
        fitted.result["lists"] = graem("evaluate", model, test, *judged_by, **options).result[
            "ranking"
        ]
    return fitted


def _implicit(folder: Path, *settings: float) -> dict[str, float]:
    return run("-m", "benchmarks.peers", "implicit_lists", folder, *settings).result


def _our_cells(bench: Bench, folder: Path, *judged_by: Any) -> list[Any]:
    ours = fit_lists(bench, folder, judged_by=judged_by)
    lists, without = ours.result["lists"], "no graph"
    if graph_flags(folder):
        pmf = fit_lists(bench, folder, "--method=pmf", judged_by=judged_by).result["lists"]["ndcg"]
        without = f"{pmf:.4f} ({lists['ndcg'] / pmf - 1:+.1%})"
    figures = (f"{own['ndcg']:.4f}" for own in (lists, lists["popularity"]))
    return [next(figures), without, next(figures), ours.result["rank"], ours.seconds]


def lists(bench: Bench) -> str:
    """Test NDCG@20 of a default fit on clicks, and NDCG@10 on ratings at or above their mean."""
    rows = [[name, *_our_cells(bench, bench.clicks(name))] for name in CLICKS]
    for name in ("ml-100k", "filmtrust"):
        least = pd.read_csv((folder := bench.public(name)) / "test.csv").rating.mean()
        rows.append([f"{name}, at 10", *_our_cells(bench, folder, "-k10", f"--relevant={least}")])
    header = "Data", "Default", "`pmf` (the graph's gain)", "Popularity", "Rank", "Seconds"
    return table(header, rows)


def _small_logs(bench: Bench) -> dict[str, Path]:
    """Logs so small that a search could step on noise: two, and a fifth of two others' users."""
    folders = {"lastfm": bench.clicks("lastfm")}
    for name in ("filmtrust", "epinions", "yelp"):
        source = bench.public(name) if name == "filmtrust" else bench.clicks(name)
        tables = {
            file.stem: (pd.read_csv if file.suffix == ".csv" else pd.read_parquet)(file).iloc[:, :2]
            for stem in ("train", "test", "user_graph")
            for file in source.glob(f"{stem}.*")
        }
        users = np.unique(tables["train"].user)
        if name != "filmtrust":
            users = np.random.default_rng(0).choice(users, len(users) // 5, replace=False)
        (folders.setdefault(name, bench.work / f"clicks-{name}")).mkdir(exist_ok=True)
        for stem, rows in tables.items():
            ends = rows if stem == "user_graph" else rows[["user"]]
            kept = rows if name == "filmtrust" else rows[ends.isin(users).all(axis=1)]
            kept.to_parquet(folders[name] / f"{stem}.parquet", index=False)
    return folders


def seeds(bench: Bench) -> str:
    """Test NDCG@20 of default fits with eight seeds, on small logs with their graphs."""
    rows = []
    for name, folder in _small_logs(bench).items():
        jobs = [(bench, folder, f"--seed={seed}", "--threads=1") for seed in range(8)]
        scores = [each.result["lists"]["ndcg"] for each in side_by_side(fit_lists, jobs)]
        rows.append([name, f"{np.mean(scores):.4f}", min(scores) / max(scores)])
    return table(["Data", "Mean", "The worst over the best"], rows)


def implicit_lists(bench: Bench) -> str:
    """implicit's test NDCG@20: at its defaults, and at rank 256 with the best of three settings,
    chosen on the test file."""
    rows = []
    for name in CLICKS:
        folder = bench.clicks(name)
        tuned = {
            settings: _implicit(folder, _TUNED_RANK, 15, *settings)["ndcg"]
            for settings in ((30, 3), (50, 10), (150, 30))
        }
        best, usual = max(tuned, key=tuned.__getitem__), _implicit(folder, 100, 15)["ndcg"]
        rows.append([name, f"{usual:.4f}", f"{tuned[best]:.4f}", *best])
    return table(["Data", "Defaults", "Tuned", "Its regularization", "Its alpha"], rows)


def ranking_speed(bench: Bench) -> str:
    """A sweep on ml20m with its item graph, against an iteration of implicit; and with --data, the
    whole default command on yelp, against one fit of implicit at the same rank."""
    workload, rows = bench.workload("ml20m"), []
    for rank in (128, 256):
        with tempfile.TemporaryDirectory(dir=bench.work) as model:
            flags = _RANKING, *_GIVEN, "--method=grals", f"--rank={rank}", "--sweeps=7"
            fitted = graem("fit", bench.dataset(workload), "--out", model, *flags)
            ours = sweep_of(model)
        theirs = run("-m", "benchmarks.peers", "implicit", workload, rank, 3).result["iteration"]
        rows.append(
            [f"ml20m, a sweep at rank {rank}", ours, theirs, theirs / ours, gigabytes(fitted.peak)]
        )
    if bench.data:
        fitted = fit_lists(bench, bench.clicks("yelp"))
        rank = fitted.result["rank"]
        theirs = _implicit(bench.clicks("yelp"), rank, 15)["seconds"]
        ratio, peak = theirs / fitted.seconds, gigabytes(fitted.peak)
        rows.append([f"yelp, a whole fit at rank {rank}", fitted.seconds, theirs, ratio, peak])
    return table(["", "Ours (s)", "implicit (s)", "implicit / ours", "Our peak memory"], rows)
