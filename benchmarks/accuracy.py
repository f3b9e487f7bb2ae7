"""Test errors on public data, and pruning against planted truth. Nothing here is timed, so fits
run side by side."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.datasets import NAMES
from benchmarks.harness import Bench, graem, graph_flags, run, side_by_side, table

_BAYES = "--method=graem-bayes"
_PUBLISHED = {
    "flixster": "0.8735 (MG-GAT)",
    "douban": "0.7208 (GLocal-K)",
    "yahoo-music": "18.70 (IMC-GAE)",
    "ml-100k": "0.887 (GHRS)",
}


def _fit(folder: Path, graphs: Path | None, *flags: str) -> dict[str, Any]:
    """Return the summary, with `rmse`, `coverage`, and the shares of edges `removed` and `lost`."""
    train, test = (next(folder.glob(f"{stem}*")) for stem in ("train", "test"))
    with tempfile.TemporaryDirectory() as temporary:
        model, out = Path(temporary, "model"), Path(temporary, "out.parquet")
        given = graph_flags(graphs) if graphs else []
        result = graem("fit", train, "--out", model, "--threads=1", *given, *flags).result
        graem("predict", model, test, "--out", out)
        predicted = pd.read_parquet(out)
        errors = (
            predicted.prediction - (pd.read_csv if test.is_file() else pd.read_parquet)(test).rating
        )
        result["rmse"] = float(np.sqrt(np.mean(errors**2)))
        if "std" in predicted:
            result["coverage"] = float(np.mean(abs(errors) <= 1.645 * predicted["std"]))
        judged = []
        for truth in (graphs / "truth").glob("*") if graphs else ():
            graem("edges", model, "--side", truth.name.split("_")[0], "--out", out)
            judged.append(pd.read_parquet(out).merge(pd.read_parquet(truth)))
    if judged:
        dropped = 1 - pd.concat(judged).groupby("corrupted").kept.mean()
        result |= {"removed": dropped.get(True), "lost": dropped.get(False)}
    return result


def _figure(rmse: float) -> str:
    return f"{rmse:.2f}" if rmse > 10 else f"{rmse:.4f}"


def _share(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def accuracy(bench: Bench) -> str:
    """Test RMSE on six public data sets. Seed 0, but for the bold row's mean."""
    folders = [bench.public(name) for name in NAMES]
    peer = side_by_side(
        run, (("-m", "benchmarks.peers", "myfm", folder, 10, 300) for folder in folders)
    )
    methods = {
        "`pmf`": ["--method=pmf"],
        "`grals`": ["--method=grals"],
        "`graem`": [],
        "`graem --prune mixture`": ["--prune=mixture"],
        "`graem --prune none`": ["--prune=none"],
        "`graem-bayes --prune none`": [_BAYES, "--prune=none"],
        "`graem-bayes`": [_BAYES],
    }
    variants = [
        *methods.values(),
        *([_BAYES, f"--seed={seed}"] for seed in range(1, bench.repeats)),
    ]
    fits = side_by_side(
        _fit, ((folder, folder, *flags) for flags in variants for folder in folders)
    )
    errors = np.reshape([fit["rmse"] for fit in fits], (-1, len(NAMES)))
    graems, bayes = (fits[row * len(NAMES) :][: len(NAMES)] for row in (2, len(methods) - 1))

    def by_graph(
        results: list[dict[str, Any]], describe: Callable[[dict[str, Any]], str]
    ) -> list[str]:
        return [" / ".join(map(describe, result["graphs"].values())) for result in results]

    def kept(graph: dict[str, Any]) -> str:
        return f"{graph['kept'] / graph['edges']:.0%}"

    rows = [[label, *map(_figure, row)] for label, row in zip(methods, errors, strict=False)]
    rows += [
        [
            f"**`graem-bayes`, {bench.repeats} seeds**",
            *map(_figure, errors[len(methods) - 1 :].mean(axis=0)),
        ],
        ["myFM, rank 10", *(_figure(result.result["rmse"]) for result in peer)],
        ["Best published", *(_PUBLISHED.get(name, "") for name in NAMES)],
        ["Kept by `graem`", *by_graph(graems, kept)],
        ["Kept by `graem-bayes`", *by_graph(bayes, kept)],
        ["Verdict of `graem`", *by_graph(graems, lambda graph: graph["verdict"])],
        ["Within 1.645 `std`", *(_share(result["coverage"]) for result in bayes)],
    ]
    return table(["", *NAMES], rows)


def pruning(bench: Bench) -> str:
    """Pruning where the corrupted edges are known, in `planted`."""
    jobs: dict[tuple[str, str], tuple[Any, ...]] = {}

    def planted(corrupted: float, seed: int = 0) -> tuple[str, Path]:
        flags = f"--corrupted={corrupted}", f"--seed={seed}"
        return f"`planted`, {corrupted:.0%} corrupted, seed {seed}", bench.workload(
            "planted", 1, *flags
        )

    for seed in range(bench.repeats):
        label, folder = planted(0.3, seed)
        jobs[label, "`graem-bayes`"] = folder, folder, _BAYES, f"--seed={seed}"
        jobs[label, "`graem-bayes`, true edges only"] = (
            folder,
            _true_edges(folder),
            _BAYES,
            "--prune=none",
        )
        jobs[label, "`graem --prune mixture`"] = folder, folder, "--prune=mixture", f"--seed={seed}"
        jobs[label, "`graem`"] = folder, folder, f"--seed={seed}"
    for corrupted in (0, 0.6, 1):
        label, folder = planted(corrupted)
        jobs[label, "`graem-bayes`"] = folder, folder, _BAYES
    jobs[label, "`graem-bayes`, no graph"] = folder, None, _BAYES
    rows = [
        [
            *labels,
            _figure(fit["rmse"]),
            _share(fit.get("removed")),
            _share(fit.get("lost")),
            " / ".join(graph["verdict"] for graph in fit["graphs"].values()),
        ]
        for labels, fit in zip(jobs, side_by_side(_fit, jobs.values()), strict=True)
    ]
    return table(["Data", "Method", "RMSE", "Corrupted removed", "Others lost", "Verdict"], rows)


def _true_edges(folder: Path) -> Path:
    (graphs := folder / "true-edges").mkdir(exist_ok=True)
    for truth in (folder / "truth").iterdir():
        pd.read_parquet(truth).query("not corrupted")[["source", "target"]].to_parquet(
            graphs / truth.name
        )
    return graphs


def tuning(bench: Bench) -> str:
    """`graem tune` on each training file, and then a fit with its result."""
    rows = []
    for name, paper in {"ml-100k": 0.9174, "douban": 0.7323, "flixster": 0.8857}.items():
        folder = bench.public(name)
        tuned = graem("tune", folder / "train.csv", *graph_flags(folder))
        flags = [
            f"--{key.replace('_', '-')}={value}" for key, value in tuned.result["best"].items()
        ]
        fitted = bench.fit(
            folder / "train.csv", *graph_flags(folder), *flags, test=folder / "test.csv"
        )
        chosen, trials = f"`{' '.join(flags)}`", len(tuned.result["trials"])
        rows.append([name, trials, chosen, f"{fitted.result['rmse']:.4f}", str(paper)])
    return table(["Data", "Trials", "Chosen", "Test RMSE", "The paper's best"], rows)
