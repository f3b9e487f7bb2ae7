"""Figure 2, and the shares of corrupted and of true edges that are removed."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.harness import Bench, table
from benchmarks.paper.fits import fit_and_test, graphs_in, side_by_side
from graem_dask._progress import Reporter
from graem_dask._settings.commands import SynthSettings
from graem_dask._store.location import Location
from graem_dask._synth.workload import write_workload

_REPEATS = 5
_METHODS: dict[str, dict[str, Any]] = {
    "PMF": {"method": "pmf"},
    "GRALS": {"method": "grals"},
    "GRAEM": {},
    "Mixture": {"prune": "mixture"},
    "GRALS, true graph": {"method": "grals"},
}


class Point(NamedTuple):
    fidelity: float = 0.7
    noise: float = 0.01
    observed: float = 0.07
    rank: int = 40  # of the model; that of the data is always 40


_SWEEPS = {
    "fidelity": ("Fidelity", (0, 0.3, 0.5, 0.7, 1)),
    "noise": ("Noise variance", (0.01, 0.1, 0.5, 1)),
    "observed": ("Share observed", (0.07, 0.1, 0.2, 0.3, 0.4)),
    "rank": ("The model's rank", (10, 20, 40, 60)),
}
# The paper's shares of corrupted and of true edges removed.
_REMOVED = {
    Point(): "31.7% / 19%",
    Point(observed=0.4): "44.3% / 0.3%",
    Point(observed=0.2): "39% / 2.7%",
    Point(observed=0.2, noise=1): "34.3% / 42.7%",
}


def paper_synthetic(bench: Bench) -> str:
    """Test RMSE on `graem synth paper`: the mean and standard deviation of five repeats."""
    lines = {name: [Point()._replace(**{name: x}) for x in xs] for name, (_, xs) in _SWEEPS.items()}
    points = dict.fromkeys([*(point for line in lines.values() for point in line), *_REMOVED])
    jobs = [
        (point, _workload(bench, point, seed), seed) for point in points for seed in range(_REPEATS)
    ]
    results = pd.DataFrame([row for rows in side_by_side(_measure, jobs) for row in rows])
    results.to_csv(bench.work / "paper_synthetic.csv", index=False)
    by_point = results.groupby([*Point._fields, "method"])
    means, spreads = by_point.mean(), by_point.std()

    figure = Figure((10, 6.4), layout="constrained")
    for axes, (name, (label, xs)) in zip(figure.subplots(2, 2).flat, _SWEEPS.items(), strict=True):
        for method in _METHODS:
            style = {"color": "black", "linestyle": ":"} if "true" in method else {"marker": "."}
            keys = [(*point, method) for point in lines[name]]
            axes.errorbar(
                xs, means.rmse[keys], spreads.rmse[keys], label=method, capsize=3, **style
            )
        axes.set(xlabel=label, ylabel="Test RMSE", ylim=0)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(bench.work / "paper_synthetic.png", dpi=90)

    def rmse(point: Point, method: str) -> str:
        return f"{means.rmse[*point, method]:.3f} ± {spreads.rmse[*point, method]:.3f}"

    def removed(point: Point, method: str) -> str:
        return f"{means.removed[*point, method]:.1%} / {means.lost[*point, method]:.1%}"

    errors = [[_label(point), *(rmse(point, method) for method in _METHODS)] for point in points]
    shares = [
        [_label(p), paper, removed(p, "GRAEM"), removed(p, "Mixture")]
        for p, paper in _REMOVED.items()
    ]
    header = "Corrupted / true edges removed", "The paper", "GRAEM", "Mixture"
    return f"{table(['Setting', *_METHODS], errors)}\n\n{table(header, shares)}"


def _label(point: Point) -> str:
    changed = [
        f"{name} {x}" for name, x in point._asdict().items() if x != Point._field_defaults[name]
    ]
    return ", ".join(changed) or "The defaults"


def _workload(bench: Bench, point: Point, seed: int) -> Path:
    folder = bench.work / "paper" / "-".join(map(str, (bench.scale, *point[:3], seed)))
    if not folder.exists():
        settings = SynthSettings(
            scale=bench.scale,
            corrupted=1 - point.fidelity,
            noise_variance=point.noise,
            observed=point.observed,
            seed=seed,
        )
        write_workload("paper", Location.of(folder), settings, Reporter())
    return folder


def _measure(point: Point, folder: Path, seed: int) -> list[dict[str, Any]]:
    rows = []
    for method, params in _METHODS.items():
        graphs = graphs_in(folder / "true_graphs" if "true" in method else folder)
        model, rmse = fit_and_test(
            folder, rank=point.rank, plain=True, seed=seed, **graphs, **params
        )
        judged = pd.concat(
            model.edges(side).merge(pd.read_parquet(folder / f"truth/{side}_graph.parquet"))
            for side in ("user", "item")
        )
        dropped = 1 - judged.groupby("corrupted").kept.mean()
        shares = {"removed": dropped.get(True), "lost": dropped.get(False)}
        rows.append(point._asdict() | {"method": method, "rmse": rmse} | shares)
    return rows
