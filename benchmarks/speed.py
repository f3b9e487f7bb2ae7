"""Time: against peers, by phase, and at start-up."""

import statistics
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.harness import FIXED, Bench, gigabytes, graem, graph_flags, run, table

_IMPORTS = "import distributed, zarr, numba, pandas"
ONE_WORKER, TWO_WORKERS = (("--workers", count, "--threads=1") for count in (1, 2))


def _peer(name: str, workload: Path, *settings: Any) -> dict[str, float]:
    return run("-m", "benchmarks.peers", name, workload, *settings).result


def _iteration_seconds(bench: Bench, name: str, workload: Path, rank: int) -> float:
    extra = 8  # with fewer, the noise in a peer's set-up swamps the difference

    def difference() -> float:
        few, many = (_peer(name, workload, rank, count)["seconds"] for count in (1, 1 + extra))
        return (many - few) / extra

    return statistics.median(difference() for _ in range(bench.repeats))


def sweep(bench: Bench) -> str:
    """A `grals` sweep on ml20m with its item graph, against an iteration of each peer."""
    workload, columns = bench.workload("ml20m"), []
    for rank, extra, timing in ((10, 48, bench), (50, 10, bench.once())):
        variants = ([f"--rank={rank}", *flags] for flags in ((), TWO_WORKERS, ONE_WORKER))
        local, two, one = timing.sweep_seconds(workload, *variants, extra=extra)
        cmfrec, implicit = (
            _iteration_seconds(timing, name, workload, rank) for name in ("cmfrec", "implicit")
        )
        columns.append([local, two, one, cmfrec, implicit, cmfrec / local, cmfrec / two, one / two])
    labels = [
        "Default cluster (s)",
        "Two single-threaded worker processes (s)",
        "One single-threaded worker process (s)",
        "cmfrec (s)",
        "implicit (s)",
        "cmfrec / default cluster",
        "cmfrec / two workers",
        "One worker / two workers",
    ]
    return table(["", "Rank 10", "Rank 50"], zip(labels, *columns, strict=True))


def whole(bench: Bench) -> str:
    """A whole default fit of ml20m, from Parquet to the published model, against the peers'."""
    workload = bench.workload("ml20m")
    ours = bench.fit(workload / "train", *graph_flags(workload), test=workload / "test")
    cmfrec = {ridge: _peer("cmfrec", workload, 10, 15, ridge) for ridge in (10, 3, 1)}
    best = min(cmfrec, key=lambda ridge: cmfrec[ridge]["rmse"])
    results = {
        "graem fit": {"seconds": ours.seconds, "rmse": ours.result["rmse"]},
        "cmfrec, 15 iterations in memory, default lambda (10)": cmfrec[10],
        f"cmfrec, best lambda on the test set ({best}) of {sorted(cmfrec)}": cmfrec[best],
        "Spark ALS, 10 iterations from Parquet": _peer("spark", workload, 10, 10),
    }
    rows = [[name, result["seconds"], f"{result['rmse']:.4f}"] for name, result in results.items()]
    return table(["Fit", "Seconds", "Test RMSE"], rows)


def phases(bench: Bench) -> str:
    """Seconds in each phase of a default fit."""
    rows, names = [], ["ingest", "search", "init", "m_step", "e_step", "final", "write"]
    for shape in ("ml20m", "yahoo", "social"):
        workload = bench.workload(shape)
        fitted = bench.fit(workload / "train", *graph_flags(workload), test=workload / "test")
        seconds, rmse = fitted.result["seconds"], f"{fitted.result['rmse']:.4f}"
        rows.append([shape, *map(seconds.get, names), fitted.seconds, gigabytes(fitted.peak), rmse])
    return table(["Workload", *names, "Whole command", "Peak memory", "Test RMSE"], rows)


def sampler(bench: Bench) -> str:
    """`graem-bayes` on ml20m: a sweep against one of `grals`, and a whole default fit."""
    workload, bayes = bench.workload("ml20m"), "--method=graem-bayes"
    variants = [], [bayes, "--no-rated-term"], [bayes]
    seconds = bench.once().sweep_seconds(workload, *variants, extra=40)
    labels = "`grals`", "`graem-bayes --no-rated-term`", "`graem-bayes`"
    rows: list[list[Any]] = [
        [label, time, time / seconds[0], "", ""]
        for label, time in zip(labels, seconds, strict=True)
    ]
    fitted = bench.fit(workload / "train", *graph_flags(workload), bayes, test=workload / "test")
    rows[-1][-2:] = fitted.seconds, f"{fitted.result['rmse']:.4f}"
    return table(["Method", "Sweep (s)", "Over `grals`", "Whole fit (s)", "Test RMSE"], rows)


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


def startup(bench: Bench) -> str:
    """Fixed costs, once the kernels are cached."""

    commands = {
        "`graem --help`": lambda: run("-m", "graem_dask", "--help"),
        f'`python -c "{_IMPORTS}"`': lambda: run("-c", _IMPORTS),
    }
    if bench.data:
        folder = bench.public("ml-100k")
        commands["A whole fit of MovieLens 100k"] = lambda: bench.fit(
            folder / "train.csv", *graph_flags(folder)
        )
    rows = [
        [label, statistics.median(command().seconds for _ in range(bench.repeats))]
        for label, command in commands.items()
    ]
    return table(["Command", "Seconds"], rows)
