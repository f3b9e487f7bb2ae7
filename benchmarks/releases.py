"""Whole commands, against those of an earlier release from this repository's history."""

import os
import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.harness import FIXED, ROOT, Bench, Run, gigabytes, graem, graph_flags, spread, table
from benchmarks.ranking import fit_lists

_RELEASE, _LAST_RELEASE = "7259858", "dccc479"  # 0.2.0 and 0.3.0
_PHASES = "ingest", "search", "m_step", "gain"

Command = Callable[[Path], Run]  # run by the code in this folder


def _fit(bench: Bench, folder: Path, flags: tuple[str, ...], root: Path, **options: Any) -> Run:
    train, test = (next(folder.glob(f"{stem}*")) for stem in ("train", "test"))
    return bench.fit(train, *graph_flags(folder), *flags, test=test, cwd=root, **options)


def _first_fit(bench: Bench, folder: Path, root: Path) -> Run:
    with tempfile.TemporaryDirectory() as empty:
        return _fit(bench, folder, (), root, env=os.environ | {"NUMBA_CACHE_DIR": empty})


def _commands(bench: Bench, roots: list[Path], scratch: Path) -> Iterator[tuple[str, Command, int]]:
    """Each with how often it is run. The long ones are steady enough to run once."""
    small, bayes = bench.public("ml-100k"), ("--method=graem-bayes",)
    for root in roots:  # this compiles the kernels
        fit = "fit", small / "train.csv", *graph_flags(small), "--out"
        graem(*fit, scratch / "sampled", *bayes, "--sweeps=4", cwd=root)
        graem(*fit, scratch / root.name, cwd=root)
        graem("recommend", scratch / root.name, "--user=3", "--out", scratch / "o.csv", cwd=root)

    def serving(name: str, *arguments: Any) -> Command:
        return lambda root: graem(name, scratch / root.name, *arguments, cwd=root)

    test, out, often = small / "test.csv", f"--out={scratch / 'o.csv'}", 2 * bench.repeats + 1
    yield "`predict`, ml-100k", serving("predict", test, out), often
    yield "`evaluate`", serving("evaluate", test), often
    yield "`recommend --user`", serving("recommend", "--user=3", out), often
    yield "The first `fit`, ml-100k", partial(_first_fit, bench, small), 1
    yield "`fit`, ml-100k", partial(_fit, bench, small, ()), bench.repeats
    for shape in ("ml20m", "yahoo", "social"):
        yield f"`fit`, `{shape}`", partial(_fit, bench, bench.workload(shape), ()), 1
    for name in ("ml-100k", "epinions"):
        yield f"`graem-bayes`, {name}", partial(_fit, bench, bench.public(name), bayes), 1


def commands(bench: Bench) -> str:
    """Whole commands, and their time over that of release 0.2.0. The two take turns."""
    roots, rows = [ROOT, bench.release(_RELEASE)], []
    with tempfile.TemporaryDirectory(dir=bench.work) as scratch:
        for label, command, repeats in _commands(bench, roots, Path(scratch)):
            now, then = zip(*([*map(command, roots)] for _ in range(repeats)), strict=True)
            seconds, before = ([run.seconds for run in runs] for runs in (now, then))
            ratio, result = statistics.median(seconds) / statistics.median(before), now[0].result
            row = [label, spread(seconds), f"{ratio:.2f}", "", "", "", gigabytes(now[0].peak)]
            if "sweeps" in result:
                shares = (result["seconds"][phase] / seconds[0] for phase in _PHASES)
                change = result["rmse"] / then[0].result["rmse"] - 1
                row[3:6] = (
                    f"{result['rmse']:.4f}",
                    f"{change:+.2%}",
                    " / ".join(map("{:.0%}".format, shares)),
                )
            rows.append(row)
    header = "Command", "Seconds", "Over 0.2.0's", "Test RMSE", "Against 0.2.0's"
    return table([*header, " / ".join(_PHASES), "Peak memory"], rows)


def ranking_fits(bench: Bench) -> str:
    """Whole default ranking fits of public clicks, in turns with an earlier release."""
    roots, rows = [ROOT, bench.release(_LAST_RELEASE)], []
    for root in roots:  # compiles the kernels
        fit_lists(bench, bench.clicks("lastfm"), cwd=root)
    for name in ("yelp", "ml-1m", "gowalla"):
        repeats = bench.repeats if name != "ml-1m" else 2 * bench.repeats + 1
        turns = (
            [fit_lists(bench, bench.clicks(name), cwd=r) for r in roots] for _ in range(repeats)
        )
        both = list(zip(*turns, strict=True))
        now, then = ([run.seconds for run in runs] for runs in both)
        ndcgs = (f"{runs[0].result['lists']['ndcg']:.4f}" for runs in both)
        ratio = statistics.median(now) / statistics.median(then)
        rows.append([name, spread(now), spread(then), ratio, *ndcgs])
    return table(["Data", "Seconds", f"At {_LAST_RELEASE}", "Ratio", "Test NDCG", "Then"], rows)


def few_workers(bench: Bench) -> str:
    """Fits on this machine's cores, against an earlier release. The two take turns."""
    small, two = bench.public("ml-100k"), "--workers=2"
    big = "--method=grals", "--sweeps=5", *FIXED, two, "--memory-limit=3GB"

    cases = {
        "ml-100k on two workers, in 2 blocks": (_LAST_RELEASE, small, two, "--blocks=2"),
        "In 16 blocks": (_LAST_RELEASE, small, two, "--blocks=16"),
        "`ml20m` on the default cluster": (_LAST_RELEASE, bench.workload("ml20m")),
        "`grals` on it, on two workers": (_RELEASE, bench.workload("ml20m"), *big),
        "On ten times it": (_RELEASE, bench.workload("ml20m", 10), *big),
    }
    for root in (ROOT, *map(bench.release, (_RELEASE, _LAST_RELEASE))):  # compiles the kernels
        _fit(bench, small, (two, "--blocks=2"), root)

    def seconds(runs: tuple[Run, ...]) -> list[str]:
        phases = ([run.result["seconds"][phase] for run in runs] for phase in ("load", "e_step"))
        return [spread(values) for values in ([run.seconds for run in runs], *phases)]

    rows = []
    for label, (release, folder, *flags) in cases.items():
        roots, fit = (ROOT, bench.release(release)), partial(_fit, bench, folder, tuple(flags))
        now, then = zip(*([*map(fit, roots)] for _ in range(bench.repeats)), strict=True)
        rows += [label, *seconds(now)], [f"At commit {release}", *seconds(then)]
    return table(["", "Seconds", "`load`", "`e_step`"], rows)
