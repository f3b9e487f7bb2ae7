"""The ranking objective beside implicit's ALS and popularity: its lists, and its speed."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.harness import Bench, Run, gigabytes, graem, graph_flags, run, sweep_of, table

CLICKS = "yelp", "douban-book", "epinions", "lastfm", "ml-1m", "gowalla"
_RANKING = "--objective=ranking"
_GIVEN = "--ridge=0.003", "--graph-weight=0.5", "--unseen-weight=0.1"
_TUNED_RANK = 256


def _fit(bench: Bench, folder: Path, *flags: Any, judged_by: tuple[Any, ...] = ()) -> Run:
    """The result also has `lists`: what `graem evaluate` says of them."""
    (train,), (test,) = folder.glob("train.*"), folder.glob("test.*")
    with tempfile.TemporaryDirectory(dir=bench.work) as model:
        fitted = graem("fit", train, "--out", model, _RANKING, *graph_flags(folder), *flags)
        fitted.result["lists"] = graem("evaluate", model, test, *judged_by).result["ranking"]
    return fitted


def _implicit(folder: Path, *settings: float) -> dict[str, float]:
    return run("-m", "benchmarks.peers", "implicit_lists", folder, *settings).result


def _our_cells(bench: Bench, folder: Path, *judged_by: Any) -> list[Any]:
    ours = _fit(bench, folder, judged_by=judged_by)
    lists, without = ours.result["lists"], "no graph"
    if graph_flags(folder):
        pmf = _fit(bench, folder, "--method=pmf", judged_by=judged_by).result["lists"]["ndcg"]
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
        fitted = _fit(bench, bench.clicks("yelp"))
        rank = fitted.result["rank"]
        theirs = _implicit(bench.clicks("yelp"), rank, 15)["seconds"]
        ratio, peak = theirs / fitted.seconds, gigabytes(fitted.peak)
        rows.append([f"yelp, a whole fit at rank {rank}", fitted.seconds, theirs, ratio, peak])
    return table(["", "Ours (s)", "implicit (s)", "implicit / ours", "Our peak memory"], rows)
