"""Whole commands with default flags, as a user waits for them."""

import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.harness import Bench, Run, gigabytes, graem, graph_flags, run, spread, table
from benchmarks.ranking import fit_lists

_PHASES = "ingest", "search", "m_step", "gain"


def _fit(bench: Bench, folder: Path, *flags: str, **options: Any) -> Run:
    train, test = (next(folder.glob(f"{stem}*")) for stem in ("train", "test"))
    return bench.fit(train, *graph_flags(folder), *flags, test=test, **options)


def _first_fit(bench: Bench, folder: Path) -> Run:
    with tempfile.TemporaryDirectory() as empty:
        return _fit(bench, folder, env=os.environ | {"NUMBA_CACHE_DIR": empty})


def _commands(bench: Bench, store: Path) -> Iterator[tuple[str, Callable[[], Run], int]]:
    """Each with how often it is run. The long ones are steady enough to run once."""
    small, bayes = bench.public("ml-100k"), "--method=graem-bayes"
    test, out, often = small / "test.csv", f"--out={store}.csv", 2 * bench.repeats + 1
    _fit(bench, small, bayes, "--sweeps=4")  # compiles the kernels
    graem("fit", small / "train.csv", *graph_flags(small), "--out", store)
    yield "`predict`, ml-100k", partial(graem, "predict", store, test, out), often
    yield "`evaluate`", partial(graem, "evaluate", store, test), often
    yield "`recommend --user`", partial(graem, "recommend", store, "--user=3", out), often
    yield "The first `fit`, ml-100k", partial(_first_fit, bench, small), 1
    yield "On two worker processes", partial(_fit, bench, small, "--workers=2"), bench.repeats
    for shape in ("yahoo", "social"):
        yield f"`fit`, `{shape}`", partial(_fit, bench, bench.workload(shape)), 1
    for name in ("ml-100k", "epinions"):
        yield f"`graem-bayes`, {name}", partial(_fit, bench, bench.public(name), bayes), 1


def commands(bench: Bench) -> str:
    """Whole commands, and where a fit's time goes."""
    rows = []
    with tempfile.TemporaryDirectory(dir=bench.work) as scratch:
        for label, command, repeats in _commands(bench, Path(scratch, "model")):
            runs, shares = [command() for _ in range(repeats)], ""
            if phases := runs[0].result.get("seconds"):
                shares = " / ".join(f"{phases[name] / runs[0].seconds:.0%}" for name in _PHASES)
            rows.append([label, spread([r.seconds for r in runs]), shares, gigabytes(runs[0].peak)])
    return table(["Command", "Seconds", " / ".join(_PHASES), "Peak memory"], rows)


def ranking_fits(bench: Bench) -> str:
    """Whole default ranking commands on public clicks, in turns with one fit of implicit from
    memory, at our rank and with its 15 iterations."""
    fit_lists(bench, bench.clicks("lastfm"))  # compiles the kernels
    rows = []
    for folder in map(bench.clicks, ("yelp", "gowalla", "ml-1m")):
        ours, theirs = [], []
        for _ in range(bench.repeats):
            ours.append(fit_lists(bench, folder))
            settings = (rank := ours[0].result["rank"]), 15, 0.01, 1, 20
            theirs.append(run("-m", "benchmarks.peers", "implicit_lists", folder, *settings).result)
        times = [each.seconds for each in ours], [each["seconds"] for each in theirs]
        rows.append([folder.name, rank, *map(spread, times)])
    return table(["Data", "Rank", "`graem fit`", "implicit's one fit"], rows)
